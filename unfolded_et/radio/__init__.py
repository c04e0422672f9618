"""What the bins, the spectral prior and the baselines share: working units, the synchroniser and port separation."""
