# The last value of each entry, linearly interpolated along the band.
format_version: 1
kind: interpolate
