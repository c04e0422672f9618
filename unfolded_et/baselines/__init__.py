"""Other trackers, behind the twin's step interface.

To add one, copy `static.LeastSquares` (each epoch alone), `kalman` (a filter on the bins) or `interpolate` (on antennas
and tones). Then list its `kind` in `models/kinds.py`, and load it from a YAML file that names that `kind`.
"""
