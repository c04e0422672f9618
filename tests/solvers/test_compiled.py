"""The Numba kernels against the torch solvers that define them."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.compiled import dispatch
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.solvers.window import Window

pytest.importorskip("numba")

precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["single", "double"])
solvers = pytest.mark.parametrize("kind", [UETFISTA, ETADMM])


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """The kernel calls that have finished."""
    torch.manual_seed(0)
    monkeypatch.delenv("UNFOLDED_ET_COMPILE", raising=False)
    finished, load = [], dispatch._load

    def recording(name):
        kernel = load(name)
        return lambda *arguments: (kernel(*arguments), finished.append(name))

    monkeypatch.setattr(dispatch, "_load", recording)
    return finished


@pytest.fixture
def agree(launches, monkeypatch):
    def check(solver, *arguments):
        launches.clear()
        with monkeypatch.context() as patch:
            patch.setenv("UNFOLDED_ET_COMPILE", "0")
            expected = solver.solve(*arguments)
        assert not launches
        found = solver.solve(*arguments)
        assert launches
        tolerance = 2e-4 if found.solution.dtype == torch.complex64 else 1e-11
        if solver.tol == 0:
            # The flag then asks for an exact fixed point, which rounding decides unless the answer is zero.
            nonzero = expected.solution.flatten(1).any(1)
            found = found._replace(converged=torch.where(nonzero, expected.converged, found.converged))
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
        return found

    return check


def problem(kind, dtype=torch.complex64, rows=10, bins=36, batch=3, length=3):
    """Arguments for `solve`."""
    axes = (batch,) if kind is UETFISTA else (batch, length)
    phi = DenseOperator(torch.randn(*axes, rows, bins, dtype=dtype) / rows**0.5)
    y = torch.randn(*axes, rows, dtype=dtype)
    weights, ridge = 2 * torch.rand(2, *axes, bins, dtype=dtype.to_real())
    weights[..., 0] = ridge[..., -1] = 0
    noise_var = 0.1 + 0.2 * torch.rand(axes, dtype=dtype.to_real())
    if kind is UETFISTA:
        return y, phi, noise_var, weights, ridge
    offset, start, transition = 0.5 * torch.randn(3, *axes, bins, dtype=dtype)
    return Window(y, phi, noise_var, offset, weights, ridge, transition[:, 1:]), start


def mapped(function, arguments):
    """`arguments` with `function` applied to every tensor."""

    def apply(value):
        if isinstance(value, Window | DenseOperator):
            return type(value)(*(apply(getattr(value, name)) for name in value.__dataclass_fields__))
        return None if value is None else function(value)

    return tuple(map(apply, arguments))


def measured(arguments, y, phi):
    return (replace(arguments[0], y=y, phi=phi), arguments[1]) if len(arguments) == 2 else (y, phi, *arguments[2:])


def pilots(arguments):
    return (arguments[0].y, arguments[0].phi) if len(arguments) == 2 else arguments[:2]


def learned(solver):
    for parameter in solver.parameters():
        parameter.data.normal_(0, 0.15)
    return solver


@solvers
@precisions
@pytest.mark.parametrize("tol", [0, 2e-2])
@pytest.mark.parametrize(("rows", "bins"), [(34, 128), (1, 5), (20, 9), (8, 8), (3, 1)])
def test_frozen_solvers_agree(agree, kind, dtype, tol, rows, bins):
    agree(kind(40, tol=tol), *problem(kind, dtype, rows, bins))


@solvers
@precisions
@pytest.mark.parametrize("tied", [False, True])
def test_learned_solvers_agree(agree, kind, dtype, tied):
    with torch.no_grad():
        agree(learned(kind(12, trainable=["mu"], tied=tied)), *problem(kind, dtype))


@solvers
def test_problems_stop_on_their_own(agree, kind):
    result = agree(kind(500, tol=1e-3), *problem(kind, torch.complex128))
    assert result.converged.all() and len(result.iterations.unique()) > 1


@solvers
def test_last_argument_is_optional(agree, kind):
    agree(kind(10), *problem(kind)[:-1])


def test_fista_takes_one_ridge_per_problem(agree):
    *arguments, ridge = problem(UETFISTA)
    agree(UETFISTA(10), *arguments, ridge[:, :1])


def test_window_of_one_epoch(agree):
    agree(ETADMM(10), *problem(ETADMM, length=1))


@solvers
@precisions
@pytest.mark.parametrize("tol", [0, 1e-2])
def test_missing_pilots_and_empty_problems(agree, kind, dtype, tol):
    arguments = problem(kind, dtype)
    y, phi = pilots(arguments)
    y[0, ..., ::2] = phi.matrix[0, ..., ::2, :] = y[1] = phi.matrix[1] = 0
    agree(kind(10, mu=0, tol=tol), *arguments)
    y[:] = 0
    if kind is ETADMM:
        arguments[0].offset[:] = 0
    result = agree(kind(10, tol=tol), *arguments[:-1])
    assert result.converged.all() and not result.solution.any()


@solvers
@pytest.mark.parametrize(
    "view",
    [
        torch.conj,
        lambda value: value if value.is_complex() else (value * -1j).conj().imag,
        lambda value: value[:1].expand(value.shape),
        lambda value: torch.stack([value, value], -1)[..., 0],
    ],
    ids=["conjugated", "negated", "expanded", "strided"],
)
def test_views(agree, kind, view):
    agree(kind(10), *mapped(view, problem(kind)))


@solvers
@precisions
def test_subsampled_dft(agree, kind, dtype):
    arguments = problem(kind, dtype)
    y, _ = pilots(arguments)
    phi = SubsampledDFT(torch.randint(36, y.shape), torch.randn_like(y), (4, 9))
    agree(kind(20), *measured(arguments, y, phi))


def test_large_grids_stay_with_the_fft(launches):
    r, _, *others = problem(UETFISTA, rows=4, bins=1024)
    UETFISTA(2).solve(r, SubsampledDFT(torch.randint(1024, r.shape), torch.ones_like(r), (32, 32)), *others)
    assert not launches


def test_other_linear_steps_stay_with_torch(launches):
    window, _ = problem(ETADMM)
    ETADMM(2, method="cg").solve(window)
    ETADMM(2).solve(replace(window, transition_matrix=window.transition.diag_embed()))
    assert not launches


@precisions
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("rotated", [False, True])
def test_spectral_norm_reaches_working_precision(launches, dtype, scale, rotated):
    ones, ranks = torch.ones(17, dtype=torch.float64), torch.arange(17)
    spectra = torch.stack([ones, ones * (ranks == 9), 1 - 1e-4 * ranks, 0.1**ranks, (ranks + 1) / 17])
    left, right = torch.linalg.qr(torch.randn(2, 17, 17, dtype=torch.complex128)).Q
    phi = (spectra / spectra.amax(1, keepdim=True) * scale).diag_embed().to(left.dtype)
    phi = (left @ phi @ right if rotated else phi).to(dtype)
    r = torch.randn(5, 17, dtype=dtype)
    # One layer with no penalties returns Φᴴr / ‖Φ‖₂².
    found = UETFISTA(1, lam=0, mu=0)(r, phi, torch.ones(5), torch.ones(5, 17)).solution * scale
    error = (found - DenseOperator(phi).adjoint(r) / scale).norm(dim=1) / found.norm(dim=1)
    assert launches and error.max() < 16 * torch.finfo(dtype).eps


@solvers
def test_parameter_changes_take_effect(agree, kind):
    solver, arguments = kind(8, trainable=["mu"]), problem(kind)

    def train():
        with torch.enable_grad():
            solver.solve(*arguments).solution.abs().sum().backward()
        torch.optim.Adam(solver.parameters(), 0.5).step()

    with torch.no_grad():
        previous = agree(solver, *arguments).solution
        for change in train, lambda: learned(solver), lambda: solver.load_state_dict(kind(8).state_dict()):
            change()
            solution = agree(solver, *arguments).solution
            assert not torch.allclose(solution, previous, atol=1e-3)
            previous = solution
        agree(solver, *problem(kind, torch.complex128))
        agree(solver.bfloat16(), *arguments)


def test_fista_can_be_truncated(agree):
    solver, arguments = learned(UETFISTA(10)), problem(UETFISTA)
    agree(solver, *arguments)
    solver.layers = 4
    assert (agree(solver, *arguments).iterations == 4).all()


@solvers
def test_derivatives_go_through_torch(launches, kind):
    arguments = problem(kind)
    assert kind(2, trainable=["mu"]).solve(*arguments).solution.requires_grad
    tensors = []
    mapped(tensors.append, arguments)
    for tensor in tensors:
        tensor.requires_grad_()
        assert kind(2).solve(*arguments).solution.requires_grad
        tensor.requires_grad_(False)
    y, phi = pilots(arguments)
    with forward_ad.dual_level():
        solution = kind(2).solve(*measured(arguments, forward_ad.make_dual(y, y), phi)).solution
        assert forward_ad.unpack_dual(solution).tangent is not None
    assert kind(2).solve(*mapped(lambda value: value.to("meta"), arguments)).solution.is_meta
    assert not launches
    with torch.inference_mode():
        kind(2, trainable=["mu"]).solve(*mapped(lambda value: value.clone().requires_grad_(), arguments))
    assert launches


@solvers
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_transforms_and_the_flop_counter_see_torchs_operations(launches, kind):
    arguments = problem(kind, torch.complex128)
    y, phi = pilots(arguments)

    def size(y):
        return torch.view_as_real(kind(2).solve(*measured(arguments, y, phi)).solution).square().sum()

    value, slope = torch.func.jvp(size, (y,), (y,))
    torch.testing.assert_close(slope, (torch.func.grad(size)(y).conj() * y).real.sum())
    torch.testing.assert_close(torch.func.vmap(size)(y[None])[0], value)
    with FlopCounterMode(display=False) as counter:
        size(y)
    assert counter.get_total_flops() > 0 and not launches
    torch.testing.assert_close(size(y), value)
    assert launches


@solvers
@pytest.mark.filterwarnings("ignore:a solve failed")
def test_answers_ignore_batch_mates_and_threads(launches, monkeypatch, kind):
    solver, arguments = learned(kind(30, tol=1e-2)), problem(kind, batch=5)
    pilots(arguments)[1].matrix[0] = torch.nan
    alone = [solver.solve(*mapped(lambda value, row=row: value[row : row + 1], arguments)) for row in range(5)]
    expected = [torch.cat(field) for field in zip(*alone, strict=True)]
    assert not expected[2][0] and expected[0][1:].isfinite().all()
    monkeypatch.setattr(dispatch, "WORK_PER_THREAD", 1)
    for threads in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        launches.clear()
        with ThreadPoolExecutor(4) as pool:
            for result in pool.map(lambda _: solver.solve(*arguments), range(4)):
                torch.testing.assert_close(list(result), expected, rtol=0, atol=0, equal_nan=True)
        assert len(launches) == 4 * threads


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_process_after_threads(monkeypatch):
    monkeypatch.setattr(dispatch, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    solver, arguments = UETFISTA(5), problem(UETFISTA)
    expected = solver.solve(*arguments).solution
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(not solver.solve(*arguments).solution.equal(expected)), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@solvers
def test_denormals_work_again_afterwards(kind):
    kind(2).solve(*problem(kind))
    assert sys.float_info.min / 2 > 0


def test_solvers_work_without_numba():
    script = """
import sys, torch
from unfolded_et.solvers.fista import UETFISTA
assert "numba" not in sys.modules
sys.modules["numba"] = None
r = torch.ones(1, 1, dtype=torch.complex64)
assert UETFISTA(2, lam=0, mu=0)(r, r[None], torch.ones(1), torch.ones(1, 1)).solution.equal(r)
"""
    subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script],
        check=True,
        env=os.environ | {"UNFOLDED_ET_COMPILE": "1"},
    )
