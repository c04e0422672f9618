"""The synchroniser and the noise model, on links whose radio and noise are drawn here."""

from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_close, during, model, nmse_db, normal
from test_faults import paths, sounded

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding
from unfolded_et.radio import syncs

LINKS, EPOCHS, GRID, SETTLED = 2, 32, (4, 64), slice(20, None)
COMB, HOPS = Sounding(kind="srs", comb=2, noise="fixed"), Sounding(kind="srs", hops=2, noise="fixed")
RANDOM = Sounding(64, kind="random", noise="fixed")


def through(radio):
    """The channel as received, and what is added to it."""
    rng, channel = np.random.default_rng(2), paths(links=LINKS, epochs=EPOCHS, grid=GRID, count=12, spread=8)
    epoch, draws = np.arange(EPOCHS)[:, None, None], rng.uniform(-1, 1, (2, LINKS, EPOCHS, 1, 1))
    turn, delay = {
        "phase": (np.pi * draws[0], 0),
        "phase and timing": (np.pi * draws[0], 0.5 * draws[1]),
        "steady": (2.2 * epoch, 0.1 * epoch),
        "fast drift": (0, 0.4 * epoch),
    }.get(radio, (0, 0))
    slopes = 2 * np.pi * (np.arange(GRID[1]) - (GRID[1] - 1) / 2) / GRID[1]
    added = {
        "neighbour": paths(7, LINKS, EPOCHS, GRID, 1) * 1j ** rng.integers(4, size=(LINKS, EPOCHS, 1, GRID[1])),
        "white": normal(rng, *channel.shape),
        "spur": 10**0.5 * normal(rng, LINKS, 1, GRID[0], 1) * np.exp(3j * draws[0]) * (np.arange(GRID[1]) == 20),
    }
    return channel * np.exp(1j * (turn - delay * slopes)), added.get(radio)


@cache
def tracked(radio, sounding, name="learned", told=1.0):
    """The settled error in dB, what the variance claims, and the track."""
    x, pilots = sounded(*through(radio), sounding)
    track = model(name)(**pilots | {"noise_var": told * pilots["noise_var"]})
    claim = 10 * (track.variance.sum(-1) / x.abs().square().sum(-1))[:, SETTLED].mean().log10()
    return nmse_db(track.x_hat[:, SETTLED], x[:, SETTLED]), float(claim), track


@pytest.mark.parametrize(
    ("radio", "sounding", "loss"),
    [
        ("phase and timing", COMB, 1.5),
        ("phase and timing", RANDOM, 1.5),
        ("phase", HOPS, 3),
        ("steady", COMB, 1),
        ("steady", HOPS, 1),
        ("spur", COMB, 1.5),
    ],
    ids=str,
)
def test_a_radio_costs_little_and_the_variance_admits_it(radio, sounding, loss):
    error, claim, _ = tracked(radio, sounding)
    assert error < tracked("ideal", sounding)[0] + loss
    assert claim > error - 2


@pytest.mark.parametrize(
    ("radio", "sounding"),
    [
        ("phase and timing", COMB),
        ("phase and timing", RANDOM),
        pytest.param("phase", HOPS, marks=pytest.mark.xfail(strict=True, reason="a miss, in docs/results.md")),
        ("steady", COMB),
        ("steady", HOPS),
        ("spur", COMB),
    ],
    ids=str,
)
def test_the_variance_does_not_overstate_it(radio, sounding):
    error, claim, _ = tracked(radio, sounding)
    assert claim < error + 2


def test_narrow_hops_do_not_learn_a_neighbour_as_paths():
    narrow = Sounding(kind="srs", hops=4, noise="fixed")
    assert tracked("neighbour", narrow)[0] < tracked("white", narrow)[0] + 1


@pytest.mark.parametrize("told", [0.25, 4.0])
def test_noise_var_is_only_a_start(told):
    error, claim, _ = tracked("ideal", COMB, told=told)
    assert error < tracked("ideal", COMB)[0] + 1
    assert abs(claim - error) < 2


def test_a_neighbours_direction_gets_its_own_noise_level():
    """It is ten times the stated noise on each of four antennas, and all of that comes from one direction."""
    error, claim, track = tracked("neighbour", COMB)
    levels = track.state.belief.link.window.usual_level.exp()
    np.testing.assert_allclose(10 * levels.amax(-1).log10(), 10 * np.log10(41), atol=2)
    np.testing.assert_allclose(10 * levels.amin(-1).log10(), 0, atol=2)
    assert error < tracked("white", COMB)[0]
    assert abs(claim - error) < 2


@pytest.mark.parametrize("radio", ["fast drift", "phase and timing"])
def test_memory_never_loses_to_a_single_packet(radio):
    assert tracked(radio, COMB)[0] < tracked(radio, COMB, "denoise")[0]


def test_wiener_follows_the_radio_unless_told_not_to():
    x, pilots = sounded(*through("phase and timing"), COMB)
    plain = et.load("wiener", changes={"synchronise": False})(**pilots)
    error = tracked("phase and timing", COMB, "wiener")[0]
    assert error < tracked("ideal", COMB, "wiener")[0] + 1.5
    assert error < nmse_db(plain.x_hat[:, SETTLED], x[:, SETTLED]) - 3


def test_the_steady_rates_are_learned():
    rates = tracked("steady", COMB)[2].state.receiver.steady_rates()
    # The paths' own Doppler shifts, of up to 0.06 rad, are part of the phase's rate.
    np.testing.assert_allclose(rates[:, syncs.PHASE], 2.2, atol=0.07)
    np.testing.assert_allclose(rates[:, syncs.DELAY], 0.1, atol=0.02)


@pytest.mark.parametrize("sounding", [COMB, RANDOM], ids=str)
def test_coherence_tells_a_new_phase_from_a_steady_one(sounding):
    assert (tracked("ideal", sounding)[2].coherence[:, SETTLED] > 0.9).all()
    assert (tracked("steady", sounding)[2].coherence[:, SETTLED] > 0.9).all()
    # A few random steps may look steady by chance.
    jumpy = tracked("phase and timing", sounding)[2].coherence[:, SETTLED]
    assert jumpy.mean() < 0.1 and jumpy.max() < 0.5


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_clean_flat_log_is_met_in_any_units(unit):
    """A cabled gNB: one path over a wide band, with a new phase and timing in each sounding and no `noise_var`."""
    rng, tone = np.random.default_rng(0), np.arange(312)
    turn, delay = rng.uniform(-1, 1, (2, 1, 24, 1))
    y = np.exp(1j * np.pi * (turn - 2 * (2 + delay) * tone / 312)) + 0.01 * normal(rng, 1, 24, 312)
    y = torch.from_numpy(unit * y).cfloat()
    found = model("learned")(y, pilot_index=torch.from_numpy(tone), grid=(1, 312)).H_hat[:, :, 0]
    assert ((found - y).norm(dim=-1) / y.norm(dim=-1)).max() < 0.1


def test_uneven_times_count():
    """The same soundings, with and without their times."""
    channel = paths(links=LINKS, epochs=60, grid=GRID, doppler=0.06)
    came = np.sort(np.random.default_rng(0).choice(60, 30, replace=False))
    x, pilots = sounded(channel[:, came], sounding=COMB)
    timed, untimed = (model("learned")(**pilots | {"time": time}).x_hat for time in (came, None))
    assert nmse_db(timed[:, SETTLED], x[:, SETTLED]) < nmse_db(untimed[:, SETTLED], x[:, SETTLED]) - 1


def test_a_link_is_tracked_alike_beside_another_pattern_and_radio():
    comb, hops = (
        during(sounded(*through(radio), sounding)[1], slice(10))
        for radio, sounding in (("ideal", COMB), ("phase", HOPS))
    )
    both = {key: torch.cat([v, hops[key]]) if torch.is_tensor(v) else v for key, v in comb.items()}
    together = model("learned")(**both).x_hat
    for part, pilots in zip(together.split(LINKS), (comb, hops), strict=True):
        assert_close(part, model("learned")(**pilots).x_hat, 5e-3)


def test_mending_stays_on_without_the_spectral_prior():
    assert et.load("learned", changes={"spectral": None}).prior.follows.gains
    assert not et.load("learned", changes={"spectral": None, "mend_faults": False}).prior.follows.gains
