"""Trackers that own their state and their step."""
