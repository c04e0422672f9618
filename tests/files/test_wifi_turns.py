"""802.11's turns of parts of the band."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.evaluation.source import open_source
from unfolded_et.files.wifi_turns import shown_width
from unfolded_et.sensing.grid import to_bins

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
def test_turns_are_found_and_undone(width, tones, stored, tmp_path):
    channel, turned = logged(width, tones)
    for name, values in (("plain", channel), ("turned", turned)):
        np.savez(tmp_path / name, H=values, **{"subcarrier_index": tones} if stored else {})
        assert_close(et.simulate(tmp_path / f"{name}.npz", channels_only=True)[1], channel)
    assert str(open_source(tmp_path / "turned.npz")).endswith(f"(--wifi-turns {width})")
    assert_close(et.simulate(tmp_path / "turned.npz", channels_only=True, wifi_turns=20)[1], turned)


def test_a_channels_own_fades_are_no_turns():
    rng, tones = np.random.default_rng(0), np.arange(-128, 128)
    null = 1 - np.exp(-0.1j * (tones + 64.5))  # its phase steps by 180 degrees where 80 MHz is turned
    assert shown_width(null.reshape(1, 1, 1, -1), None) is None
    assert shown_width((null * np.where(tones < -64, 1, -1)).reshape(1, 1, 1, -1), None) == 80
    assert not any(shown_width(normal(rng, 1, 1, 1, 128), None) for _ in range(20))


def test_estimate_undoes_the_turns_and_puts_them_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plain, turned = logged(80, np.arange(-128, 128))
    command = ["estimate", "in.npz", "--model", "interpolate", "--ahead", "1", "--out", "out.npz"]

    def estimated(values, epochs, *more, tones=range(0, 256, 2)):
        x0 = to_bins(torch.from_numpy(values[:, 0]))
        np.savez("in.npz", y=values[:, epochs][..., tones], tones=tones, grid=(2, 256), noise_var=0.01, x0=x0)
        assert main([*command, *more]) == 0
        return dict(np.load("out.npz"))

    expected, found = estimated(plain, slice(2), "--state", "a"), estimated(turned, slice(2), "--state", "b")
    assert capsys.readouterr().out.count("undid 802.11's turns (--wifi-turns 80)") == 1
    for name in ("hat", "ahead"):
        assert_close(found[f"H_{name}"], expected[f"H_{name}"] * (turned / plain)[:, :2], 1e-3)
        assert_close(found[f"x_{name}"], to_bins(torch.from_numpy(found[f"H_{name}"])), 1e-6)
    assert_close(found["variance"].sum(-1), found["H_variance"].sum((2, 3)), 1e-6)
    # These tones cannot show the turn, but the state's first file has.
    expected, found = (
        estimated(h, [2], "--state", s, tones=range(80, 256, 2)) for h, s in ((plain, "a"), (turned, "b"))
    )
    assert_close(found["H_hat"], expected["H_hat"] * (turned / plain)[:, 2:], 1e-3)
    for width, saying in (("-40", "no band of 40 MHz"), ("30", "give the width in MHz")):
        assert main([*command, "--wifi-turns", width]) == 2
        assert saying in capsys.readouterr().err


@pytest.mark.parametrize("name, width", [("feitcsi_HT40_2452", -40), ("ubilocate_4x4", 80)])
def test_real_captures_show_theirs(shared_data, name, width):
    assert open_source(shared_data / "measured" / f"{name}.npz").mended.endswith(f"(--wifi-turns {width})")
