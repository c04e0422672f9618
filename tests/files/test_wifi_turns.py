"""802.11's turns of parts of the band."""

import warnings

import numpy as np
import pytest
from helpers import assert_close

import unfolded_et as et
from unfolded_et.channels.protocol import read_trajectories
from unfolded_et.cli import main

pytestmark = pytest.mark.filterwarnings("error")


def logged(width, tones):
    """A channel [1,3,2,K], and the same under the standard's gamma."""
    gamma = {
        40: np.where(tones < 0, 1, 1j),
        80: np.where(tones < -64, 1, -1),
        160: np.select([tones < -192, tones < 0, tones < 64], [1, -1, 1], -1),
    }[abs(width)]
    phases = np.random.default_rng(0).uniform(0, 6, (2, 1, 3, 2, 1))
    channel = np.exp(1j * (phases[0] - 0.2 * tones)) + 0.3 * np.exp(1j * (phases[1] - 0.4 * tones))
    return channel, channel * (gamma if width > 0 else gamma.conj())


@pytest.mark.parametrize(
    "width, tones, stored",
    [
        (40, np.r_[-58:-1, 2:59], False),
        (-40, np.r_[0:64, -64:0], True),
        (80, np.arange(-128, 128), False),
        (80, np.arange(-122, 123, 4), True),
        (160, np.r_[-250:-129, -126:-5, 6:127, 130:251], False),
    ],
)
def test_turns_are_named_and_undone(width, tones, stored, tmp_path):
    channel, turned = logged(width, tones)
    for name, values in (("plain", channel), ("turned", turned)):
        np.savez(tmp_path / name, H=values, **{"subcarrier_index": tones} if stored else {})
    read_trajectories(tmp_path / "plain.npz")
    with pytest.warns(UserWarning, match=f"--wifi-turns {width}$"):
        read_trajectories(tmp_path / "turned.npz")
    assert_close(et.simulate(tmp_path / "turned.npz", channels_only=True, wifi_turns=width)[1], channel)


def test_a_pilot_file_s_turns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(("plain", "turned"), logged(80, np.arange(-128, 128)), strict=True):
        np.savez(name, y=values[..., ::2], tones=np.arange(0, 256, 2), grid=(2, 256), noise_var=0.01)
    command = "estimate {}.npz --model interpolate --out {}.npz"
    assert main(command.format("plain", "expected").split()) == 0
    assert main([*command.format("turned", "found").split(), "--wifi-turns", "80"]) == 0
    assert_close(np.load("found.npz")["H_hat"], np.load("expected.npz")["H_hat"])
    with pytest.warns(UserWarning, match="--wifi-turns 80"):
        assert main(command.format("turned", "found").split()) == 0
    for width, saying in (("-40", "no band of 40 MHz"), ("30", "give the width in MHz")):
        assert main([*command.format("turned", "found").split(), "--wifi-turns", width]) == 2
        assert saying in capsys.readouterr().err


@pytest.mark.parametrize("name, width", [("feitcsi_HT40_2452", -40), ("ubilocate_4x4", 80)])
def test_real_captures_show_theirs(shared_data, name, width):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_trajectories(shared_data / "measured" / f"{name}.npz")
    assert [str(each.message).split()[-1] for each in caught if "802.11" in str(each.message)] == [str(width)]
