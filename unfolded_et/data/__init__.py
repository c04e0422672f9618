"""Simulators, sounding, and reading and writing files."""
