"""Gradients stay finite under lost packets and extreme scales.

Double precision is the judge: what it finds well inside single precision's range, single precision must find finite.
"""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal, single, tensors

import unfolded_et as et
from unfolded_et.sensing.operators import DenseOperator
from unfolded_et.solvers import admm, fista
from unfolded_et.solvers.cg import conjugate_gradient
from unfolded_et.solvers.debias import least_squares
from unfolded_et.solvers.failure import cautious_cholesky
from unfolded_et.solvers.gaussian import exact_posterior, iterative_posterior

LINKS, EPOCHS, ROWS, BINS = 3, 2, 4, 6
DRAWS, IN_RANGE = 50, 1e28


def scale(rng, low, high, zero=0.0):
    """One as often as not, else a power of ten between `low` and `high`, or zero."""
    return 0.0 if rng.random() < zero else 10.0 ** (rng.uniform(low, high) * rng.integers(2))


def problem(rng, *epochs):
    """Pilots of which some packets are lost, their matrices, noise levels, and weights with some zeros."""
    unit, heard = scale(rng, -12, 12), rng.random((LINKS, *epochs, 1)) < 0.7
    y = unit * scale(rng, -12, 3, 0.1) * heard * normal(rng, LINKS, *epochs, ROWS)
    phi = scale(rng, -24, 4, 0.1) * heard[..., None] * normal(rng, LINKS, *epochs, ROWS, BINS)
    weights = scale(rng, -36, 8) * rng.random((LINKS, *epochs, BINS)) * (rng.random(BINS) < 0.8)
    return tensors(y, phi, np.full(LINKS, unit**2 * scale(rng, -4, 4)), weights)


def moved(solver, rng):
    for parameter in solver.parameters():
        parameter.data += torch.from_numpy(rng.normal(0, 0.5, len(parameter)))
    return solver


def fista_case(rng):
    solver = et.UETFISTA(4, scale(rng, -12, 6, 0.1), scale(rng, -36, 6, 0.1), trainable=fista.FACTOR_BOUNDS)
    r, phi, noise_var, weights = problem(rng)
    ridge = torch.from_numpy(scale(rng, -24, 6, 0.1) * rng.random((LINKS, BINS)))

    def solve(r, phi, *rest):
        return solver.solve(r, DenseOperator(phi), *rest).solution

    return solve, (r, phi, noise_var, weights, ridge), list(moved(solver, rng).parameters())


def admm_case(method, full=False):
    def case(rng):
        constants = scale(rng, -12, 6, 0.1), scale(rng, -12, 6, 0.1), scale(rng, -36, 3, 0.1), scale(rng, -22, 6)
        solver = et.ETADMM(3, *constants, method=method, cg_iterations=4, trainable=admm.FACTOR_BOUNDS)
        y, phi, noise_var, weights = problem(rng, EPOCHS)
        anchor = torch.from_numpy(scale(rng, -24, 3, 0.3) * normal(rng, LINKS, BINS))

        def solve(y, *rest):
            return solver(y, *rest, transition_matrix=torch.eye(BINS) if full else None).solution

        return solve, (y, phi, noise_var, anchor, weights), list(moved(solver, rng).parameters())

    return case


def cg_case(rng):
    root, rhs = normal(rng, LINKS, ROWS, ROWS), normal(rng, LINKS, ROWS, 1) * (rng.random((LINKS, 1, 1)) < 0.7)
    matrix = scale(rng, -12, 12) * (root @ root.conj().mT + np.eye(ROWS))
    given = tensors(matrix, scale(rng, -24, 12) * rhs)
    return lambda matrix, rhs: conjugate_gradient(matrix.matmul, rhs, 6).x, given, []


def least_squares_case(rng):
    r, phi, _, _ = problem(rng)
    return least_squares, (phi[..., :3], r), []


def posterior_case(exact):
    def case(rng):
        r, phi, noise_var, variance = problem(rng)

        def solve(r, phi, variance):
            given = r, DenseOperator(phi), variance
            found = exact_posterior(*given) if exact else iterative_posterior(*given, r.real.count_nonzero(-1))
            return found.mean + found.variance

        return solve, (r / noise_var.sqrt()[:, None], phi, variance), []

    return case


CASES = {
    "fista": fista_case,
    "admm": admm_case("direct"),
    "admm-cg": admm_case("cg"),
    "admm-full": admm_case("direct", full=True),
    "cg": cg_case,
    "least-squares": least_squares_case,
    "exact-posterior": posterior_case(True),
    "iterative-posterior": posterior_case(False),
}


def gradients(solve, given, parameters, size=None):
    """Of the solution's sum in units of its `size`, and that size."""
    given = [part.clone().requires_grad_() for part in given]
    solution = solve(*given)
    size = size or min(max(float(solution.detach().abs().max()), 1e-6), 1e30)
    total = (solution.real + solution.imag).sum() / size
    return [solution.detach(), *torch.autograd.grad(total, [*given, *parameters], materialize_grads=True)], size


@pytest.mark.filterwarnings("ignore:a solve failed")
@pytest.mark.parametrize("name", CASES)
def test_gradients_are_finite_under_lost_packets_and_extreme_scales(name):
    judged, failed = 0, []
    for seed in range(DRAWS):
        solve, given, parameters = CASES[name](np.random.default_rng(seed))
        exact, size = gradients(solve, given, parameters)
        assert not any(part.isnan().any() for part in exact), seed
        if all((part.abs() < IN_RANGE).all() for part in exact):
            found, _ = gradients(solve, map(single, given), parameters, size)
            judged += 1
            failed += [] if all(part.isfinite().all() for part in found) else [seed]
    assert not failed and judged > 0.8 * DRAWS


@pytest.mark.parametrize("mu", [1e-22, 1e-40, 0])
def test_a_tiny_ridge_without_pilots_has_no_gradient(mu):
    solver, r = et.UETFISTA(4, mu=mu, trainable=("mu",)), torch.ones(1, ROWS, dtype=torch.cfloat)
    solution = solver(r, r.new_zeros(1, ROWS, BINS), 1.0, torch.ones(1, BINS)).solution
    solution.real.sum().backward()
    assert not solution.any() and not solver.factors.mu.grad.any()


@pytest.mark.filterwarnings("ignore:a solve failed")
def test_a_failed_factor_leaves_the_gradient_of_the_others():
    scale = torch.tensor(4.0, requires_grad=True)
    factor, failed = cautious_cholesky(scale * torch.stack([torch.eye(2), torch.ones(2, 2)]))
    factor.sum().backward()
    assert failed.tolist() == [False, True] and scale.grad == 0.5  # of twice the root of `scale`


@pytest.mark.parametrize("size", [0, 1e-30, 1e-12, 1e-8])
def test_the_kernel_agrees_with_torch_on_next_to_no_pilots(size):
    rng, solver = np.random.default_rng(0), et.UETFISTA(4, lam=0, mu=1e-40)
    r, phi = map(single, tensors(normal(rng, LINKS, ROWS), size * normal(rng, LINKS, ROWS, BINS)))
    rest = phi, 1.0, torch.ones(LINKS, BINS)
    assert_close(solver(r, *rest).solution, solver(r.clone().requires_grad_(), *rest).solution, 1e-3)
