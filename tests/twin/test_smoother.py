"""Fixed-lag smoothing: its window, its delay and its segments."""

import numpy as np
import pytest
import torch
from helpers import assert_close, during, every_twin, link, model, nmse_db

import unfolded_et as et
from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.engines.bins.analytic import PriorSettings
from unfolded_et.engines.bins.smoother import SmootherSettings
from unfolded_et.engines.twin import Twin, TwinSettings
from unfolded_et.twin.state import REFRESH

LAG = 2
Q0, Q1, ALPHA, EPSILON = 3e-4, 1e-2, 0.3, 0.02


def weights_of_the_paper(before, gain, y, noise_var):
    """eq:variance-prediction and eq:weights [1,N], from the last state and the 13 fitting pilots y of 17."""
    heard = (y.abs().square().sum() - 13 * noise_var) * 17 / 13
    energy = max(before.x_hat.abs().square().sum(), heard)
    variance = abs(gain) ** 2 * before.variance + energy * (Q0 + Q1 * before.confidence)
    weights = (EPSILON + ALPHA * before.confidence + (1 - ALPHA) * variance / variance.mean()) ** -0.5
    return weights / weights.quantile(0.5)


@pytest.mark.parametrize("common", ["identity", "bounded-scalar"])
def test_equals_admm_on_the_window_of_the_current_segment(common):
    _, x0, pilots = link(batch=1, epochs=9, kind="flat", redraw_at=4)
    pilots["noise_var"] *= torch.linspace(0.7, 1.6, 9)
    smoother = SmootherSettings(layers=3000, lam_s=0.2, lam_d=0.5, mu=0.05, rho=0.3, tol=1e-6)
    prior = PriorSettings(new_path_variance=Q0, active_variance=Q1, confidence_share=ALPHA, weight_floor=EPSILON)
    twin = Twin(TwinSettings(predictor=AlignSettings(common, (0.5, 2.0)), prior=prior, smoother=smoother))
    state, opened, anchors, gains, weights, lengths = twin.initial_state(x0), 0, [], [], [], []
    for t in range(9):
        now, before, previous = during(pilots, t), state, state.x_hat
        state = twin.step(state, **now, lag=LAG)
        z, y = now["phi"][0, :13] @ previous[0], now["y"][0, :13]
        gains.append(1.0 if common == "identity" else complex(z.vdot(y) / z.vdot(z)))
        if common != "identity":
            gains[-1] *= np.clip(abs(gains[-1]), 0.5, 2.0) / abs(gains[-1])
        opened = t if state.decision == REFRESH else opened
        anchors.append(state.x_hat if state.decision == REFRESH else gains[-1] * previous)
        expected_weights = weights_of_the_paper(before, gains[-1], y, now["noise_var"])
        weights.append(torch.ones_like(expected_weights) if state.decision == REFRESH else expected_weights)
        first = max(opened, t - LAG)
        window, sigma = during(pilots, slice(first, t + 1)), float(now["noise_var"].sqrt())
        lam = np.sqrt(2 * np.log(32)) / sigma
        expected = et.ETADMM(3000, 0.2 * lam, 0.5 * lam, 0.05, 0.3 / sigma**2, 1e-6, abs_tol=0.0)(
            window["y"],
            window["phi"],
            window["noise_var"],
            anchors[first],
            torch.stack(weights[first:], 1),
            transition=torch.tensor(gains[first + 1 :], dtype=torch.complex128)[:, None],
            ridge=1 / window["noise_var"][..., None],
        ).solution
        lengths.append(t + 1 - first)
        assert_close(state.smoothed[:, -lengths[-1] :], expected, 1e-4)
    assert 1 in lengths[1:] and LAG + 1 in lengths


@every_twin
def test_row_t_is_what_streaming_knows_lag_epochs_later(name):
    twin, (_, x0, pilots) = model(name), link(redraw_at=3)
    track, state = twin(**pilots, x0=x0, lag=LAG), twin.initial_state(x0)
    for t in range(6):
        state = twin.step(state, **during(pilots, t), lag=LAG)
        assert state.smoothed.shape[1] == min(t, LAG) + 1
        if t >= LAG:
            assert_close(state.smoothed[:, 0], track.x_smoothed[:, t - LAG])
    assert_close(state.smoothed, track.x_smoothed[:, -LAG - 1 :])
    assert_close(track.x_hat, twin(**pilots, x0=x0).x_hat)


@every_twin
def test_a_row_hears_exactly_lag_later_epochs(name):
    twin, (_, x0, pilots) = model(name), link(step=0.02)
    before = twin(**pilots, x0=x0, lag=LAG).x_smoothed
    pilots["y"][:, 4] *= 1.03
    after = twin(**pilots, x0=x0, lag=LAG).x_smoothed
    assert torch.equal(after[:, : 4 - LAG], before[:, : 4 - LAG])
    assert not torch.equal(after[:, 4 - LAG], before[:, 4 - LAG])


@every_twin
def test_a_refresh_closes_the_segment(name):
    twin, (_, x0, pilots) = model(name), link(batch=24, epochs=5, redraw_at=3)
    track = twin(**pilots, x0=x0, lag=LAG)
    closed = track.decision[:, 3] == REFRESH
    assert closed.any()
    ended = twin(**during(pilots, slice(3)), x0=x0, lag=LAG)
    assert_close(track.x_smoothed[closed, :3], ended.x_smoothed[closed])


@pytest.mark.parametrize("name", ["paper", "learned"])
def test_a_turn_that_the_users_predictor_knows_costs_the_smoother_nothing(name):
    _, x0, pilots = link(batch=8, epochs=10, noise_var=1e-2)
    each = torch.exp(1j * torch.arange(32.0).double())
    turn = each ** torch.arange(1, 11)[:, None]
    still = et.load(name, predictor=torch.clone)(**pilots, x0=x0, lag=LAG)
    calls = []
    twin = et.load(name, predictor=lambda x: calls.append(x) or x * each)
    turning = twin(**pilots | {"phi": pilots["phi"] / turn[:, None]}, x0=x0, lag=LAG)
    assert_close(turning.x_hat / turn, still.x_hat, 1e-6)
    assert_close(turning.x_smoothed / turn, still.x_smoothed, 1e-6)
    assert torch.equal(turning.x_hat == 0, still.x_hat == 0) and (len(calls) == 10 or name == "learned")


def test_a_predictor_that_moves_paths_between_bins_is_still_smoothed():
    truth, x0, pilots = link(batch=8, epochs=8, noise_var=1e-2)
    truth, phi = (torch.stack([v[:, t].roll(t + 1, -1) for t in range(8)], 1) for v in (truth, pilots["phi"]))
    track = et.load("paper", predictor=lambda x: x.roll(1, -1))(**pilots | {"phi": phi}, x0=x0, lag=LAG)
    assert nmse_db(track.x_smoothed, truth) < nmse_db(track.x_hat, truth) < -10


def test_a_baseline_refuses_a_lag():
    with pytest.raises(et.InputError, match="kalman has no smoother"):
        model("kalman")(**link()[2], lag=1)
