import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.cli import main
from unfolded_et.cli.arguments import EXPERIMENTS
from unfolded_et.experiments.reproduce import calibration, oracles, runner
from unfolded_et.experiments.reproduce.plan import read_plan
from unfolded_et.experiments.reproduce.study import Study
from unfolded_et.settings import changed, flattened, read_yaml
from unfolded_et.tracking.state import REFRESH

TINY = {
    "trajectories": 3,
    "calibration_trajectories": 20,
    "single_update": {"trials": 8, "tuning_trials": 4, "evaluations": 3, "pilot_ratios": [0.2]},
    "runtime": {"calls": 3, "batch": 2, "batch_calls": 1, "warm_up_calls": 1},
}


def tiny_plan(out, quick=True, seed=None):
    plan = read_plan(out, True, seed)
    return replace(plan, sizes=changed(plan.sizes, flattened(TINY)))


def summary(folder):
    with (folder / "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def channel_file(path, seed):
    """Antenna, subcarrier, epoch, trajectory."""
    np.savez(path, H=np.random.default_rng(seed).standard_normal((8, 4, 3, 4)).view(np.complex128))
    return path


def run(*arguments):
    return main(["reproduce", *map(str, arguments)])


@pytest.fixture(scope="module", autouse=True)
def tiny_sizes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "read_plan", tiny_plan)
        yield


@pytest.fixture(scope="module")
def everything(tmp_path_factory, tiny_sizes):
    folder = tmp_path_factory.mktemp("all")
    test, tuning = channel_file(folder / "test.npz", 1), channel_file(folder / "tuning.npz", 2)
    assert run("all", "--out", folder, "--data", test, "--tune-data", tuning) == 0
    return folder


def test_every_number_of_the_paper_is_measured(everything):
    rows, paper = summary(everything), read_plan(everything).paper
    assert list(rows[0]) == ["experiment", "quantity", "paper", "measured", "ci95"]
    assert tuple(dict.fromkeys(row["experiment"] for row in rows)) == EXPERIMENTS
    assert all(math.isfinite(float(row["measured"])) for row in rows)
    quoted = {(row["experiment"], row["quantity"]): float(row["paper"]) for row in rows if row["paper"]}
    assert quoted == {(name, key): value for name, values in paper.items() for key, value in values.items()}


def test_figures_arrays_and_seeds_are_written(everything):
    assert len(list(everything.glob("*/*.png"))) == 9
    for experiment in EXPERIMENTS:
        config = read_yaml(everything / experiment / "config.yaml")
        assert config["seed"] != config["tuning_seed"]
        assert (everything / experiment / "raw.npz").is_file()
    assert read_yaml(everything / "physical/config.yaml")["tuned_on"]["channels"].endswith("tuning.npz")
    with np.load(everything / "tracking/raw.npz") as raw:
        from_raw = 10 * np.log10(raw["sbl_nmse"][:, 27].mean())
    row = next(row for row in summary(everything) if row["quantity"] == "sbl epoch-28 NMSE (dB)")
    assert float(row["measured"]) == pytest.approx(from_raw, abs=1e-3)


@pytest.mark.parametrize("name", ["bound", "gate"])
def test_only_the_seed_changes_the_numbers(everything, tmp_path, name):
    expected = [row for row in summary(everything) if row["experiment"] == name]
    assert run(name, "--out", tmp_path) == 0
    assert summary(tmp_path) == expected
    tuned = read_yaml(tmp_path / name / "config.yaml")
    assert run(name, "--out", tmp_path, "--seed", 7) == 0
    assert summary(tmp_path) != expected
    assert read_yaml(tmp_path / name / "config.yaml") == tuned | {"seed": 7}  # nothing is fitted to the test draws


def test_physical_says_what_it_lacks(tmp_path, capsys):
    assert run("physical", "--out", tmp_path) == 0
    assert "Skipped" in capsys.readouterr().out
    assert all(row["paper"] and not row["measured"] for row in summary(tmp_path))
    assert run("physical", "--out", tmp_path, "--data", channel_file(tmp_path / "test.npz", 1)) == 0
    assert "shipped off-grid presets" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("all --data missing.npz", "missing.npz"),
        ("all --data a.npz --tune-data missing.npz", "missing.npz"),
        ("all --data a.npz --tune-data a.npz", "share a trajectory"),
        ("all --data a.npz --axes antenna,epoch", "axes"),
        ("all --tune-data a.npz", "without --data"),
        ("bound --data a.npz", "reads no channel file"),
        ("all --seed 1000", "tuned"),
        ("all --seed -1", "--seed"),
        ("all --out a.npz", "cannot write"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    channel_file(tmp_path / "a.npz", 1)
    assert run(*arguments.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out and message in printed.err and printed.err.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_calibration_finds_known_sizes():
    def stale_db(scenario, epochs):
        return interval_db(calibration.stale_nmse(scenario.draw(300, 1))[:, epochs]).mean

    single = SparseScenario(epochs=1, change_std=0.3)
    fitted = calibration.fit_change_size(replace(single, change_std=0.9), stale_db(single, [0]), 300, 1)
    assert fitted.change_std == pytest.approx(0.3, abs=0.005)
    blocked = SparseScenario(epochs=6, blockage_epochs=(3,), blockage_turn=2.0)
    targets = [(epochs, stale_db(blocked, epochs)) for epochs in ([2], [0, 1, 3, 4, 5])]
    fitted = calibration.fit_blockage_turn(replace(blocked, blockage_turn=0.1), targets, 300, 1)
    assert fitted.blockage_turn == pytest.approx(2.0, abs=0.02)


def test_tracking_oracles_are_exact_without_noise():
    scenario = SparseScenario(epochs=6, swap_epochs=(2,), blockage_epochs=(4,))
    truth = scenario.draw(4, 1)
    truth = truth._replace(x=truth.x.cdouble(), x0=truth.x0.cdouble())
    pilots = whole(Sounding(snr_db=80).epochs(truth.x, truth.grid, 1))
    for x_hat in oracles.track_innovations(truth, pilots, 26), oracles.support_kalman(truth, pilots, scenario):
        assert nmse(x_hat, truth.x).max() < 1e-6


def test_matched_windows_are_the_twins_own(tmp_path):
    study = Study(tiny_plan(tmp_path))
    windows, lag = study.windows, study.plan.sizes.lag
    track = study.trackers["uet-fista"](**study.pilots._asdict(), x0=study.source.truth.x0, lag=lag)
    uncut = (track.decision[:, 1:].unfold(1, lag, 1) != REFRESH).all(-1)
    assert torch.equal(windows.complete[:, lag:], uncut) and not uncut.all()
    torch.testing.assert_close(windows.oldest[:, lag:][uncut], track.x_smoothed[:, :-lag][uncut])
