"""What every tracker shares: the interface, inputs, pilots, alignment, state and its file."""
