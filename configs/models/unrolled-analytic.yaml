# The unrolled twin with nothing learned: its networks answer zero, and every factor is one. It runs at any depth.
format_version: 1
kind: unrolled
unrolled: {layers: 6}
