"""Vectors and matrices of lanes. A vector is padded with zeros to whole blocks; a matrix is an array of columns."""

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.jit import helper
from unfolded_et.solvers.compiled.lanes import WIDTH, at_least, entry, power, set_entry, sqrt, zero


@helper
def blocks_for(entries: int) -> int:
    return (entries + WIDTH - 1) // WIDTH


@helper
def index_range(size: int) -> Array:
    """Unsigned, so that indexing with these needs no test for negative values."""
    indices = np.empty(size, np.uint32)
    for index in range(size):
        indices[index] = index
    return indices


@helper
def pack(vector: Array, values: Array) -> None:
    for index in range(len(values)):
        set_entry(vector, index, values[index])


@helper
def unpack(values: Array, vector: Array) -> None:
    for index in range(len(values)):
        values[index] = entry(vector, index)


@helper
def pack_conjugate(vector: Array, values: Array) -> None:
    """A row of a Hermitian matrix becomes its column."""
    for index in range(len(values)):
        set_entry(vector, index, values[index].conjugate())


@helper
def pack_operator(forward: Array, adjoint: Array, phi: Array) -> None:
    """Fill the matrices Φ and Φᴴ from phi [M,N]."""
    rows, bins = phi.shape
    for row in range(rows):
        pack_conjugate(adjoint[row], phi[row])
        for column in range(bins):
            set_entry(forward[column], row, phi[row, column])


@helper
def multiply(out: Array, matrix: Array, vector: Array, columns: Array, first_block: int) -> None:
    """out = matrix @ vector over the listed columns, from `first_block` down."""
    block = max(first_block, 0)
    # Four sums at once stay in registers and keep the multipliers busy.
    while block + 4 <= len(out):
        a = b = c = d = zero(out)
        for column in columns:
            gain = entry(vector, column)
            a += gain * matrix[column, block]
            b += gain * matrix[column, block + 1]
            c += gain * matrix[column, block + 2]
            d += gain * matrix[column, block + 3]
        out[block], out[block + 1], out[block + 2], out[block + 3] = a, b, c, d
        block += 4
    while block < len(out):
        a = zero(out)
        for column in columns:
            a += entry(vector, column) * matrix[column, block]
        out[block] = a
        block += 1


@helper
def spectral_norm_squared(forward: Array, adjoint: Array, dtype: type) -> float:
    """‖Φ‖₂² from the matrices of `pack_operator`, in the precision of the complex `dtype`."""
    if len(adjoint) > len(forward):
        forward, adjoint = adjoint, forward
    size, indices, trace = len(adjoint), index_range(len(forward)), 0.0
    gram: Array = np.empty((size, size), dtype)
    column = np.zeros_like(forward[0])
    for index in range(size):
        multiply(column, forward, adjoint[index], indices, np.intp(0))
        unpack(gram[index], column)
        trace += gram[index, index].real
    return float(np.linalg.eigvalsh(gram)[-1]) if 0 < trace < np.inf else trace


@helper
def factorise(lower: Array, upper: Array, pivots: Array, scratch: Array, indices: Array) -> None:
    """Replace a matrix's lower triangle by L, where it equals (I + L) diag(pivots) (I + L)ᴴ; `upper` gets Lᴴ."""
    gains, known = scratch[0], scratch[1]
    for index in range(len(lower)):
        column, first = lower[index], index // WIDTH
        for earlier in range(index):
            value = entry(lower[earlier], index).conjugate()
            set_entry(upper[index], earlier, value)
            set_entry(gains, earlier, value * entry(pivots, earlier))
        multiply(known, lower, gains, indices[:index], first)
        pivot = (entry(column, index) - entry(known, index)).real
        set_entry(pivots, index, pivot)
        for block in range(first, len(column)):
            column[block] = (column[block] - known[block]) * (1 / pivot)
        for above in range(first * WIDTH, index + 1):
            set_entry(column, above, 0)


@helper
def substitute(vector: Array, lower: Array, upper: Array, pivots: Array) -> None:
    """Solve in place with the factors from `factorise`."""
    for index in range(len(lower)):
        value = entry(vector, index)
        for block in range(index // WIDTH, len(vector)):
            vector[block] -= value * lower[index, block]
    for index in range(len(lower)):
        set_entry(vector, index, entry(vector, index) * (1 / entry(pivots, index)))
    for index in range(len(lower) - 1, 0, -1):
        value = entry(vector, index)
        for block in range(index // WIDTH, -1, -1):
            vector[block] -= value * upper[index, block]


@helper
def soft_threshold(z: Array, threshold: Array, floor: float) -> Array:
    return z * at_least(1 - threshold / sqrt(at_least(power(z), floor)), 0)


@helper
def pack_raised(vector: Array, weights: Array, exponent: float) -> None:
    if exponent == 1:
        pack(vector, weights)
    else:
        for index in range(len(weights)):
            set_entry(vector, index, weights[index] ** exponent if weights[index] > 0 else weights[index])
