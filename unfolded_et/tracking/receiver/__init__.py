"""What a real radio does to a link's soundings: their phase, timing and gains, and their noise."""
