"""A failed solve never comes back as an estimate."""

import pytest
import torch
from helpers import assert_close, during, link, model, single

import unfolded_et as et
from unfolded_et.engines.spectral.blocks import invert
from unfolded_et.sensing.operators import DenseOperator
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.state import HOLD

both_paths = pytest.mark.parametrize("compiled", ["0", "1"])


def warns():
    return pytest.warns(RuntimeWarning, match="a solve failed")


@both_paths
def test_an_indefinite_covariance_leaves_the_prior_and_spares_the_other_links(compiled, monkeypatch):
    monkeypatch.setenv("UNFOLDED_ET_COMPILE", compiled)
    covariance = torch.tensor([[[100, 300], [300, 100]], [[100, 0], [0, 100]]], dtype=torch.cfloat)
    phi, r = DenseOperator(torch.eye(2, dtype=torch.cfloat).expand(2, 2, 2)), torch.ones(2, 2, dtype=torch.cfloat)
    with warns():
        posterior = exact_posterior(r, phi, torch.zeros(2, 2), covariance, full=True)
    assert_close(posterior.mean, [[0, 0], [100 / 101] * 2], 1e-4)
    assert_close(posterior.variance[0], [100, 100])
    assert_close(posterior.covariance[0], covariance[1])


def test_an_indefinite_block_counts_as_noisier():
    blocks = torch.tensor([[[1, 3], [3, 1]], [[2, 1], [1, 2]]], dtype=torch.cfloat)
    with warns():
        inverses, explained = invert(blocks, torch.ones(2, 2, 1, dtype=torch.cfloat))
    assert_close(inverses, torch.stack([torch.eye(2) / 4, blocks[1].inverse()]), 1e-6)
    assert_close(explained[:, 0], [1 / 2, 2 / 3], 1e-6)


def test_admm_turns_to_double_precision_and_then_to_its_anchor():
    _, x0, pilots = link(batch=1, epochs=2)

    def solved(noise_var, cast):
        given = cast(pilots["y"]), cast(pilots["phi"]), noise_var, cast(x0), torch.ones(1, 2, 32)
        return et.ETADMM(3)(*given, transition_matrix=torch.eye(32))

    assert_close(solved(1e-10, single).solution, solved(1e-10, torch.clone).solution, 1e-4)
    with warns():
        hopeless = solved(1e-30, torch.clone)
    assert not hopeless.converged.any() and torch.equal(hopeless.solution, x0.expand(1, 2, -1))


def test_an_epoch_that_fails_is_a_lost_packet_for_that_link_alone(monkeypatch):
    twin, pilots = et.load("paper"), link()[2]
    state, now = twin(**during(pilots, slice(2))).state, during(pilots, 2)
    spoil = torch.tensor([[torch.nan], [1], [1]])
    for corrector in (twin.update, twin.refresh):
        monkeypatch.setattr(corrector, "propose", lambda *given, real=corrector.propose: real(*given) * spoil)
    with twin.ungated(), warns():
        found = twin.step(state, **now)
    with model("paper").ungated():
        expected = model("paper").step(state, **now)
    assert found.decision[0] == HOLD and (found.variance[0] > state.variance[0]).all()
    assert_close(found.x_hat, torch.cat([state.x_hat[:1], expected.x_hat[1:]]))


def test_a_prediction_that_is_not_finite_is_refused():
    _, x0, pilots = link(epochs=1)
    with warns(), pytest.raises(et.InputError, match="predictor"):
        et.load("paper", predictor=lambda x: x * torch.nan)(**pilots, x0=x0)
