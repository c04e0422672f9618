"""A user's module in place of the soft threshold, in the solvers and in a twin."""

import numpy as np
import pytest
import torch
from helpers import assert_close, link, normal, single, tensors
from torch import nn

import unfolded_et as et


class Soft(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale, self.calls = nn.Parameter(torch.tensor(scale)), 0

    def forward(self, v, threshold):
        assert threshold.shape == v.shape
        self.calls += 1
        return v * (1 - self.scale * threshold / (v.abs() + 1e-15)).relu()


class Ridge(nn.Module):
    """The proximal step of λ w |u|² / 2."""

    def forward(self, v, threshold):
        return v / (1 + threshold)


def problem(kind):
    rng, window = np.random.default_rng(0), (3,) * (kind is et.ETADMM)
    y, phi = normal(rng, 2, *window, 6), normal(rng, 2, *window, 6, 10)
    anchor = [normal(rng, 2, 10)] if window else []
    return tensors(y, phi, np.full(2, 0.5), *anchor, rng.uniform(0.5, 1.5, (2, *window, 10)))


both_solvers = pytest.mark.parametrize("kind", [et.UETFISTA, et.ETADMM])


@both_solvers
def test_a_soft_threshold_of_ones_own_changes_nothing(kind, torch_solvers):
    assert_close(kind(5, prox=Soft())(*problem(kind)).solution, kind(5)(*problem(kind)).solution)


def test_fista_with_a_ridge_step_reaches_the_closed_form():
    r, phi, noise_var, weights = problem(et.UETFISTA)
    found = et.UETFISTA(600, lam=2.0, mu=0.0, prox=Ridge())(r, phi, noise_var, weights).solution
    assert_close(found, torch.linalg.solve(phi.mH @ phi + weights.diag_embed(), (phi.mH @ r[..., None])[..., 0]), 1e-6)


def test_admm_with_a_ridge_step_reaches_the_closed_form():
    y, phi, noise_var, anchor, weights = problem(et.ETADMM)
    solver = et.ETADMM(200, lam_s=0.6, lam_d=1.7, mu=0.0, rho=1.0, prox=Ridge())
    found = solver(y, phi, noise_var, anchor, weights).solution[0].flatten()
    psi, eye = torch.block_diag(*phi[0]), torch.eye(30, dtype=torch.cdouble)
    difference, offset = eye - eye.roll(-10, 1).tril(), torch.cat([anchor[0], torch.zeros(20)])
    tie = difference.mH * (1.7 * weights[0].flatten())
    hessian = 2 * psi.mH @ psi + 0.6 * eye + tie @ difference
    assert_close(found, torch.linalg.solve(hessian, 2 * psi.mH @ y[0].flatten() + tie @ offset), 1e-6)


@pytest.mark.parametrize(("kind", "calls"), [(et.UETFISTA, 1), (et.ETADMM, 2)])
def test_each_layer_calls_its_own_module_which_trains(kind, calls):
    modules = [Soft(0.1) for _ in range(3)]
    solver = kind(3, prox=modules)
    solver(*problem(kind)).solution.abs().sum().backward()
    assert [module.calls for module in modules] == [calls] * 3
    assert {module.scale for module in modules} <= set(solver.parameters())
    assert modules[0].scale.grad != 0 and modules[1].scale.grad != 0


@both_solvers
@pytest.mark.parametrize(
    ("prox", "message"), [([Soft()], "1 modules and the solver has 3"), (Soft, "holds a type"), (abs, "an nn.Module")]
)
def test_a_wrong_prox_is_named(kind, prox, message):
    with pytest.raises(et.InputError, match=message):
        kind(3, prox=prox)


def test_a_wrong_result_is_named():
    class Magnitude(nn.Module):
        def forward(self, v, threshold):
            return v.abs()

    with pytest.raises(et.InputError, match=r"prox returned torch.float64 \[2, 10\]"):
        et.UETFISTA(3, prox=Magnitude())(*problem(et.UETFISTA))


@pytest.mark.parametrize("name", ["learned", "learned-scalars"])
@pytest.mark.parametrize("solver", ["update", "refresh", "smoother"])
def test_a_twins_prox_gets_a_gradient(name, solver):
    twin, prox = et.load(name), Soft(0.5)
    twin.set_prox(prox, solver)
    assert [parameter for parameter in twin.parameters() if parameter.requires_grad] == [prox.scale]
    truth, _, pilots = link(epochs=3, batch=2)
    (twin(**single(pilots), lag=1).x_smoothed - truth).abs().square().sum().backward()
    assert prox.scale.grad.isfinite() and prox.scale.grad != 0


@pytest.mark.filterwarnings("ignore:on these pilots this twin calls a prox only")
def test_on_a_comb_the_prox_finds_new_paths():
    twin, prox, tones = et.load("learned"), Soft(), torch.arange(0, 48, 2)
    twin.set_prox(prox, "births")
    t = torch.arange(8)[:, None, None]
    H = (torch.exp(-0.1j * tones) + 0.5 * (t >= 6) * torch.exp(-0.9j * tones)).expand(1, 8, 2, 24)
    y = H + 0.03 * single(*tensors(normal(np.random.default_rng(0), *H.shape)))
    (twin(y, noise_var=1e-3, tones=tones, grid=(2, 48)).H_hat[..., ::2] - H).abs().square().sum().backward()
    assert prox.scale.grad.isfinite() and prox.scale.grad != 0


def test_a_prox_can_be_taken_out_and_a_refused_one_changes_nothing():
    twin = et.load("learned")
    names = set(twin.state_dict())
    with pytest.raises(et.InputError, match="no solver 'fista'"):
        twin.set_prox(Soft(), "update", "fista")
    with pytest.raises(et.InputError, match="one per layer"):
        twin.set_prox([Soft() for _ in range(twin.update.solver.layers)])
    assert set(twin.state_dict()) == names
    twin.set_prox(Soft())
    assert len(set(twin.state_dict()) - names) == 4
    twin.set_prox(None)
    assert set(twin.state_dict()) == names
    with pytest.raises(et.InputError, match="no solver 'update'"):
        et.load("et-omp").set_prox(Soft(), "update")
