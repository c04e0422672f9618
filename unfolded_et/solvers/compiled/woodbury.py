"""ADMM's linear step for diagonal F, as in `solvers.window.woodbury_step`. Windows are [L, block]."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.algebra import blocks_for, factorise, index_range, multiply, substitute
from unfolded_et.solvers.compiled.jit import helper
from unfolded_et.solvers.compiled.lanes import WIDTH, complex_lanes, conj, entry, power, real_lanes, set_entry, zero


class System(NamedTuple):
    forward: Array  # [L·N, block] each epoch's Φ
    adjoint: Array  # [L·M, block] each epoch's Φᴴ
    links: Array  # [L, block] the factors of each bin's tridiagonal matrix: minus its subdiagonal...
    inverse_pivots: Array  # [L, block] ...and its inverted diagonal
    lower: Array  # the factors of the LM x LM matrix
    upper: Array
    pivots: Array
    stacked: Array  # [2, block] room for vectors of LM entries
    measured: Array  # room for one epoch's pilots
    spread: Array  # room for a window
    indices: Array


@helper
def allocate(phi: Array) -> System:
    """For windows like phi [B,L,M,N]."""
    _, length, rows, bins = phi.shape
    size, window = length * rows, (length, blocks_for(bins))
    real, complex_ = real_lanes(phi), complex_lanes(phi)
    return System(
        np.zeros((length * bins, blocks_for(rows)), complex_),
        np.zeros((size, blocks_for(bins)), complex_),
        np.zeros(window, complex_),
        np.zeros(window, real),
        np.zeros((size, blocks_for(size)), complex_),
        np.zeros((size, blocks_for(size)), complex_),
        np.zeros(blocks_for(size), real),
        np.zeros((2, blocks_for(size)), complex_),
        np.zeros(blocks_for(rows), complex_),
        np.zeros(window, complex_),
        index_range(max(size, bins)),
    )


@helper
def _solve_per_bin(x: Array, links: Array, inverse_pivots: Array) -> None:
    """x = (Dᴴ diag(coupling) D + ρI)⁻¹ x."""
    length, blocks = x.shape
    for block in range(blocks):
        carried = zero(x)
        for epoch in range(length):
            x[epoch, block] += carried
            carried = links[epoch, block] * x[epoch, block]
        carried = zero(x)
        for epoch in range(length - 1, -1, -1):
            carried = x[epoch, block] * inverse_pivots[epoch, block] + conj(links[epoch, block]) * carried
            x[epoch, block] = carried


@helper
def prepare(system: System, transition: Array, ridge: Array, noise_var: Array, mu: float, rho: float) -> None:
    """Factor for one μ and ρ. `transition` and `ridge` end in an extra epoch of zeros."""
    forward, adjoint, links, inverse_pivots, lower, upper, pivots, stacked, measured, spread, indices = system
    length, blocks = links.shape
    rows, bins = len(adjoint) // length, len(forward) // length
    for block in range(blocks):
        carried = mu * ridge[0, block] + rho
        for epoch in range(length):
            coupling = mu * ridge[epoch + 1, block] + rho
            inverse = 1 / (carried + rho + power(transition[epoch, block]) * coupling)
            links[epoch, block], inverse_pivots[epoch, block] = transition[epoch, block] * coupling * inverse, inverse
            # What elimination leaves of the next coupling, in a form that does not cancel.
            carried = coupling * (carried + rho) * inverse
    weighted, trace = np.zeros(blocks, complex_lanes(links)), 0.0
    for source in range(length):
        for epoch in range(length):
            for block in range(blocks):
                spread[epoch, block] = zero(spread) + (1.0 if epoch == source else 0.0)
        _solve_per_bin(spread, links, inverse_pivots)
        for epoch in range(source, length):
            for column in range(source * rows, (source + 1) * rows):
                for block in range(blocks):
                    weighted[block] = spread[epoch, block] * adjoint[column, block]
                first_row = max(column - epoch * rows, 0)
                multiply(measured, forward[epoch * bins :], weighted, indices[:bins], first_row // WIDTH)
                for row in range(first_row, rows):
                    set_entry(lower[column], epoch * rows + row, entry(measured, row))
    for column in range(len(lower)):
        trace += entry(lower[column], column).real
    rounding = 2 * np.finfo(noise_var.dtype).eps * trace
    for column in range(len(lower)):
        set_entry(lower[column], column, entry(lower[column], column) + (noise_var[column // rows] + rounding))
    factorise(lower, upper, pivots, stacked, indices)


@helper
def step(system: System, x: Array, y: Array) -> None:
    """Turn x from the right-hand side without its data term into the solution, for pilots y [L,M]."""
    forward, adjoint, links, inverse_pivots, lower, upper, pivots, stacked, measured, spread, indices = system
    (length, rows), dual = y.shape, stacked[0]
    bins = len(forward) // length
    _solve_per_bin(x, links, inverse_pivots)
    for epoch in range(length):
        multiply(measured, forward[epoch * bins :], x[epoch], indices[:bins], np.intp(0))
        for row in range(rows):
            set_entry(dual, epoch * rows + row, y[epoch, row] - entry(measured, row))
    substitute(dual, lower, upper, pivots)
    for epoch in range(length):
        multiply(spread[epoch], adjoint, dual, indices[epoch * rows : (epoch + 1) * rows], np.intp(0))
    _solve_per_bin(spread, links, inverse_pivots)
    for epoch in range(length):
        for block in range(x.shape[1]):
            x[epoch, block] += spread[epoch, block]
