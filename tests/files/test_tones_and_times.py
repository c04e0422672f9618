"""`tones`, `time` and `time_s` in pilot files, and through `estimate`."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_close, model, normal

import unfolded_et as et
from unfolded_et.evaluation.commands.estimate import estimate
from unfolded_et.evaluation.recording import open_recording
from unfolded_et.files.pilot_file import holds_only_pilots, read_pilots

pytestmark = pytest.mark.filterwarnings("error")
Y, TONES, GRID = normal(np.random.default_rng(0), 2, 6, 3, 4), np.array([1, 4, 7, 10]), (3, 12)
INDEX = np.array([1, 4, 7, 10, 13, 16, 19, 22, 25, 28, 31, 34])
BY_TONE = {"y": Y, "tones": TONES, "grid": GRID, "noise_var": 0.1}
FLAT = {"y": Y.reshape(2, 6, 12), "pilot_index": INDEX, "grid": GRID}
TIME = np.array([0, 1, 2, 3, 3.5, 7])


@pytest.fixture
def saved(tmp_path):
    def save(fields, suffix=".npz"):
        path, arrays = tmp_path / f"pilots{suffix}", {k: np.asarray(v) for k, v in fields.items() if v is not None}
        if suffix == ".npz":
            np.savez(path, **arrays)
        elif suffix == ".mat":
            scipy.io.savemat(path, {k: 1.0 * v for k, v in arrays.items()}, oned_as="column")
        elif suffix == ".pt":
            torch.save({k: torch.from_numpy(v) for k, v in arrays.items()}, path)
        else:
            with h5py.File(path, "w") as file:
                file.update(arrays)
        return path

    return save


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt", ".h5"])
def test_every_container_holds_tones_and_time(saved, suffix):
    path = saved(BY_TONE | {"time": TIME}, suffix)
    file = read_pilots(path)
    assert holds_only_pilots(path) and file.pilot_index.ravel().tolist() == INDEX.tolist()
    np.testing.assert_array_equal(file.y, FLAT["y"])
    np.testing.assert_array_equal(file.time, [TIME, TIME])


@pytest.mark.parametrize(
    ("y", "tones", "antennas", "shape"),
    [
        (Y[0], TONES, 3, (1, 6, 12)),
        (Y[0, 0], TONES[None], 3, (1, 1, 12)),
        (Y[:, :1], TONES, 3, (2, 1, 12)),
        (Y[:, :, 0], np.tile(TONES, (6, 1)), 1, (2, 6, 4)),
        (Y[..., 0], 5, 3, (2, 6, 3)),
    ],
)
def test_axes_of_length_one_may_be_dropped(saved, y, tones, antennas, shape):
    file = read_pilots(saved({"y": y, "tones": tones, "grid": (antennas, 12)}, ".mat"))
    np.testing.assert_array_equal(file.y, y.reshape(shape))


@pytest.mark.parametrize("shape", [(4,), (6, 4), (2, 6, 4), (2, 6, 3, 4), (1, 1, 3, 4)])
@pytest.mark.parametrize("beams", [None, normal(np.random.default_rng(1), 3, 5)], ids=["antennas", "beams"])
def test_a_file_gives_what_the_same_arguments_do(saved, tmp_path, shape, beams):
    given = BY_TONE | {"mask": np.random.default_rng(2).random(shape) < 0.7, "time": TIME, "beams": beams}
    given["grid"] = GRID if beams is None else (5, 12)
    estimate(saved(given), "interpolate", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as out:
        assert_close(out["H_variance"], model("interpolate")(**given).H_variance)


def test_all_columns_as_tones_are_not_taken_for_subcarrier_index_and_masked_ones_may_be_anything(saved):
    file = read_pilots(saved({"y": Y, "tones": [0, 1, 2, 3], "grid": (3, 4)}))
    assert file.subcarrier_index is None
    file = read_pilots(saved(BY_TONE | {"tones": [1, np.nan, 7, -1], "mask": [1, 0, 1, 0]}))
    assert file.pilot_index[0, 0, ::2].tolist() == INDEX[::2].tolist()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (BY_TONE | {"tones": TONES + 2}, r"tones\[0,0,3\] is 12; .*subtract 1 from MATLAB"),
        (BY_TONE | {"tones": TONES + 2, "beams": np.eye(3)}, r"tones\[0,0,3\] is 12"),
        (BY_TONE | {"tones": TONES[:3]}, "tones .* does not match y"),
        (BY_TONE | {"grid": (4, 12)}, "with A = 4 antennas"),
        (BY_TONE | {"grid": None}, "tones needs the grid"),
        (BY_TONE | {"mask": np.ones((3, 4))}, "shape it as y, or as tones"),
        (FLAT | {"y": Y, "pilot_index": TONES}, "give tones"),
        (FLAT | {"y": Y[0], "pilot_index": TONES, "mask": np.ones((6, 4))}, "as tones in place of pilot_index"),
        (FLAT | {"y": Y[0], "pilot_index": np.tile(TONES, (6, 1))}, "as tones in place of pilot_index"),
    ],
)
def test_bad_tones_get_one_line(saved, fields, message):
    with pytest.raises(et.InputError, match=message):
        read_pilots(saved(fields))


@pytest.mark.parametrize("tones", [TONES, TONES + 2], ids=["from-0", "from-1"])
def test_antennas_that_may_be_epochs_are_refused(saved, tones):
    with pytest.raises(et.InputError, match="as tones in place of pilot_index"):
        read_pilots(saved(FLAT | {"y": Y[0], "pilot_index": tones}))
    read_pilots(saved(FLAT | {"y": Y[0], "pilot_index": np.broadcast_to(tones, Y[0].shape)}))
    read_pilots(saved(FLAT | {"y": FLAT["y"][:, :3]}))


@pytest.mark.parametrize(
    "extra",
    [
        {"tones": np.arange(12)},
        {"tones": np.arange(12) - 6, "pilot_index": None, "beams": np.ones((1, 3))},
        {"tones": "many", "pilot_index": None, "beams": np.ones((1, 3))},
        {"delay_range": "short"},
        {"time": "noon"},
        {"time": 3.2},
        {"symbols": 14},
        {"beams": [4, 7]},
    ],
    ids=str,
)
def test_variables_that_cannot_be_these_fields_are_passed_over(saved, extra):
    file = read_pilots(saved(FLAT | extra))
    assert file.time is file.delay_range is file.symbols is file.subcarrier_index is None and file.y.shape == (2, 6, 12)
    assert (file.beams is None) == ("pilot_index" not in extra)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ({"symbols": np.ones(4)}, "goes only with tones"),
        ({"symbols": np.ones(np.prod(FLAT["grid"]))}, "goes only with tones"),
        ({"beams": np.ones((3, 2))}, r"beams .* save it as .*\[R,A\]"),
        ({"tones": np.r_[0:6, -6:0]}, "tones looks like the field subcarrier_index"),
        ({"subcarrier_index": TONES}, "each of the 12 subcarriers"),
        ({"delay_range": [0, 16]}, "beyond one cycle"),
        ({"delay_range": [0, 2e-6]}, "looks like seconds"),
        ({"time": 0.005 * TIME}, "as time_s"),
        ({"time": 10 * TIME}, "as time_s"),
        ({"time": TIME[:5]}, "shape does not fit"),
        ({"time": TIME, "time_s": TIME}, "only one"),
        ({"time_s": TIME // 1}, "does not rise at epoch 4"),
        ({"time_s": TIME + np.nan}, "NaN"),
    ],
)
def test_variables_that_may_be_these_fields_and_do_not_fit_are_refused(saved, extra, reason):
    with pytest.raises(et.InputError, match=reason):
        open_recording(saved(FLAT | extra))


PHI, PLACES = normal(np.random.default_rng(3), 6, 12, 36), np.tile(INDEX, (6, 1))


@pytest.mark.parametrize(
    "fields",
    [
        {"y": FLAT["y"][0], "phi": PHI, "noise_var": 1 + TIME, "mask": FLAT["y"][0].real > 0, "x0": PHI[0, 0]},
        {"y": FLAT["y"][0, :, :6], "phi": PHI[:, :6]},
        {"y": FLAT["y"][0], "pilot_index": INDEX, "time": TIME},
        {"y": FLAT["y"][0], "pilot_index": PLACES},
        {"y": Y[0], "tones": PLACES[:, :4], "mask": Y[0].real > 0},
        {"y": Y[0, :, :2], "tones": TONES, "beams": PHI[:, :2, :3]},
    ],
    ids=" ".join,
)
def test_matlabs_order_with_time_last_is_read(saved, fields):
    expected = read_pilots(saved(fields | {"grid": GRID}, ".mat"))
    last = {name: np.moveaxis(value, 0, -1) for name, value in fields.items()}
    found = read_pilots(saved(last | {"grid": GRID}, ".mat"))
    assert found.y.shape[:2] == (1, 6)
    np.testing.assert_equal(vars(found), vars(expected))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_files_delay_range_reaches_the_state(saved, tmp_path, suffix):
    path = saved(BY_TONE | {"delay_range": [-0.05, 0.2]}, suffix)
    estimate(path, "interpolate", tmp_path / "out.npz", state_file=tmp_path / "state")
    assert model("interpolate").load_state(tmp_path / "state").delay_range == (-0.05, 0.2)


def test_seconds_are_divided_by_each_trajectorys_median_gap(saved):
    recording = open_recording(saved(FLAT | {"time_s": [0.01 * TIME, 5 + 0.2 * TIME]}))
    assert_close(recording.pilots.time, [TIME, 25 + TIME])


@pytest.mark.parametrize("cuts", [(4,), (1, 2, 3, 4, 5), (1, 4)], ids=str)
def test_a_run_in_several_files_keeps_the_first_unit(saved, tmp_path, cuts):
    expected, out = model("wiener")(**BY_TONE, time=TIME, ahead=1).H_ahead, tmp_path / "out.npz"
    for start, end in zip((0, *cuts), (*cuts, 6), strict=True):
        path = saved(BY_TONE | {"y": Y[:, start:end], "time_s": 1e4 + 0.02 * TIME[start:end]})
        estimate(path, "wiener", out, ahead=1, state_file=tmp_path / "state")
        with np.load(out) as found:
            assert_close(found["H_ahead"], expected[:, start:end], 1e-7)
    with pytest.raises(et.InputError, match=r"time_s starts at .* already at 10000.14"):
        estimate(path, "wiener", out, state_file=tmp_path / "state")
    with pytest.raises(et.InputError, match="timed by time_s and these pilots by time"):
        estimate(saved(BY_TONE | {"time": TIME}), "wiener", out, state_file=tmp_path / "state")
