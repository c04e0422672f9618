"""Other trackers, behind the twin's step interface."""
