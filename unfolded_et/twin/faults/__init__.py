"""Faults of a receiver that are mended before any prior sees the pilots: jumping chains, and interference."""
