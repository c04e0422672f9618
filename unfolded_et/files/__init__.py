"""Read channel and pilot files, and write results."""
