"""Ports that share their pilots. Each is an ordinary link of the batch, and is handed its part of every sounding.

Axes in this package: B receivers, P ports, R antennas or beams, M pilots of a sounding, U teeth of their comb,
S stretches of W teeth, D delays.
"""
