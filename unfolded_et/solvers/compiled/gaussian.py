"""The kernel behind `exact_posterior`. A covariance with no entries stands for zeros, or for one not asked for."""

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.algebra import (
    blocks_for,
    factorise,
    index_range,
    multiply,
    pack,
    pack_conjugate,
    unpack,
)
from unfolded_et.solvers.compiled.jit import helper, kernel
from unfolded_et.solvers.compiled.lanes import (
    WIDTH,
    complex_lanes,
    conj,
    entry,
    flush_denormals,
    power,
    real_lanes,
    restore_float_mode,
    set_entry,
    total,
    zero,
)


@kernel
def condition(
    r: Array,
    phi: Array,
    variance: Array,
    covariance: Array,
    mean: Array,
    remaining: Array,
    updated: Array,
    score: Array,
    precision: Array,
    surprise: Array,
) -> None:
    """Fill the last six arrays, which are a `Posterior`."""
    batch, rows, bins = phi.shape
    row_blocks, blocks, eps = blocks_for(rows), blocks_for(bins), np.finfo(variance.dtype).eps
    real, complex_, indices = real_lanes(r), complex_lanes(r), index_range(max(rows, bins))
    # A spare block keeps the columns from lying a power of two apart, where they would evict each other from the cache.
    prior = np.zeros((covariance.shape[1], blocks + 1), complex_)
    lower, upper = np.zeros((rows, row_blocks), complex_), np.zeros((rows, row_blocks), complex_)
    pivots, scratch = np.zeros(row_blocks, real), np.zeros((2, row_blocks), complex_)
    white_r, product = np.zeros(row_blocks, complex_), np.zeros(blocks, complex_)
    correlated, every_row = indices[: covariance.shape[1]], indices[:rows]
    mode = flush_denormals()
    for problem in range(batch):
        # Fresh for each problem, so that a NaN cannot reach the next one through the padding.
        adjoint, cross = np.zeros((rows, blocks), complex_), np.zeros((rows, blocks), complex_)  # Φᴴ and PΦᴴ
        diagonal = np.zeros(blocks, real)
        pack(diagonal, variance[problem])
        for column in correlated:
            pack_conjugate(prior[column], covariance[problem, column])
        for row in range(rows):
            pack_conjugate(adjoint[row], phi[problem, row])
            multiply(cross[row], prior, adjoint[row], correlated, np.intp(0))
            for block in range(blocks):
                cross[row, block] += diagonal[block] * adjoint[row, block]
        _fill_spread(lower, adjoint, cross, eps)
        factorise(lower, upper, pivots, scratch, indices)
        surprise[problem] = _whiten_residual(white_r, r[problem], upper, pivots)
        _whiten(cross, upper, pivots, product, indices)
        multiply(product, cross, white_r, every_row, np.intp(0))
        unpack(mean[problem], product)
        _whiten(adjoint, upper, pivots, product, indices)
        multiply(product, adjoint, white_r, every_row, np.intp(0))
        unpack(score[problem], product)
        _row_energy(precision[problem], adjoint, diagonal)
        _row_energy(remaining[problem], cross, diagonal)
        for index in range(bins):
            before = variance[problem, index] + (entry(prior[index], index).real if len(prior) else 0)
            after = before - remaining[problem, index]
            remaining[problem, index] = (0 if after < 0 else after) + 32 * eps * before
        if updated.size > 0:
            _downdate(updated[problem], prior, cross, remaining[problem], scratch[0], product, every_row)
    restore_float_mode(mode)


@helper
def _fill_spread(lower: Array, adjoint: Array, cross: Array, eps: float) -> None:
    """The lower triangle of S."""
    rows, blocks = adjoint.shape
    trace = 0.0
    for column in range(rows):
        for row in range(column, rows):
            overlap = zero(cross)
            for block in range(blocks):
                overlap += conj(cross[row, block]) * adjoint[column, block]
            set_entry(lower[column], row, total(overlap))
        trace += entry(lower[column], column).real
    for column in range(rows):
        set_entry(lower[column], column, entry(lower[column], column) + (1 + 2 * eps * trace))


@helper
def _whitening_scale(pivots: Array, index: int) -> float:
    # S is at least I, so only rounding can take a pivot below one.
    return float(1 / np.sqrt(max(entry(pivots, index), 1.0)))


@helper
def _whiten_residual(white: Array, r: Array, upper: Array, pivots: Array) -> float:
    """white = Wr, for the inverse W of S's Cholesky factor. Returns its energy."""
    for row in range(len(r)):
        value = r[row]
        for earlier in range(row):
            value -= entry(upper[row], earlier).conjugate() * entry(white, earlier)
        set_entry(white, row, value)
    energy = 0.0
    for row in range(len(r)):
        scaled = entry(white, row) * _whitening_scale(pivots, row)
        set_entry(white, row, scaled)
        energy += scaled.real**2 + scaled.imag**2
    return energy


@helper
def _whiten(matrix: Array, upper: Array, pivots: Array, known: Array, indices: Array) -> None:
    """matrix = matrix Wᴴ."""
    columns, blocks = matrix.shape
    for column in range(columns):
        multiply(known, matrix, upper[column], indices[:column], np.intp(0))
        for block in range(blocks):
            matrix[column, block] -= known[block]
    for column in range(columns):
        scale = _whitening_scale(pivots, column)
        for block in range(blocks):
            matrix[column, block] *= scale


@helper
def _row_energy(values: Array, matrix: Array, sums: Array) -> None:
    for block in range(len(sums)):
        squares = zero(sums)
        for column in range(len(matrix)):
            squares += power(matrix[column, block])
        sums[block] = squares
    unpack(values, sums)


@helper
def _downdate(
    out: Array, prior: Array, gain: Array, diagonal: Array, weights: Array, product: Array, columns: Array
) -> None:
    """out = prior - gain gainᴴ around the given diagonal. Mirroring one triangle makes it exactly Hermitian."""
    for index in range(len(out)):
        for column in columns:
            set_entry(weights, column, entry(gain[column], index).conjugate())
        multiply(product, gain, weights, columns, index // WIDTH)
        for row in range(index + 1, len(out)):
            out[row, index] = (entry(prior[index], row) if len(prior) else 0) - entry(product, row)
            out[index, row] = out[row, index].conjugate()
        out[index, index] = diagonal[index]
