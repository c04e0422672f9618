"""The Gaussian kernel against the torch code that defines it, and derivatives through whole epochs."""

import pytest
import torch
from torch.autograd import forward_ad

import unfolded_et as et
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT
from unfolded_et.solvers.compiled import dispatch
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.parts import map_tensors

precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["single", "double"])
sizes = pytest.mark.parametrize(("rows", "bins"), [(34, 128), (1, 5), (20, 9), (8, 8), (3, 1), (11, 77)])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def launches(monkeypatch):
    """The kernel calls that have finished."""
    pytest.importorskip("numba")
    monkeypatch.delenv("UNFOLDED_ET_COMPILE", raising=False)
    finished, load = [], dispatch._load
    monkeypatch.setattr(dispatch, "_load", lambda name: lambda *given: (load(name)(*given), finished.append(name)))
    return finished


@pytest.fixture
def agree(launches, monkeypatch):
    def check(function, dtype):
        launches.clear()
        with monkeypatch.context() as patch:
            patch.setenv("UNFOLDED_ET_COMPILE", "0")
            expected = function()
        assert not launches
        found = function()
        assert launches
        tolerance = 2e-4 if dtype == torch.complex64 else 1e-10
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
        return found

    return check


def problem(dtype=torch.complex64, rows=10, bins=36, batch=3):
    """r, phi, variance and covariance."""
    phi, root = torch.randn(batch, rows, bins, dtype=dtype) / rows**0.5, torch.randn(batch, bins, 3, dtype=dtype)
    variance = 2 * torch.rand(batch, bins, dtype=dtype.to_real())
    return torch.randn(batch, rows, dtype=dtype), DenseOperator(phi), variance, root @ root.mH / 3


def link(dtype=torch.complex64, kind="gaussian"):
    x, x0, grid = SparseScenario((4, 8), 4).draw(2, seed=0)
    return x0.to(dtype), [epoch._asdict() for epoch in Sounding(16, kind=kind).epochs(x.to(dtype), grid, seed=0)]


def run(twin, x0, epochs, **options):
    state = twin.initial_state(x0)
    for epoch in epochs:
        state = twin.step(state, **epoch, **options)
    return state


def tensors_of(state):
    found = []
    map_tensors(found.append, state)
    return found


@precisions
@sizes
@pytest.mark.parametrize("correlated", [False, True])
def test_posteriors_agree(agree, dtype, rows, bins, correlated):
    *arguments, covariance = problem(dtype, rows, bins)
    arguments.append(covariance if correlated else None)
    assert agree(lambda: exact_posterior(*arguments), dtype).covariance is None
    updated = agree(lambda: exact_posterior(*arguments, full=True), dtype).covariance
    assert torch.equal(updated, updated.mH)


@precisions
def test_missing_pilots_certain_priors_views_and_index_pilots(agree, dtype):
    r, phi, variance, covariance = problem(dtype)
    r[0, ::2] = phi.matrix[0, ::2] = r[1] = phi.matrix[1] = variance[2] = covariance[2] = 0
    agree(lambda: exact_posterior(r, phi, variance, covariance, full=True), dtype)
    agree(lambda: exact_posterior(r.conj(), phi, variance[:, :1], covariance.mH, full=True), dtype)
    sampled = SubsampledDFT(torch.randint(36, r.shape), torch.randn_like(r), (4, 9))
    agree(lambda: exact_posterior(r, sampled, variance, covariance, full=True), dtype)


@pytest.mark.filterwarnings("ignore:a solve failed")
def test_answers_ignore_batch_mates_and_threads(launches, monkeypatch):
    r, phi, variance, covariance = problem(batch=5)
    phi.matrix[0] = torch.nan

    def solve(rows):
        return exact_posterior(r[rows], phi.at(rows), variance[rows], covariance[rows], full=True)

    alone = [torch.cat(field) for field in zip(*(solve(slice(row, row + 1)) for row in range(5)), strict=True)]
    assert not alone[0][0].any() and all(field[1:].isfinite().all() for field in alone)
    monkeypatch.setattr(dispatch, "WORK_PER_THREAD", 1)
    for threads in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        launches.clear()
        torch.testing.assert_close(list(solve(slice(None))), alone, rtol=0, atol=0, equal_nan=True)
        assert len(launches) == threads


def test_derivatives_and_large_problems_go_through_torch(launches):
    r, phi, variance, covariance = problem()
    for tensor in r, phi.matrix, variance, covariance:
        tensor.requires_grad_()
        assert exact_posterior(r, phi, variance, covariance).mean.requires_grad
        tensor.requires_grad_(False)
    exact_posterior(*problem(bins=dispatch.POSTERIOR_BINS + 1))
    assert not launches


@pytest.mark.parametrize("model", ["learned", "kalman"])
@pytest.mark.parametrize("kind", ["gaussian", "random"])
def test_whole_epochs_agree(agree, model, kind):
    tracker, (x0, epochs) = et.load(model), link(torch.complex128, kind)
    agree(lambda: tensors_of(run(tracker, x0, epochs)), torch.complex128)


def test_a_state_from_inference_mode_can_be_continued():
    twin, (x0, epochs) = et.load("learned"), link()
    with torch.inference_mode():
        state = run(twin, x0, epochs[:-1])
    assert torch.equal(twin.step(state, **epochs[-1]).x_hat, run(twin, x0, epochs).x_hat)


@pytest.mark.parametrize("source", ["x0", "y", "phi", "noise_var", "parameter", "predictor"])
def test_gradients_reach_whatever_asks_for_them(source):
    twin, (x0, epochs) = et.load("learned"), link()
    leaf = {**epochs[1], "x0": x0, "parameter": twin.prior.output.bias, "predictor": torch.ones(())}[source]
    leaf.requires_grad_()
    if source == "predictor":
        twin.prior.predictor = lambda x: leaf * x
    with twin.ungated():
        run(twin, x0, epochs).x_hat.abs().sum().backward()
    assert leaf.grad.isfinite().all() and leaf.grad.any()


def test_forward_derivatives_pass_through_an_epoch():
    twin, (x0, epochs) = et.load("kalman"), link()
    with forward_ad.dual_level():
        epochs[0]["y"] = forward_ad.make_dual(epochs[0]["y"], epochs[0]["y"].clone())
        assert forward_ad.unpack_dual(run(twin, x0, epochs[:1]).x_hat).tangent is not None
