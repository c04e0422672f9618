"""Null tones, constants in their place, and the FFT order that they show."""

import numpy as np
import pytest
import torch
from helpers import assert_close, model, nmse_db, normal

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.evaluation.source import open_source
from unfolded_et.files.pilot_file import read_pilots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def capture(path, zeros=(), constants=(), **more):
    """32 columns, with one lost packet."""
    channels = normal(np.random.default_rng(0), 2, 5, 1, 32)
    channels[..., list(zeros)], channels[..., list(constants)] = 0, 96 + 38j
    channels[0, 0] = 0
    np.savez(path := path / "capture.npz", H=channels, **more)
    return path


def test_a_channel_that_stands_still_has_no_unused_columns(tmp_path):
    assert open_source(capture(tmp_path, constants=range(32))).truth.subcarrier_index is None


@pytest.mark.parametrize(
    ("flag", "zeros", "constants", "stored", "tones", "gone"),
    [
        (None, range(14, 19), (0, 1), {}, [*range(2, 14), *range(-13, 0)], "0-1,14-18"),
        (None, (0, 1, 16, 31), (), {}, [*range(2, 16), *range(17, 31)], "0-1,16,31"),
        (None, (15, 16, 17), (), {}, [*range(15), *range(18, 32)], "15-17"),
        (
            None,
            range(14, 19),
            (),
            {"subcarrier_index": 2 * np.arange(32)},
            [*range(0, 28, 2), *range(38, 64, 2)],
            "14-18",
        ),
        ("0,14-18", (), (), {}, [*range(1, 14), *range(-13, 0)], "0,14-18"),
        ("3", (16,), (), {}, [0, 1, 2, *range(4, 16), *range(17, 32)], "3,16"),
        ("none", (0, 16), (1,), {}, None, None),
    ],
)
def test_unused_columns_are_left_out_and_the_rest_numbered(
    tmp_path, capsys, flag, zeros, constants, stored, tones, gone
):
    path, out = capture(tmp_path, zeros, constants, **stored), tmp_path / "out.npz"
    assert (
        main(["simulate", str(path), "--channels-only", "--out", str(out), *["--skip-columns", flag] * bool(flag)]) == 0
    )
    assert (f"unused columns {gone} " if gone else "seed 2000\n") in capsys.readouterr().out
    with np.load(out) as written, np.load(path) as read:
        assert tones == (written["subcarrier_index"].tolist() if "subcarrier_index" in written else None)
        kept = np.array(tones or range(32)) // (2 if stored else 1)
        np.testing.assert_allclose(written["H"], read["H"][..., kept], atol=1e-12)


@pytest.mark.parametrize(
    ("flag", "said"), [("32", "has 0 to 31"), ("0-31", "leaves no"), ("5-3", "rising"), ("a", "such as")]
)
def test_a_bad_flag_gets_one_line(tmp_path, capsys, flag, said):
    assert main(["simulate", str(capture(tmp_path)), "--skip-columns", flag, "--out", str(tmp_path / "out.npz")]) == 2
    assert said in capsys.readouterr().err


def jittered(tones, epochs=6):
    """[T,1,K]: two paths, with a new phase and timing in each packet."""
    phase, timing = np.random.default_rng(0).uniform(-1, 1, (2, epochs, 1, 1))
    return np.exp(3j * phase - 0.05j * timing * tones) * (np.exp(-0.1j * tones) + 0.4 * np.exp(-0.3j * tones))


@pytest.mark.parametrize(
    ("columns", "logged", "in_fft_order"),
    [
        (np.r_[1:27, 38:64], np.r_[0:32, -32:0], True),
        (np.r_[0:27:2, 38:64:2], np.r_[0:32, -32:0], True),  # with no null at the carrier
        (np.r_[0:27, 38:64], np.arange(64), False),  # two allocations
    ],
)
def test_a_pilot_files_order_is_read_from_its_pilots(tmp_path, columns, logged, in_fft_order):
    np.savez(path := tmp_path / "pilots.npz", y=jittered(logged)[..., columns], tones=columns, grid=[1, 64])
    tones = read_pilots(path).subcarrier_index
    assert tones.tolist() == logged.tolist() if in_fft_order else tones is None


def test_a_raw_log_is_tracked_as_its_used_tones_are_in_any_number_of_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    numbers, comb = np.r_[0:32, -32:0], np.arange(0, 64, 2)
    raw = jittered(numbers) * (abs(numbers) <= 26)
    raw[..., :2] = 96 + 38j
    used, common = comb[(comb > 0) & (abs(numbers[comb]) <= 26)], {"grid": (1, 64), "noise_var": 1e-3}
    expected = model("interpolate")(raw[None][..., used], tones=used, subcarrier_index=numbers, **common).H_hat
    for epochs in (slice(5), slice(5, 6)):
        np.savez("raw.npz", y=raw[epochs][..., comb], tones=comb, **common)
        assert main(["estimate", "raw.npz", "--model", "interpolate", "--state", "state", "--out", "out.npz"]) == 0
        assert "left out the unused columns 0,28,30,32,34,36 " in capsys.readouterr().out
        assert_close(np.load("out.npz")["H_hat"], expected[:, epochs], 1e-6)


@pytest.mark.parametrize("name", ["learned", "unrolled-analytic", "kalman", "interpolate"])
def test_zero_guard_tones_count_as_missing_in_python(name):
    tones = np.arange(24)
    channel = (np.exp(-0.3j * tones) * np.array([[1], [1j]]) * np.ones((1, 3, 1, 1))).astype(np.complex64)
    used = (tones >= 3) & (tones < 21)
    y = (channel + 0.1 * normal(np.random.default_rng(0), *channel.shape).astype(np.complex64)) * used
    y[0, 1, 0, 5] = 0  # a reading, since the other antenna has one
    common = {"y": y, "tones": tones, "grid": (2, 24), "noise_var": 0.01}
    found = model(name)(**common).H_hat
    assert_close(found, model(name)(**common, mask=used).H_hat, 0)
    as_readings, truth = model(name)(**common | {"y": y + np.float32(1e-9)}).H_hat, torch.from_numpy(channel)
    assert nmse_db(found[:, -1], truth[:, -1]) < nmse_db(as_readings[:, -1], truth[:, -1])


def test_the_esp32_capture_needs_no_flag(shared_data):
    flags = {"pilot_kind": "srs", "comb": 2, "snr": 15, "trajectories": 1}
    assert (
        et.compare(shared_data / "measured" / "esp32_1x1_raw.npz", "learned", **flags).summary["learned"]["nmse_db"]
        < -19
    )


def test_python_takes_columns_as_the_command_line_does_and_snapshots_as_single_epochs():
    snapshots = normal(np.random.default_rng(0), 3, 2, 2, 12)
    _, truth = et.simulate(snapshots, axes="user,rx,tx,tone", skip_columns="0-3,7", pilot_kind="srs")
    np.testing.assert_allclose(truth, snapshots.reshape(3, 1, 4, 12)[..., [4, 5, 6, 8, 9, 10, 11]], atol=1e-6)


def test_parts_with_an_offset_are_refused():
    parts = 0.5 + 0.05 * np.random.default_rng(0).standard_normal((3, 2, 4, 12))
    with pytest.raises(et.InputError, match=r"a constant holds 99.\d% .* subtract 0.5 "):
        et.simulate(parts, axes="user,complex,antenna,tone")
