"""Metrics and bounds."""
