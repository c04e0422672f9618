"""The prior for wideband links: it learns each link's spatial modes and its delay and Doppler spectra."""
