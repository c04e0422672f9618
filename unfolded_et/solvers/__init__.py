"""Sparse and Gaussian solvers. They know nothing of twins."""
