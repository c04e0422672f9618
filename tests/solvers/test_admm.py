"""ET-ADMM against CVXPY and against Algorithm 2."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_close, fista, normal, soft, tensors
from scipy.linalg import block_diag
from torch.func import functional_call

import unfolded_et as et

pytestmark = pytest.mark.usefixtures("torch_solvers")
NAMES = ("lam_s", "lam_d", "mu", "rho", "weight_exponent")
LAM_S, LAM_D, MU, RHO = 0.6, 1.7, 0.4, 5.0
methods = pytest.mark.parametrize("method", ["direct", "cg"])
transitions = pytest.mark.parametrize("kind", ["identity", "diagonal", "full"])


def problem(kind="identity", batch=2, length=3, rows=6, bins=10):
    """Anything but "identity" also has a per-bin R and a warm start."""
    rng = np.random.default_rng(0)
    anchor = normal(rng, batch, bins) * (np.arange(bins) % 3 == 0)
    x = anchor[:, None] + 0.4 * normal(rng, batch, length, bins) * (np.arange(bins) % 4 == 0)
    phi = normal(rng, batch, length, rows, bins) / np.sqrt(rows)
    arrays = {
        "y": np.einsum("blmn,bln->blm", phi, x) + 0.1 * normal(rng, batch, length, rows),
        "phi": phi,
        "noise_var": rng.uniform(0.03, 0.1, (batch, length)),
        "anchor": anchor,
        "weights": rng.uniform(0.5, 1.5, x.shape),
    }
    if kind != "identity":
        arrays |= {"ridge": rng.uniform(0, 8, x.shape), "warm_start": normal(rng, *x.shape)}
    if kind == "diagonal":
        arrays["transition"] = 0.9 + 0.2 * normal(rng, batch, length - 1, bins)
    if kind == "full":
        arrays["transition_matrix"] = 0.9 * np.eye(bins) + 0.1 * normal(rng, batch, length - 1, bins, bins)
    return {name: torch.from_numpy(value) for name, value in arrays.items()}


def stacked(arguments, b):
    """Problem b as vectors and matrices: whitened y and Ψ, then D, c, w and the diagonal of R."""
    one = {name: value[b].numpy() for name, value in arguments.items()}
    length, _, bins = one["phi"].shape
    diagonals = one.get("transition", np.ones((length - 1, bins)))
    difference = np.eye(length * bins, dtype=complex)
    for t, matrix in enumerate(one.get("transition_matrix", map(np.diag, diagonals))):
        difference[(t + 1) * bins : (t + 2) * bins, t * bins : (t + 1) * bins] = -matrix
    sigma = np.sqrt(one["noise_var"])[:, None]
    c = np.r_[one["anchor"], np.zeros((length - 1) * bins)]
    ridge = MU * one.get("ridge", np.ones(length * bins)).ravel()
    psi = block_diag(*one["phi"] / sigma[..., None])
    return (one["y"] / sigma).ravel(), psi, difference, c, one["weights"].ravel(), ridge


@cache
def optimum(kind, b):
    y, psi, difference, c, weights, ridge = stacked(problem(kind), b)
    x = cp.Variable(len(c), complex=True)
    d = difference @ x - c
    smooth = cp.sum_squares(y - psi @ x) + cp.sum_squares(cp.multiply(np.sqrt(ridge), d))
    cp.Problem(cp.Minimize(smooth / 2 + LAM_S * cp.norm1(x) + LAM_D * weights @ cp.abs(d))).solve(cp.CLARABEL)
    return x.value


def iterate(arguments, b, iterations):
    """x and both residuals after so many iterations of Algorithm 2."""
    y, psi, d, c, weights, ridge = stacked(arguments, b)
    dh = d.conj().T
    hessian = psi.conj().T @ psi + dh @ np.diag(ridge) @ d + RHO * np.eye(len(c)) + RHO * dh @ d
    z = u = dual = q = np.zeros_like(c)
    if "warm_start" in arguments:
        z = arguments["warm_start"][b].numpy().ravel()
        u = d @ z - c
    for _ in range(iterations):
        x = np.linalg.solve(hessian, psi.conj().T @ y + dh @ (ridge * c) + RHO * (z - dual) + RHO * dh @ (u - q + c))
        last_z, last_u = z, u
        z, u = soft(x + dual, LAM_S / RHO), soft(d @ x - c + q, LAM_D * weights / RHO)
        dual, q = dual + x - z, q + d @ x - c - u
    norm = np.linalg.norm
    return x, norm(np.r_[x - z, d @ x - c - u]), RHO * norm(np.r_[z - last_z, dh @ (u - last_u)])


@methods
@transitions
def test_reaches_the_optimum(kind, method):
    result = et.ETADMM(2000, LAM_S, LAM_D, MU, RHO, 1e-5, method=method, cg_iterations=5)(**problem(kind))
    assert result.converged.all()
    assert_close(result.solution.flatten(1), [optimum(kind, b) for b in range(2)], 1e-3)


@methods
@transitions
@pytest.mark.parametrize(("trainable", "tied"), [((), False), (NAMES, False), (NAMES, True)])
def test_layers_are_the_papers_iterations(kind, method, trainable, tied):
    arguments = problem(kind)
    solver = et.ETADMM(4, LAM_S, LAM_D, MU, RHO, method=method, cg_iterations=40, trainable=trainable, tied=tied)
    result = solver(**arguments)
    x, primal, dual = zip(*(iterate(arguments, b, 4) for b in range(2)), strict=True)
    assert_close(result.solution.flatten(1), x)
    assert_close(result.primal_residual, primal)
    assert_close(result.dual_residual, dual)
    assert result.iterations.tolist() == [4, 4]


def test_one_epoch_without_channel_sparsity_is_the_online_problem():
    arguments = problem(length=1)
    found = et.ETADMM(2000, 0.0, LAM_D, MU, RHO, 1e-7)(**arguments).solution[:, 0]
    y, phi, noise_var, weights = (arguments[name][:, 0] for name in ("y", "phi", "noise_var", "weights"))
    r = y - (phi @ arguments["anchor"][..., None])[..., 0]
    correction = et.UETFISTA(2000, LAM_D, MU, 1e-9)(r, phi, noise_var, weights).solution
    assert_close(found - arguments["anchor"], correction, 1e-4)


def test_one_epoch_without_transition_terms_is_static_recovery():
    arguments = problem(length=1)
    arguments["weights"].zero_()
    found = et.ETADMM(3000, 2.0, LAM_D, 0.0, 2.0, 1e-7)(**arguments).solution[:, 0]
    parts = (arguments[name][:, 0].numpy() for name in ("y", "phi", "noise_var"))
    assert_close(found, [fista(*each, 1.0, 2.0, 0.0, 2000) for each in zip(*parts, strict=True)], 1e-4)


@pytest.mark.parametrize("coupled", [True, False])
def test_transition_weights_are_what_lets_later_pilots_revise_earlier_epochs(coupled):
    arguments, solver = problem(), et.ETADMM(2000, 2.0, LAM_D, 0.0, RHO, 1e-6)
    arguments["weights"] *= coupled
    before = solver(**arguments).solution[:, 1]
    arguments["y"][:, 2] *= -1
    revision = (solver(**arguments).solution[:, 1] - before).abs().max()
    assert revision > 0.05 if coupled else revision < 1e-3


@methods
def test_an_answer_does_not_depend_on_its_batch_mates(method):
    arguments, solver = problem("diagonal", batch=3), et.ETADMM(300, tol=3e-3, method=method, cg_iterations=4)
    together = solver(**arguments)
    assert len(together.iterations.unique()) > 1 and together.converged.all()
    for b in range(3):
        alone = solver(**{name: value[b : b + 1] for name, value in arguments.items()})
        assert alone.iterations == together.iterations[b]
        assert_close(together.solution[b], alone.solution[0])
        assert_close(together.primal_residual[b], alone.primal_residual[0])


def test_the_absolute_tolerance_stops_on_its_own():
    result = et.ETADMM(300, tol=1e-12, abs_tol=1e-2)(**problem())
    assert result.converged.all() and (result.iterations < 100).all()
    assert (result.primal_residual <= 1e-2 * 60**0.5).all() and (result.dual_residual <= 1e-2 * 30**0.5).all()


def test_scalar_transition_and_one_noise_level_broadcast():
    arguments, solver = problem(), et.ETADMM(5)
    noise_var = arguments.pop("noise_var")[:, :1]
    short = solver(**arguments, noise_var=noise_var[:, 0], transition=0.5j)
    matrix = 0.5j * torch.eye(10, dtype=torch.complex128)
    assert_close(short.solution, solver(**arguments, noise_var=noise_var.repeat(1, 3), transition_matrix=matrix)[0])


@methods
@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_gradcheck(kind, method):
    torch.manual_seed(0)
    arguments = problem(kind, 1, 2, 2, 4)
    solver = et.ETADMM(2, method=method, cg_iterations=2, trainable=NAMES).double()
    names, parameters = zip(*solver.named_parameters(), strict=True)

    def run(*values):
        given = dict(zip(arguments, values[len(names) :], strict=True))
        return functional_call(solver, dict(zip(names, values, strict=False)), kwargs=given).solution

    inputs = [value.detach().requires_grad_() for value in (*parameters, *arguments.values())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@methods
@transitions
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_gradients_are_finite_at_zero(kind, method, dtype):
    arguments = {
        name: (value * (name not in ("y", "anchor", "warm_start"))).to(dtype if value.is_complex() else dtype.to_real())
        for name, value in problem(kind).items()
    }
    solver = et.ETADMM(3, method=method, trainable=NAMES)
    solution = solver(**{name: value.requires_grad_() for name, value in arguments.items()}).solution
    assert solution.dtype == dtype and not solution.any()
    torch.view_as_real(solution - 1).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in (*arguments.values(), *solver.parameters()))


@pytest.mark.parametrize("name", ["y", "phi", "noise_var", "anchor", "weights", "ridge", "transition", "warm_start"])
def test_bad_input_is_named(name):
    arguments = problem("diagonal")
    for spoiled in (arguments[name] * torch.nan, *tensors(np.ones((2, 7, 7, 7, 7), complex))):
        with pytest.raises(et.InputError, match=f"^{name} "):
            et.ETADMM()(**arguments | {name: spoiled})
