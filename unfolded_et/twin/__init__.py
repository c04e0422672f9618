"""What every model shares: its state and that state's file, the checks on its input, the gate, and `Tracker`."""
