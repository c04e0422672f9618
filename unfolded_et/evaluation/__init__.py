"""Compare, estimate, tune and reproduce, with their reports."""
