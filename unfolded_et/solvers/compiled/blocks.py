"""The kernels behind `solvers.blocks`. Each lane holds another matrix."""

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.jit import kernel
from unfolded_et.solvers.compiled.lanes import (
    WIDTH,
    at_least,
    complex_lanes,
    conj,
    flush_denormals,
    load_block,
    power,
    real_lanes,
    restore_float_mode,
    sqrt,
    store_block,
    zero,
)

PANEL = 4  # blocks of lanes that `multiply` sums at once


@kernel
def invert(least_pivot: float, matrices: Array, queries: Array, inverses: Array, explained: Array) -> None:
    """matrices [B,W,W,n] and queries [B,Q,W,n] -> inverses, and explained [B,Q,n]; n is a multiple of WIDTH."""
    batch, size, _, count = matrices.shape
    mode = flush_denormals()
    factor = np.zeros((size, size), complex_lanes(matrices))  # L, without its diagonal
    whitener = np.zeros((size, size), complex_lanes(matrices))  # L⁻¹, transposed
    reciprocal = np.zeros(size, real_lanes(matrices))
    query = np.zeros(size, complex_lanes(matrices))
    for b in range(batch):
        for block in range(count // WIDTH):
            for i in range(size):
                for j in range(i + 1):
                    value = load_block(matrices[b, i, j], block)
                    for k in range(j):
                        value = value - factor[i, k] * conj(factor[j, k])
                    if j < i:
                        factor[i, j] = value * reciprocal[j]
                    else:
                        pivot = sqrt(power(value))
                        reciprocal[i] = (zero(reciprocal) + 1.0) / sqrt(at_least(pivot, least_pivot))
                whitener[i, i] = zero(whitener) + reciprocal[i]
                for j in range(i):
                    value = zero(whitener)
                    for k in range(j, i):
                        value = value - factor[i, k] * whitener[j, k]
                    whitener[j, i] = value * reciprocal[i]
            for i in range(size):
                for j in range(i + 1):
                    value = zero(whitener)
                    for k in range(i, size):
                        value = value + conj(whitener[i, k]) * whitener[j, k]
                    store_block(inverses[b, j, i], block, conj(value))
                    store_block(inverses[b, i, j], block, value)
            for q in range(queries.shape[1]):
                total = zero(query)
                for i in range(size):
                    value = load_block(queries[b, q, i], block)
                    for k in range(i):
                        value = value - factor[i, k] * query[k]
                    query[i] = value * reciprocal[i]
                    total = total + power(query[i])
                store_block(explained[b, q], block, total)
    restore_float_mode(mode)


@kernel
def multiply(index: Array, table: Array, vectors: Array, products: Array) -> None:
    """table [B,U,n] at `index` [R,W] as matrices, times vectors [B,S,W,n] -> products [B,S,R,n]."""
    batch, sets, size, count = vectors.shape
    blocks, mode = count // WIDTH, flush_denormals()
    # Rows lie far apart and evict each other from the cache, so a panel of them is copied side by side.
    entries = np.zeros((table.shape[1], PANEL), complex_lanes(table))
    vector = np.zeros((size, PANEL), complex_lanes(table))
    lowest, highest = index.min(), index.max()
    for b in range(batch):
        for first in range(0, blocks, PANEL):
            width = min(PANEL, blocks - first)
            for row in range(lowest, highest + 1):
                for k in range(width):
                    entries[row, k] = load_block(table[b, row], first + k)
            for s in range(sets):
                for j in range(size):
                    for k in range(width):
                        vector[j, k] = load_block(vectors[b, s, j], first + k)
                for i in range(len(index)):
                    p0 = p1 = p2 = p3 = zero(vector)
                    for j in range(size):
                        row = index[i, j]
                        p0, p1 = p0 + entries[row, 0] * vector[j, 0], p1 + entries[row, 1] * vector[j, 1]
                        p2, p3 = p2 + entries[row, 2] * vector[j, 2], p3 + entries[row, 3] * vector[j, 3]
                    for k, product in enumerate((p0, p1, p2, p3)):
                        if k < width:
                            store_block(products[b, s, i], first + k, product)
    restore_float_mode(mode)
