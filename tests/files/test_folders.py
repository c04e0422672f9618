"""A folder or a pattern of recordings is one data set."""

import numpy as np
import pytest
import torch
from recorded import GRID, paths, saved, sounded

import unfolded_et as et
from unfolded_et.baselines.covariances import measure
from unfolded_et.cli import main
from unfolded_et.evaluation.recording import open_recording
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training.data import TrajectoryData

LENGTHS = 6, 12, 9, 12
H = to_channel(paths(8, 12), GRID).numpy()


@pytest.fixture
def folder(tmp_path):
    """Two links in each file, beside what a file manager leaves."""
    (folder := tmp_path / "walks [2]").mkdir()
    for n, length in enumerate(LENGTHS):
        np.save(folder / f"walk{n}.npy", H[2 * n : 2 * n + 2, :length])
    (folder / "._walk0.npy").write_text("resource fork")
    (folder / "notes.txt").write_text("Monday")
    return folder


def test_a_short_recording_is_scored_as_it_is_alone(folder, monkeypatch):
    flags = {"pilot_kind": "srs", "comb": 2, "noise": "fixed"}
    monkeypatch.chdir(folder)
    (pilots, channels), (alone, _) = (et.simulate(name, **flags) for name in (folder, "walk0.npy"))
    assert channels.any(-1).any(-1).sum(1).tolist() == [length for length in LENGTHS for _ in range(2)]
    torch.testing.assert_close(pilots["y"][:2, :6], alone["y"])
    assert torch.equal(et.simulate("*.npy", **flags)[0]["y"], pilots["y"])
    scores = et.compare(folder, ["unrolled"], **flags).summary["unrolled"]
    assert scores["nmse_db"] < -10 and scores["hold"] < 0.05


def test_a_recordings_end_is_no_fade_to_a_fitted_filter(folder, tmp_path):
    ended = H * (np.arange(12) < np.repeat(LENGTHS, 2)[:, None])[..., None, None]
    doppler = measure(ended, np.arange(16))[0]
    shift = (np.arange(len(doppler)) + 0.5) / len(doppler) - 0.5
    assert doppler[abs(shift) > 0.1].sum() < 1e-3 * doppler.sum()
    assert main(["tune", str(folder), "--model=wiener", "--pilot-kind=srs", f"--out={tmp_path / 'w.yaml'}"]) == 0


def test_training_splits_by_file_and_draws_from_what_was_recorded(folder):
    data = TrajectoryData(files=[str(folder)], batch_size=8, trajectory_epochs=5, skip_columns="0-1")
    ((source, _),) = data.sources
    lengths = {split: part.any(-1).sum(1).view(-1, 2) for split, part in source.parts.items()}
    assert all((pairs[:, 0] == pairs[:, 1]).all() for pairs in lengths.values())
    assert sorted(torch.cat([*lengths.values()])[:, 0].tolist()) == sorted(LENGTHS) and source.grid == (4, 14)
    assert data.batch(0, 0, 0).x.any(-1).all()


def test_pilot_files_join_too(tmp_path):
    whole = sounded(paths(3, 8))._replace(time=torch.arange(8.0, dtype=torch.double).expand(3, -1))
    for b, length in enumerate((8, 5, 6)):
        own = {key: value[b : b + 1, :length] for key, value in whole._asdict().items() if torch.is_tensor(value)}
        saved(tmp_path / f"p{b}.npz", whole._replace(**own))
    joined = open_recording(tmp_path).pilots
    torch.testing.assert_close(joined.y, whole.y * (torch.arange(8) < torch.tensor([[8], [5], [6]]))[..., None])
    assert et.compare(tmp_path, ["denoise"]).summary["denoise"]["withheld_nmse"] < 1
    saved(tmp_path / "q.npz", sounded(paths(1, 8), "srs"))
    with pytest.raises(et.InputError, match="q.npz has other fields or sizes"):
        open_recording(tmp_path)


def test_what_is_no_data_set_is_refused(folder, tmp_path, capsys):
    np.save(folder / "wide.npy", H[..., :8])
    for name, cause in ((folder, "wide.npy does not have"), (tmp_path, "holds no"), (tmp_path / "*.mat", "matches")):
        with pytest.raises(et.InputError, match=cause):
            et.simulate(name)
    assert main(["compare", "a.mat", "b.mat"]) == 2 and "in quotes" in capsys.readouterr().err
