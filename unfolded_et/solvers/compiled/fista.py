"""The kernel behind `UETFISTA.solve`."""

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.algebra import (
    blocks_for,
    index_range,
    multiply,
    pack,
    pack_operator,
    pack_raised,
    soft_threshold,
    spectral_norm_squared,
    unpack,
)
from unfolded_et.solvers.compiled.jit import kernel
from unfolded_et.solvers.compiled.lanes import (
    at_least,
    complex_lanes,
    entry,
    flush_denormals,
    power,
    real_lanes,
    restore_float_mode,
    total,
    zero,
)


@kernel
def solve(
    schedule: Array,
    tol: float,
    r: Array,
    phi: Array,
    known_norm: Array,
    noise_var: Array,
    weights: Array,
    ridge: Array,
    solution: Array,
    iterations: Array,
    converged: Array,
) -> None:
    """Fill the last three arrays. `schedule` is [layer, 5]; `known_norm` is ‖Φ‖₂², or 0 to compute it."""
    batch, rows, bins = phi.shape
    row_blocks, blocks, limits = blocks_for(rows), blocks_for(bins), np.finfo(weights.dtype)
    floor, least = limits.tiny**0.62, limits.tiny**0.8
    forward, adjoint = np.zeros((bins, row_blocks), complex_lanes(r)), np.zeros((rows, blocks), complex_lanes(r))
    raised, bin_ridge = np.zeros(blocks, real_lanes(r)), np.zeros(blocks, real_lanes(r))
    inverse_lipschitz = np.zeros(blocks, real_lanes(r))
    every_row, support = index_range(rows), index_range(bins)
    mode = flush_denormals()
    for problem in range(batch):
        pilots, residual = np.zeros(row_blocks, complex_lanes(r)), np.zeros(row_blocks, complex_lanes(r))
        current, extrapolated = np.zeros(blocks, complex_lanes(r)), np.zeros(blocks, complex_lanes(r))
        descent = np.zeros(blocks, complex_lanes(r))
        pack(pilots, r[problem])
        pack(bin_ridge, ridge[problem])
        pack_operator(forward, adjoint, phi[problem])
        precision = 1 / noise_var[problem]
        norm = known_norm[problem] if known_norm[problem] > 0 else spectral_norm_squared(forward, adjoint, r.dtype)
        # With no pilots the iterates stay zero at any finite step.
        curvature = 1.0 if norm == 0 else max(max(norm, least) * precision, least)
        active = 0
        for layer in range(len(schedule)):
            lam, mu, exponent, step_factor, momentum = schedule[layer]
            if layer == 0 or exponent != schedule[layer - 1, 2]:
                pack_raised(raised, weights[problem], exponent)
            if layer == 0 or mu != schedule[layer - 1, 1]:
                for block in range(blocks):
                    inverse_lipschitz[block] = 1 / (curvature + mu * bin_ridge[block])
            multiply(residual, forward, extrapolated, support[:active], np.intp(0))
            for block in range(row_blocks):
                residual[block] = (pilots[block] - residual[block]) * precision
            multiply(descent, adjoint, residual, every_row, np.intp(0))
            moved = size = zero(raised)
            for block in range(blocks):
                step = step_factor * inverse_lipschitz[block]
                descended = at_least(1 - step * mu * bin_ridge[block], 0) * extrapolated[block] + step * descent[block]
                following = soft_threshold(descended, step * (lam * raised[block]), floor)
                change = following - current[block]
                current[block], extrapolated[block] = following, following + momentum * change
                moved, size = moved + power(change), size + power(following)
            iterations[problem], converged[problem] = layer + 1, total(moved) <= tol**2 * total(size)
            if tol > 0 and converged[problem]:
                break
            # The iterates are sparse, so Φz needs few columns.
            active = 0
            for index in range(bins):
                support[active] = index
                active += entry(extrapolated, index) != 0
        unpack(solution[problem], current)
    restore_float_mode(mode)
