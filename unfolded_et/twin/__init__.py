"""The twin: its loop and gate."""
