"""The twin: its loop, gate and smoother."""
