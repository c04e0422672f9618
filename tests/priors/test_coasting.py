"""The shortcut through calm epochs gives what the whole loop does."""

import pytest
import torch
from helpers import assert_close

import unfolded_et as et
from benchmarks.devices import fading
from unfolded_et.channels.radio import IDEAL, Radio
from unfolded_et.channels.sounding import Sounding

GRID, SETTLED = (2, 96), 18


def both_ways(pilots, state=None):
    """The track, how many of its epochs coasted, and the track without the shortcut."""
    twin, coasted = et.load("learned"), []
    shortcut = twin.coasted
    twin.coasted = lambda *given: (found := shortcut(*given), coasted.append(found is not None))[0]
    track = twin(**pilots._asdict(), state=state)
    twin.coasted = lambda *_: None
    return track, sum(coasted), twin(**pilots._asdict(), state=state)


def on_a_comb(radio, epochs):
    return fading(2, epochs, GRID).through(radio, Sounding(kind="srs", comb=2, noise="fixed"), 0, slice(1))[1]


def assert_same(track, expected):
    assert_close(track.H_hat, expected.H_hat, 1e-5)
    assert_close(track.H_variance, expected.H_variance, 1e-4)
    assert torch.equal(track.decision, expected.decision)


@pytest.mark.parametrize("radio", [IDEAL, Radio(cfo_cycles=0.3, timing_drift_bins=0.05)], ids=["ideal", "steady"])
def test_calm_epochs_coast_to_the_same_state(radio):
    track, coasted, expected = both_ways(on_a_comb(radio, 28))
    assert coasted >= 6
    assert_same(track, expected)
    for name in ("frames", "misfit", "loudness"):
        assert_close(getattr(track.state.receiver, name) + 1, getattr(expected.state.receiver, name) + 1, 1e-5)


def test_anything_else_takes_the_whole_loop():
    pilots = on_a_comb(IDEAL, SETTLED + 1)
    state = et.load("learned").follow(None, SETTLED, lambda t, _: pilots.epoch(t)).state
    last = pilots._replace(**{name: getattr(pilots, name)[:, -1:] for name in ("y", "noise_var", "pilot_index")})
    new_path = last.noise_var.sqrt() * torch.exp(-1.2j * (last.pilot_index % GRID[1]))
    changes = {
        "a lost packet": {"y": 0 * last.y},
        "a phase jump": {"y": 1j * last.y},
        "a new path": {"y": last.y + new_path},
        "another noise level": {"noise_var": 2 * last.noise_var},
        "another comb": {"pilot_index": last.pilot_index + 1},
        "a masked pilot": {"mask": (torch.arange(last.y.shape[-1]) > 0).expand(last.y.shape)},
    }
    assert both_ways(last, state)[1] == 1
    for name, change in changes.items():
        assert both_ways(last._replace(**change), state)[1] == 0, name
