"""‖Φ‖₂² to working precision. Unlike power or Lanczos iteration, this cannot miss the top eigenvalue."""

import math

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.algebra import index_range, multiply
from unfolded_et.solvers.compiled.jit import helper
from unfolded_et.solvers.compiled.lanes import (
    WIDTH,
    at_least,
    at_most,
    complex_lanes,
    conj,
    entry,
    power,
    real_lanes,
    set_entry,
    total,
    zero,
)

# Against a trace of one, a squared entry this small moves no eigenvalue in either precision.
NEGLIGIBLE = 1e-34


@helper
def spectral_norm_squared(forward: Array, adjoint: Array, eps: float) -> float:
    if len(adjoint) > len(forward):
        forward, adjoint = adjoint, forward
    size, indices = len(adjoint), index_range(len(forward))
    gram = np.zeros((size, forward.shape[1]), complex_lanes(forward))
    trace = 0.0
    for index in range(size):
        multiply(gram[index], forward, adjoint[index], indices, index // WIDTH)
        trace += entry(gram[index], index).real
    if not 0 < trace < math.inf:
        return trace
    for index in range(size):
        for block in range(index // WIDTH, gram.shape[1]):
            gram[index, block] /= trace
        for above in range(index // WIDTH * WIDTH):
            set_entry(gram[index], above, entry(gram[above], index).conjugate())
    return trace * _top_eigenvalue(_tridiagonalise(gram, indices[:size]), forward, eps)


@helper
def _tridiagonalise(matrix: Array, indices: Array) -> Array:
    """Householder reduction of a Hermitian matrix: per row, the diagonal entry and the squared one beside it."""
    size, blocks = matrix.shape
    bands, image = np.zeros((size, 2)), np.zeros(blocks, complex_lanes(matrix))
    for index in range(size):
        normal, first = matrix[index], index // WIDTH
        bands[index, 0] = entry(normal, index).real
        for above in range(first * WIDTH, index + 1):
            set_entry(normal, above, 0)
        squares = power(zero(normal))
        for block in range(first, blocks):
            squares += power(normal[block])
        bands[index, 1] = total(squares)
        if bands[index, 1] < NEGLIGIBLE:
            continue
        length, head = math.sqrt(bands[index, 1]), complex(entry(normal, index + 1))
        magnitude = math.sqrt(head.real**2 + head.imag**2)
        set_entry(normal, index + 1, head * (1 + length / magnitude) if magnitude > NEGLIGIBLE else length)
        scale = 1 / math.sqrt(length * (length + magnitude))
        for block in range(first, blocks):
            normal[block] *= scale
        multiply(image, matrix, normal, indices[index + 1 :], first)
        overlap = zero(normal)
        for block in range(first, blocks):
            overlap += conj(normal[block]) * image[block]
        for block in range(first, blocks):
            image[block] -= total(overlap).real / 2 * normal[block]
        for column in indices[index + 1 :]:
            on_normal, on_image = entry(image, column).conjugate(), entry(normal, column).conjugate()
            for block in range(first, blocks):
                matrix[column, block] -= on_normal * normal[block] + on_image * image[block]
    return bands


@helper
def _top_eigenvalue(bands: Array, like: Array, eps: float) -> float:
    """Narrow a bracket, one trial shift per lane: shift·I - T has positive pivots only above the top eigenvalue."""
    trial = np.zeros(2, real_lanes(like))
    for lane in range(WIDTH):
        set_entry(trial, lane, lane + 1)
    low, width = 0.0, 1.0
    while width > eps * max(low, 1 / len(bands)):
        width /= WIDTH + 1
        shifts = low + width * trial[0]
        pivot = lowest = shifts - bands[0, 0]
        for index in range(1, len(bands)):
            pivot = shifts - bands[index, 0] - bands[index - 1, 1] / at_least(pivot, NEGLIGIBLE)
            lowest = at_most(lowest, pivot)
        trial[1] = lowest
        for lane in range(WIDTH):
            low += width * (entry(trial, WIDTH + lane) <= 0)
    return low + width / 2
