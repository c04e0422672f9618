"""`array`, `subcarrier_index`, and results on the antenna-subcarrier grid."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import GRID, assert_close, channel_matrix, during, every_model, link, model, nmse_db, normal, tensors

import unfolded_et as et

TONES = [0, 1, 2, 3, -9, -7, -2, -1]


@every_model
def test_results_on_the_grid_are_those_of_the_bins(name):
    track = model(name)(**link(epochs=2)[2])
    assert_close(track.H_hat.flatten(2), track.x_hat.numpy() @ channel_matrix(GRID).T)
    assert_close(track.H_variance.sum((2, 3)), track.variance.sum(-1), 1e-6)
    assert torch.equal(track.state.H_variance, track.H_variance[:, -1])


@pytest.mark.parametrize("name", ["learned", "kalman"])
def test_a_full_covariance_gives_each_entry_its_own_variance(name):
    state, matrix = model(name)(**link(epochs=2, kind="index")[2]).state, channel_matrix(GRID)
    covariance = (state.belief.covariance * state.unit[:, None, None] ** 2).numpy()
    assert_close(state.H_variance.flatten(1), np.einsum("in,bnm,im->bi", matrix, covariance, matrix.conj()).real)


def test_a_track_is_a_plain_record():
    pilots = link(epochs=2)[2]
    track = model("ls")(**pilots)
    assert track.x_ahead is None and f"x_hat={list(track.x_hat.shape)}" in repr(track)
    for copy in (replace(track, age=None), pickle.loads(pickle.dumps(track))):
        assert torch.equal(copy.H_hat, track.H_hat)
    bare = model("ls")(**pilots | {"grid": None})
    assert bare.H_hat is bare.H_variance is bare.state.H_hat is None


def test_a_state_remembers_the_layout_and_refuses_another(tmp_path):
    twin, pilots = model("paper"), during(link()[2], 0)
    first = twin.step(None, **pilots, array=[2, 2], subcarrier_index=np.array([TONES], float))
    twin.save_state(twin.step(first, **pilots | {"grid": None}), tmp_path / "state")
    state = twin.load_state(tmp_path / "state")
    assert (state.array, state.subcarrier_index) == ((2, 2), tuple(TONES))
    twin.step(state, **pilots, array=(2, 2), subcarrier_index=torch.tensor(TONES))
    with pytest.raises(et.InputError, match=r"array \(2, 2\) and the pilots for \(4,\)"):
        twin.step(state, **pilots, array=4)
    with pytest.raises(et.InputError, match="another subcarrier_index"):
        twin.step(state, **pilots, subcarrier_index=range(8))


def test_a_state_remembers_the_delay_range_and_refuses_another(tmp_path):
    twin, pilots = model("paper"), during(link()[2], 0)
    first = twin(**link(epochs=1)[2], delay_range=np.array([-0.1, 0.3])).state
    twin.save_state(twin.step(first, **pilots), tmp_path / "state")
    state = twin.load_state(tmp_path / "state")
    assert twin.step(state, **pilots, delay_range=torch.tensor([-0.1, 0.3])).delay_range == (-0.1, 0.3)
    with pytest.raises(et.InputError, match=r"delay_range \(-0.1, 0.3\) and the pilots for \(0.0, 0.3\)"):
        twin.step(state, **pilots, delay_range=(0, 0.3))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"delay_range": 0.2}, "not two finite"),
        ({"delay_range": (0, np.inf)}, "not two finite"),
        ({"delay_range": (0.2, 0.1)}, "does not rise"),
        ({"delay_range": (-0.6, 0.6)}, "beyond one cycle"),
        ({"delay_range": (-1e-7, 2e-6)}, "looks like seconds"),
        ({"subcarrier_index": [*range(7), 10**9]}, "spans 1,000,000,001 tones and the limit is 65,536"),
        ({"delay_range": (0, 0.2), "grid": None}, "delay_range needs the grid"),
        ({"array": (2, 3)}, "product is the grid's 4"),
        ({"array": (-2, -2)}, "positive"),
        ({"array": "2,2"}, "whole numbers"),
        ({"array": (2, 2), "grid": None}, "array needs the grid"),
        ({"subcarrier_index": range(7)}, "7 entries"),
        ({"subcarrier_index": [1] * 8}, "repeats"),
        ({"subcarrier_index": np.arange(8) / 2}, "whole numbers"),
        ({"subcarrier_index": np.arange(8).reshape(2, 4)}, "whole numbers"),
    ],
)
def test_a_bad_layout_is_named(given, message):
    with pytest.raises(et.InputError, match=message):
        model("ls")(**link(epochs=1)[2] | given)


@pytest.mark.parametrize("name", ["learned", "kalman"])
def test_timing_jumps_are_followed_on_the_tone_numbers(name):
    rng, tones = np.random.default_rng(0), np.array(TONES)
    slopes = np.exp(1j * rng.normal(0, 0.3, (3, 12, 1, 1)) * tones)
    channel = (normal(rng, 3, 1, *GRID) * slopes).reshape(3, 12, -1)
    index = rng.random((3, 12, 32)).argsort(-1)[..., :17]
    y, index, channel = tensors(np.take_along_axis(channel, index, -1) + 0.03 * normal(rng, 3, 12, 17), index, channel)

    def error(**layout):
        track = model(name)(y, noise_var=1e-3, pilot_index=index, grid=GRID, **layout)
        assert_close(track.H_hat[:, -1], track.state.csi())
        return nmse_db(track.H_hat.flatten(2)[:, 8:], channel[:, 8:])

    assert error(subcarrier_index=tones) < error() - 6
    assert error(subcarrier_index=range(5, 29, 3)) == pytest.approx(error(), abs=1e-6)


def test_seconds_suit_tones_that_are_numbered_in_hertz():
    layout = {"delay_range": (0, 2e-6), "subcarrier_index": 30_000 * np.arange(8)}
    assert model("ls")(**link(epochs=1)[2] | layout).state.delay_range == (0, 2e-6)


@pytest.mark.parametrize("name", ["learned", "unrolled-analytic"])
@pytest.mark.parametrize(
    ("grid", "numbers", "message"),
    [
        ((64, 28_800), None, "one link of .* GB"),
        ((64, 3), (0, 1, 28_799), "one link of .* GB"),
        ((28_800, 4), None, "28,800 antennas and the limit is 4,096"),
    ],
)
def test_a_link_too_large_is_refused_at_once(monkeypatch, name, grid, numbers, message):
    monkeypatch.setattr("unfolded_et.memory.available_bytes", lambda: 4e9)
    with pytest.raises(et.InputError, match=message):
        model(name).step(None, torch.ones(1, grid[0], 2), tones=[0, 1], grid=grid, subcarrier_index=numbers)
