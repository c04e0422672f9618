"""A tracker as the channel estimator of an OFDM link."""
