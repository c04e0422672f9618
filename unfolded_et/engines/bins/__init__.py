"""The twin on the DFT bins: paper mode, and the learned controller."""
