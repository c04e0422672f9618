"""Null tones, constants in their place, and the FFT order that they show."""

import numpy as np
import pytest
from helpers import normal

from unfolded_et.channels.protocol import read_trajectories
from unfolded_et.cli import main
from unfolded_et.files.pilot_file import read_pilots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def capture(path, zeros=(), constants=(), **more):
    """32 columns, with one lost packet."""
    channels = normal(np.random.default_rng(0), 2, 5, 1, 32)
    channels[..., list(zeros)], channels[..., list(constants)] = 0, 96 + 38j
    channels[0, 0] = 0
    np.savez(path := path / "capture.npz", H=channels, **more)
    return path


@pytest.mark.parametrize(
    ("zeros", "constants", "said"),
    [
        (range(14, 19), (0, 1), "columns 0-1,14-18 .* show FFT order.* --skip-columns 0-1,14-18"),
        ((0, 1, 16, 31), (), "constants, which .* --skip-columns 0-1,16,31"),
        ((15, 16, 17), (), "constants, which .* --skip-columns 15-17"),
    ],
)
def test_unused_columns_are_named_with_the_flag(tmp_path, zeros, constants, said):
    with pytest.warns(UserWarning, match=said):
        read_trajectories(capture(tmp_path, zeros, constants))


def test_a_channel_that_stands_still_has_no_unused_columns(tmp_path):
    assert read_trajectories(capture(tmp_path, constants=range(32))).subcarrier_index is None


@pytest.mark.parametrize(
    ("flag", "zeros", "stored", "tones"),
    [
        ("0,14-18", (0, *range(14, 19)), {}, [*range(1, 14), *range(-13, 0)]),
        ("0-1,16", (0, 1, 16), {}, [*range(2, 16), *range(17, 32)]),
        ("14-18", range(14, 19), {"subcarrier_index": 2 * np.arange(32)}, [*range(0, 28, 2), *range(38, 64, 2)]),
    ],
)
def test_the_flag_leaves_them_out_and_numbers_the_rest(tmp_path, flag, zeros, stored, tones):
    path, out = capture(tmp_path, zeros, **stored), tmp_path / "out.npz"
    assert main(["simulate", str(path), "--skip-columns", flag, "--channels-only", "--out", str(out)]) == 0
    with np.load(out) as written, np.load(path) as read:
        assert written["subcarrier_index"].tolist() == tones
        np.testing.assert_allclose(written["H"], np.delete(read["H"], list(zeros), -1), atol=1e-12)


@pytest.mark.parametrize(
    ("flag", "said"), [("32", "has 0 to 31"), ("0-31", "leaves no"), ("5-3", "rising"), ("a", "such as")]
)
def test_a_bad_flag_gets_one_line(tmp_path, capsys, flag, said):
    assert main(["simulate", str(capture(tmp_path)), "--skip-columns", flag, "--out", str(tmp_path / "out.npz")]) == 2
    assert said in capsys.readouterr().err


def test_a_pilot_file_in_fft_order_is_asked_for_its_tones(tmp_path):
    index = np.r_[1:14, 19:32]
    fields = {"y": normal(np.random.default_rng(0), 2, 3, len(index)), "pilot_index": index, "grid": [1, 32]}
    np.savez(path := tmp_path / "pilots.npz", **fields)
    with pytest.warns(UserWarning, match=r"0,14-18 .* subcarrier_index = \[0:15, -16:-1\]"):
        read_pilots(path)
    np.savez(path, **fields, subcarrier_index=np.r_[0:16, -16:0])
    assert read_pilots(path).subcarrier_index[-1] == -1
