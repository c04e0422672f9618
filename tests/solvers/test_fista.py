"""UET-FISTA against CVXPY and against Algorithm 1."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_close, channel_matrix, fista, normal, tensors
from torch.func import functional_call

import unfolded_et as et
from unfolded_et.sensing.operators import SubsampledDFT

pytestmark = pytest.mark.usefixtures("torch_solvers")
NAMES = ("lam", "mu", "weight_exponent", "step", "momentum")


def problem(batch=3, rows=10, bins=24):
    rng = np.random.default_rng(0)
    phi = normal(rng, batch, rows, bins) / np.sqrt(rows)
    u = normal(rng, batch, bins) * (np.arange(bins) % 7 == 0)
    r = np.einsum("bmn,bn->bm", phi, u) + 0.1 * normal(rng, batch, rows)
    return r, phi, rng.uniform(0.02, 0.1, batch), rng.uniform(0.5, 1.5, (batch, bins))


@pytest.mark.parametrize(("rows", "mu"), [(10, 0.4), (10, 0.0), (30, 0.4)])
def test_reaches_the_optimum(rows, mu):
    arrays = problem(2, rows)
    result = et.UETFISTA(3000, 1.7, mu, 1e-9)(*tensors(*arrays))
    assert result.converged.all()
    for found, r, phi, noise_var, weights in zip(result.solution, *arrays, strict=True):
        u = cp.Variable(24, complex=True)
        cost = cp.sum_squares(r - phi @ u) / (2 * noise_var) + 1.7 * weights @ cp.abs(u) + mu / 2 * cp.sum_squares(u)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        assert_close(found, u.value, 1e-3)


@pytest.mark.parametrize("layers", [1, 3, 20])
@pytest.mark.parametrize("trainable", [(), NAMES], ids=["frozen", "untrained"])
@pytest.mark.parametrize("tied", [False, True])
def test_layers_are_the_papers_iterations(layers, trainable, tied):
    arrays = problem()
    result = et.UETFISTA(layers, 1.7, 0.4, trainable=trainable, tied=tied)(*tensors(*arrays))
    assert_close(result.solution, [fista(*each, 1.7, 0.4, layers) for each in zip(*arrays, strict=True)], 1e-12)
    assert result.iterations.tolist() == [layers] * 3
    assert not result.converged.any()


def test_the_fft_operator_gives_its_matrixs_answer():
    r, _, noise_var, weights = tensors(*problem())
    index = np.random.default_rng(1).integers(24, size=(3, 10))
    solver = et.UETFISTA(20)
    found = solver(r, SubsampledDFT(*tensors(index), torch.ones_like(r), (4, 6)), noise_var, weights)
    assert_close(found.solution, solver(r, *tensors(channel_matrix((4, 6))[index]), noise_var, weights).solution)


def test_an_answer_does_not_depend_on_its_batch_mates():
    arguments, solver = tensors(*problem(4)), et.UETFISTA(300, tol=1e-3)
    together = solver(*arguments)
    assert len(together.iterations.unique()) > 1 and together.converged.all()
    for b in range(4):
        alone = solver(*(argument[b : b + 1] for argument in arguments))
        assert alone.iterations == together.iterations[b]
        assert_close(together.solution[b], alone.solution[0], 1e-12)
        assert_close(alone.solution[0], fista(*(a[b].numpy() for a in arguments), 1.7, 0.4, int(alone.iterations)))


def test_gradcheck():
    solver = et.UETFISTA(4, trainable=NAMES).double()
    names, parameters = zip(*solver.named_parameters(), strict=True)
    inputs = [value.detach().requires_grad_() for value in (*tensors(*problem(1, 3, 5)), *parameters)]

    def run(*values):
        return functional_call(solver, dict(zip(names, values[4:], strict=True)), values[:4]).solution

    assert run(*inputs).any()
    assert torch.autograd.gradcheck(run, inputs)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("zeros", [(0,), (0, 1), (0, 3)], ids=["r", "r-phi", "r-weights"])
def test_gradients_are_finite_at_zero(dtype, zeros):
    inputs = [value.to(dtype if value.is_complex() else dtype.to_real()) for value in tensors(*problem())]
    inputs = [(value * (position not in zeros)).requires_grad_() for position, value in enumerate(inputs)]
    solver = et.UETFISTA(5, trainable=NAMES)
    solution = solver(*inputs).solution
    assert solution.dtype == dtype and not solution.any()
    torch.view_as_real(solution - 1).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in (*inputs, *solver.parameters()))


@pytest.mark.parametrize(("tied", "size"), [(False, 5), (True, 1)])
def test_only_the_named_values_train(tied, size):
    solver = et.UETFISTA(5, trainable=["lam", "step"], tied=tied)
    solver(*tensors(*problem())).solution.abs().sum().backward()
    trained = {name: p.grad for name, p in solver.factors.named_parameters() if p.grad is not None}
    assert set(trained) == {"lam", "step"}
    assert all(gradient.shape == (size,) and gradient.all() for gradient in trained.values())


@pytest.mark.parametrize(
    ("position", "spoil", "named"),
    [
        (0, lambda r: r * torch.nan, "r holds NaN"),
        (0, lambda r: r.real, "complex"),
        (1, lambda phi: phi[:, 1:], "phi has shape"),
        (2, lambda noise_var: noise_var * 0, "noise_var"),
        (3, lambda weights: -weights, "weights"),
    ],
)
def test_bad_input_is_named(position, spoil, named):
    arguments = tensors(*problem())
    arguments[position] = spoil(arguments[position])
    with pytest.raises(et.InputError, match=named):
        et.UETFISTA()(*arguments)
