"""The kernel behind `ETADMM.solve`, for diagonal F and the direct linear step."""

import math

import numpy as np
from numpy import ndarray as Array

from unfolded_et.solvers.compiled.algebra import blocks_for, pack, pack_operator, pack_raised, soft_threshold, unpack
from unfolded_et.solvers.compiled.jit import helper, kernel
from unfolded_et.solvers.compiled.lanes import (
    complex_lanes,
    conj,
    flush_denormals,
    power,
    real_lanes,
    restore_float_mode,
    total,
    zero,
)
from unfolded_et.solvers.compiled.woodbury import allocate, prepare, step


@kernel
def solve(
    schedule: Array,
    tol: float,
    abs_tol: float,
    is_warm: bool,
    y: Array,
    phi: Array,
    noise_var: Array,
    offset: Array,
    weights: Array,
    ridge: Array,
    transition: Array,
    start: Array,
    solution: Array,
    iterations: Array,
    converged: Array,
    residuals: Array,
) -> None:
    """Fill the last four arrays. `schedule` is [layer, 5]."""
    batch, length, rows, bins = phi.shape
    window, real, complex_ = (length, blocks_for(bins)), real_lanes(y), complex_lanes(y)
    floor, least = np.finfo(weights.dtype).tiny ** 0.62, abs_tol * math.sqrt(length * bins)
    mode = flush_denormals()
    for problem in range(batch):
        system = allocate(phi)
        x, z, u = np.zeros(window, complex_), np.zeros(window, complex_), np.zeros(window, complex_)
        dual_z, dual_u = np.zeros(window, complex_), np.zeros(window, complex_)
        offsets, gains = np.zeros(window, complex_), np.zeros(window, complex_)
        raised, ridges = np.zeros(window, real), np.zeros((length + 1, window[1]), real)
        for epoch in range(length):
            pack_operator(system.forward[epoch * bins :], system.adjoint[epoch * rows :], phi[problem, epoch])
            pack(offsets[epoch], offset[problem, epoch])
            pack(ridges[epoch], ridge[problem, epoch])
            if epoch > 0:
                pack(gains[epoch - 1], transition[problem, epoch - 1])
            if is_warm:
                pack(z[epoch], start[problem, epoch])
                for block in range(window[1]):
                    u[epoch, block] = _difference(z, gains, epoch, block) - offsets[epoch, block]
        for layer in range(len(schedule)):
            lam_s, lam_d, mu, rho, exponent = schedule[layer]
            if layer == 0 or mu != schedule[layer - 1, 2] or rho != schedule[layer - 1, 3]:
                prepare(system, gains, ridges, noise_var[problem], mu, rho)
            if layer == 0 or exponent != schedule[layer - 1, 4]:
                for epoch in range(length):
                    pack_raised(raised[epoch], weights[problem, epoch], exponent)
            for block in range(window[1]):
                later = zero(x)
                for epoch in range(length - 1, -1, -1):
                    at = epoch, block
                    pull = (mu * ridges[at] + rho) * offsets[at] + rho * u[at] - dual_u[at]
                    x[at], later = rho * z[at] - dual_z[at] + pull - conj(gains[at]) * later, pull
            step(system, x, y[problem])
            primal = dual = mapped_size = split_size = offset_size = dual_size = zero(raised)
            for block in range(window[1]):
                later_move = later_dual = zero(x)
                for epoch in range(length - 1, -1, -1):
                    at = epoch, block
                    difference = _difference(x, gains, epoch, block)
                    change, back = difference - offsets[at], conj(gains[at])
                    new_z = soft_threshold(x[at] + dual_z[at] * (1 / rho), zero(raised) + lam_s / rho, floor)
                    new_u = soft_threshold(change + dual_u[at] * (1 / rho), lam_d / rho * raised[at], floor)
                    dual_z[at] += rho * (x[at] - new_z)
                    dual_u[at] += rho * (change - new_u)
                    primal += power(x[at] - new_z) + power(change - new_u)
                    dual += power(new_z - z[at]) + power(new_u - u[at] - back * later_move)
                    mapped_size += power(x[at]) + power(difference)
                    split_size += power(new_z) + power(new_u)
                    offset_size += power(offsets[at])
                    dual_size += power(dual_z[at] + (dual_u[at] - back * later_dual))
                    later_move, later_dual = new_u - u[at], dual_u[at]
                    z[at], u[at] = new_z, new_u
            primal_norm, dual_norm = math.sqrt(total(primal)), rho * math.sqrt(total(dual))
            primal_scale = math.sqrt(max(total(mapped_size), total(split_size), total(offset_size)))
            primal_met = primal_norm <= math.sqrt(2) * least + tol * primal_scale
            converged[problem] = primal_met and dual_norm <= least + tol * math.sqrt(total(dual_size))
            iterations[problem], residuals[problem, 0], residuals[problem, 1] = layer + 1, primal_norm, dual_norm
            if tol > 0 and converged[problem]:
                break
        for epoch in range(length):
            unpack(solution[problem, epoch], x[epoch])
    restore_float_mode(mode)


@helper
def _difference(x: Array, gains: Array, epoch: int, block: int) -> Array:
    """One block of D x."""
    return x[epoch, block] - gains[epoch - 1, block] * x[epoch - 1, block] if epoch > 0 else x[epoch, block]
