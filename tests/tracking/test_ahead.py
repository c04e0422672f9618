"""Predicting later epochs."""

import numpy as np
import pytest
import torch
from helpers import GRID, assert_close, channel_matrix, during, every_model, link, model, nmse_db, normal, tensors

import unfolded_et as et


@every_model
def test_every_model_predicts_from_its_estimate_onwards(name):
    tracker = model(name)
    track = tracker(**link(epochs=3)[2], ahead=1.5)
    now, just_after, later, far = (tracker.predict(track.state, k) for k in (0, 1e-9, 1.5, 1e300))
    for moment in (now, just_after):
        assert_close(moment[0], track.H_hat[:, -1], 1e-6)
        assert_close(moment[1], track.H_variance[:, -1], 1e-6)
    assert torch.equal(later[0], track.H_ahead[:, -1]) and torch.equal(later[1], track.H_ahead_variance[:, -1])
    assert_close(track.H_ahead.flatten(2), track.x_ahead.numpy() @ channel_matrix(GRID).T)
    assert_close(track.H_ahead_variance.sum((2, 3)), track.x_ahead_variance.sum(-1), 1e-6)
    errors = [variance.sum() for _, variance in (now, later, far)]
    assert errors[0] < errors[1] < errors[2] < 3 * (now[0].abs().square().sum() + errors[0])


def test_a_step_predicts_only_when_asked(tmp_path):
    twin, pilots = model("paper"), during(link()[2], 0)
    twin.save_state(twin.step(None, **pilots, ahead=2), tmp_path / "state")
    state = twin.load_state(tmp_path / "state")
    assert torch.equal(state.H_ahead, twin.predict(state, np.int64(2))[0])
    assert twin.step(state, **pilots).H_ahead is None


def test_the_kalman_filter_predicts_by_its_own_recursion():
    kalman, matrix = model("kalman"), channel_matrix(GRID)
    state = kalman(**link(epochs=4, kind="index")[2]).state
    s, belief, unit = kalman.settings, state.belief, state.unit[:, None].numpy()
    mean, covariance, tracked = belief.mean.numpy(), belief.covariance.numpy(), belief.power.numpy()
    process = s.change * tracked + s.birth * tracked.mean(-1, keepdims=True)
    process += state.phase_jitter[:, None].numpy() * abs(mean) ** 2
    for _ in range(3):
        mean, covariance = mean * (1 - s.forgetting) ** 0.5, (1 - s.forgetting) * covariance
        covariance += process[..., None] * np.eye(32)
    channel, variance = kalman.predict(state, 3)
    assert_close(channel.flatten(1), unit * mean @ matrix.T)
    assert_close(variance.flatten(1), unit**2 * np.einsum("in,bnm,im->bi", matrix, covariance, matrix.conj()).real)


def test_the_controller_follows_doppler_and_fades_to_the_channels_power():
    rng, twin = np.random.default_rng(0), model("learned")
    x = np.zeros((3, 33, 32), complex)
    x[..., [2, 11, 20]] = np.exp(1j * np.arange(33)[:, None] * [0.25, -0.2, 0.1])
    phi = normal(rng, 3, 30, 17, 32) / 17**0.5
    y, phi, channel = tensors(
        (phi @ x[:, :30, :, None])[..., 0] + 0.03 * normal(rng, 3, 30, 17), phi, x @ channel_matrix(GRID).T
    )
    state = twin(y, phi, 1e-3, grid=GRID).state
    predicted, held = (nmse_db(twin.predict(state, k)[0].flatten(1), channel[:, 32]) for k in (3, 0))
    assert predicted < held - 6
    faded, variance = twin.predict(state, 1e4)
    assert faded.abs().max() < 1e-6
    assert_close(variance.sum((1, 2)), np.full(3, 3.0), 0.2)


def test_a_users_predictor_is_applied_once_per_epoch_ahead():
    track = et.load("paper", predictor=lambda x: 1j * x)(**link(epochs=2)[2], ahead=2.25)
    assert_close(track.x_ahead, track.x_hat * (-0.75 - 0.25j), 1e-6)


@pytest.mark.parametrize("ahead", [-1, float("nan"), float("inf"), "2", [1, 2], True])
def test_a_bad_horizon_is_named(ahead):
    with pytest.raises(et.InputError, match="ahead is"):
        model("ls")(**link(epochs=1)[2], ahead=ahead)


def test_without_a_grid_only_the_bins_are_predicted():
    track = model("ls")(**link(epochs=1)[2] | {"grid": None}, ahead=1)
    assert track.H_ahead is None and torch.equal(track.x_ahead, track.x_hat)
    with pytest.raises(et.InputError, match="no grid"):
        model("ls").predict(track.state, 1)
