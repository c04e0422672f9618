"""`reproduce`: rerun the paper's experiments."""
