"""`denoise`: against a filter that knows the paths' delays, and in what it keeps."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import assert_close, model, normal, read_channels

import unfolded_et as et

DELAYS = np.array([-0.07, 0.013, 0.1021, 0.31])  # cycles per tone: off the DFT's grid, and within a comb of two's range


def paths(tones, links=8, epochs=1, antennas=4, seed=0):
    """The slopes [K,4] and a channel [B,T,A,K] of unit power that is new in every epoch."""
    slopes = np.exp(-2j * np.pi * np.outer(tones, DELAYS))
    return slopes, normal(np.random.default_rng(seed), links, epochs, antennas, 4) @ slopes.T / 2


def heard(channel, columns, noise_var, seed=1):
    y = channel[..., columns]
    y = y + noise_var**0.5 * normal(np.random.default_rng(seed), *y.shape)
    return {"y": y, "tones": columns, "grid": channel.shape[2:], "noise_var": noise_var}


def db(values):
    return 10 * np.log10(np.mean(np.asarray(values)))


def errors(track, channel):
    return abs(track.H_hat.numpy() - channel) ** 2


LAYOUTS = {
    "comb": (np.arange(128), np.arange(1, 128, 2)),
    "fft-order": (np.r_[2:60, -60:-1], np.r_[0:58:2, 58:117:2]),
    "wide-spacing": (30_000 * np.arange(128), np.arange(0, 128, 2)),
    "scattered": (np.arange(128), np.sort(np.random.default_rng(0).choice(128, 48, replace=False))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("noise_var", [0.1, 1e-3])
def test_it_comes_near_a_filter_that_knows_the_delays_and_knows_its_error(layout, noise_var):
    tones, columns = LAYOUTS[layout]
    slopes, channel = paths(tones / np.gcd.reduce(tones))
    pilots, at_pilots = heard(channel, columns, noise_var), slopes[columns]
    weights = np.linalg.solve(at_pilots.conj().T @ at_pilots + 4 * noise_var * np.eye(4), at_pilots.conj().T)
    best = db(abs(pilots["y"] @ (slopes @ weights).T - channel) ** 2)
    for given in (noise_var, None):
        track = model("denoise")(**pilots | {"noise_var": given}, subcarrier_index=tones)
        error = db(errors(track, channel))
        # A delay that is not known takes about three of the DFT's to span.
        assert best < error < best + 6 and abs(db(track.H_variance) - error) < 2.5


@pytest.mark.parametrize("noise_var", [1, 1e-2, 1e-4])
def test_the_noise_level_comes_from_the_empty_delays(noise_var):
    pilots = heard(paths(np.arange(256))[1], np.arange(0, 256, 2), noise_var)
    found, told = (model("denoise")(**pilots | {"noise_var": given}).state.unit for given in (None, noise_var))
    assert abs(db((found / told) ** 2)) < 1


def test_a_wide_band_takes_small_solves_and_shows_no_seam(monkeypatch):
    sizes, cholesky = [], scipy.linalg.cholesky
    monkeypatch.setattr(scipy.linalg, "cholesky", lambda m, **options: sizes.append(len(m)) or cholesky(m, **options))
    channel = paths(np.arange(3276), links=2, antennas=8)[1]
    error = errors(model("denoise")(**heard(channel, np.arange(0, 3276, 2), 0.1)), channel)
    assert max(sizes) <= 160 and len(sizes) <= 2 * 5 * 3
    assert db(error) < -18 and error.mean((0, 1, 2)).max() < 0.05


def test_a_packet_is_taken_alone_and_other_hops_keep_their_values():
    channel = paths(np.arange(96), epochs=3)[1]
    hops, tracker = np.arange(96).reshape(3, 32), model("denoise")
    y = np.stack([heard(channel, hop, 0.01)["y"][:, t] for t, hop in enumerate(hops)], 1)
    track = tracker(y, None, 0.01, tones=hops, grid=(4, 96))
    for t, hop in enumerate(hops):
        alone = tracker.step(None, y[:, t], None, 0.01, tones=hop, grid=(4, 96))
        assert_close(track.H_hat[:, -1][..., hop], alone.H_hat[..., hop])
    assert (track.H_variance[..., :32].diff(dim=1) > 0).all()


def test_masked_tones_are_filled_from_the_others():
    channel, mask = paths(np.arange(128))[1], np.ones((1, 1, 4, 128), bool)
    mask[..., 0, 60:66] = mask[..., 1, :3] = False
    error = errors(model("denoise")(**heard(channel, np.arange(128), 0.01), mask=mask), channel)
    assert db(error[..., ~mask[0, 0]]) < -20


def test_a_weak_beam_is_not_given_the_strong_ones_profile():
    channel = paths(np.arange(64))[1] * np.array([10, 0.03, 0.03, 0.03])[:, None]
    error = errors(model("denoise")(**heard(channel, np.arange(64), 0.1), beams=torch.eye(4)), channel)
    assert db(error[:, :, 1:]) < -24 and db(error[:, :, 0]) < -13


def test_on_ray_traced_links_it_is_far_ahead_of_interpolation(shared_data):
    path = shared_data / "wideband" / "uma_4x288_tune.mat"
    channel = read_channels(path, axes="antenna,subcarrier,epoch,trajectory")[:8, :2]
    channel = channel / np.sqrt(np.mean(abs(channel) ** 2, (1, 2, 3), keepdims=True))
    pilots = heard(channel, np.arange(0, 288, 2), 0.1)
    denoised, interpolated = (db(errors(model(name)(**pilots), channel)) for name in ("denoise", "interpolate"))
    assert denoised < interpolated - 6


@pytest.mark.parametrize("changes", [{"oversampling": 1}, {"steps": 0}, {"earliest": 0.5}, {"averaging_rate": 0}])
def test_bad_settings_are_named(changes):
    with pytest.raises(et.InputError, match=next(iter(changes))):
        et.load("denoise", changes=changes)
