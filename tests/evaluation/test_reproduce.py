import csv
import math
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.cli import main
from unfolded_et.cli.arguments import EXPERIMENTS
from unfolded_et.models.loading import with_changes
from unfolded_et.reproduce import calibration, oracles, runner
from unfolded_et.reproduce.methods import free_ranges, load_method
from unfolded_et.reproduce.plan import read_plan
from unfolded_et.reproduce.study import Study
from unfolded_et.reproduce.tracking import gate
from unfolded_et.settings import changed, flattened, read_yaml
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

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
    with (folder / "printed.txt").open("w", encoding="utf-8") as printed, redirect_stdout(printed):
        assert run("all", "--out", folder, "--data", test, "--tune-data", tuning) == 0
    return folder


def test_every_number_of_the_paper_is_measured(everything):
    rows, paper = summary(everything), read_plan(everything).paper
    assert list(rows[0]) == ["experiment", "quantity", "paper", "measured", "ci95", "note"]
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


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tiny_plan(tmp_path_factory.mktemp("study")))


@pytest.fixture(scope="module")
def twin_run(study):
    """The truth [B,T,N], and paper mode's own answers at a lag of 3, on the pilots that the experiments use."""
    x, x0, _ = study.source.truth
    return x, et.load("paper")(**study.pilots._asdict(), x0=x0, lag=3)


def measured_in(folder):
    return {row["quantity"]: float(row["measured"]) for row in summary(folder)}


def errors(x_hat, x):
    return (x_hat - x).abs().square().sum(-1) / x.abs().square().sum(-1)


def mean_db(x_hat, x):
    return 10 * math.log10(errors(x_hat, x).mean())


def test_rows_are_taken_at_the_epochs_that_they_name(everything, twin_run):
    (x, track), measured = twin_run, measured_in(everything)
    # The events are found in the channel itself: at the blockage every path moves, at a swap the support does.
    moved, reborn = (x[:, 1:] != x[:, :-1]).sum(-1), (x[:, 1:] != 0) != (x[:, :-1] != 0)
    (blockage,), swaps = (torch.nonzero(found).flatten() + 1 for found in ((moved == 10).all(0), reborn.any(-1).all(0)))
    assert (blockage, swaps.tolist()) == (27, [14, 38])
    smooth = [t for t in range(50) if t not in (14, 27, 38)]
    settled = [t for t in smooth if t not in (15, 16, 28, 29, 39, 40)]
    for span, epochs in {"epoch-28": [27], "smooth": smooth, "settled": settled}.items():
        expected = mean_db(track.x_hat[:, epochs], x[:, epochs])
        assert measured[f"uet-fista {span} NMSE (dB)"] == pytest.approx(expected, abs=1e-3)
    with np.load(everything / "tracking/raw.npz") as raw:
        assert measured["sbl epoch-28 rate (bit/s/Hz)"] == pytest.approx(raw["sbl_rate"][:, 27].mean(), abs=1e-4)


@pytest.mark.usefixtures("undrawn")
def test_gate_rows_are_taken_at_the_epochs_that_they_name(study, monkeypatch):
    decision = torch.full((3, 50), HOLD)
    decision[:2, 27], decision[:1, 14], decision[:, 38] = REFRESH, UPDATE, REFRESH
    scores = study.scores_of(study.source.truth.x / 2)._replace(decision=decision)
    monkeypatch.setattr(study, "scores", lambda method: scores)
    shares = {quantity: value.mean for quantity, value in gate(study).items()}
    assert shares == pytest.approx(
        {
            "update probability": 1 / 150,
            "refresh probability": 5 / 150,
            "hold probability": 144 / 150,
            "refresh probability at epoch 28": 2 / 3,
            "update or refresh probability at epoch 15": 1 / 3,
            "update or refresh probability at epoch 39": 1,
        }
    )


def test_smoothing_scores_each_estimate_against_its_own_epoch(everything, study, twin_run):
    (x, track), measured, newest = twin_run, measured_in(everything), study.windows.newest
    uncut = [[t for t in range(47) if REFRESH not in decisions[t + 1 : t + 4]] for decisions in track.decision]
    assert measured["matched windows"] == sum(map(len, uncut)) < 3 * 47
    estimates = {"uet-fista": track.x_hat, "et-admm-current": newest, "et-admm-lagged": track.x_smoothed}
    for name, x_hat in estimates.items():
        each = [row[epochs].mean() for row, epochs in zip(errors(x_hat, x), uncut, strict=True)]
        assert measured[f"{name} matched NMSE (dB)"] == pytest.approx(10 * np.log10(np.mean(each)), abs=1e-3)
    # The last row of a run is the newest end of a window.
    torch.testing.assert_close(newest[:, -1], track.x_smoothed[:, -1])


def test_fitted_rows_are_marked_and_ours_stand_under_the_papers(everything):
    assert {row["quantity"] for row in summary(everything) if row["note"].startswith("fitted")} == {
        "stale NMSE at 20% pilots (dB)",
        "stale smooth NMSE (dB)",
        "stale epoch-28 NMSE (dB)",
        "uet-fista smooth NMSE (dB)",
        "uet-fista matched NMSE (dB)",
    }
    assert all(not row["paper"] for row in summary(everything) if "-ours" in row["quantity"])
    pilot_ratio = (everything / "printed.txt").read_text(encoding="utf-8").split("Running ")[1]
    lines = [line.strip() for line in pilot_ratio.splitlines() if "NMSE" in line]
    assert [line.split()[0] for line in lines] == ["stale", "static-fista", "et-omp", "et-omp-ours", "uet-fista"]
    assert ["fitted" in line for line in lines] == [True, False, False, False, False]


@pytest.mark.parametrize("experiment", ["tracking", "physical"])
def test_the_papers_filters_stay_unaligned(everything, experiment):
    models = read_yaml(everything / experiment / "config.yaml")["models"]
    for name in ("kf-cs", "sbl"):
        assert (models[name]["predictor"]["common"], models[name + "-ours"]["predictor"]["common"]) == (
            "identity",
            "phase",
        )


def test_only_our_oracle_filter_undoes_a_turn():
    scenario = SparseScenario(epochs=6, blockage_epochs=(6,), blockage_gain=1.0, blockage_turn=3.0)
    truth = scenario.draw(8, 1)
    pilots = whole(Sounding().epochs(truth.x, truth.grid, 1))
    plain, ours = (oracles.support_kalman(truth, pilots, scenario, aligns)[:, -1] for aligns in (False, True))
    assert mean_db(ours, truth.x[:, -1]) < -10 < -3 < mean_db(plain, truth.x[:, -1])


@pytest.mark.parametrize("off_grid", [False, True])
def test_the_papers_et_omp_takes_the_largest_correlation_whatever_it_has_stored(off_grid):
    twin = load_method("et-omp", off_grid)
    assert {key.split(".")[1] for key in free_ranges("et-omp", twin)} == {"support_limit", "stop_residual"}
    changes = {"update.support_limit": 1, "update.stop_residual": 0, "predictor.common": "identity"}
    twin, truth = with_changes(twin, changes), SparseScenario(epochs=1).draw(20, 1)
    pilots = whole(Sounding().epochs(truth.x, truth.grid, 1))
    with twin.ungated():
        correction = twin(**pilots._asdict(), x0=truth.x0).x_hat[:, 0] - truth.x0
    phi = pilots.phi[:, 0]
    correlation = phi.mH @ (pilots.y[:, 0, :, None] - phi @ truth.x0[..., None])
    assert torch.equal(correction.abs().argmax(-1), correlation[..., 0].abs().argmax(-1))


@pytest.mark.parametrize("name", ["bound", "gate"])
@pytest.mark.usefixtures("undrawn")
def test_only_the_seed_changes_the_numbers(everything, tmp_path, name):
    expected = [row for row in summary(everything) if row["experiment"] == name]
    assert run(name, "--out", tmp_path) == 0
    assert summary(tmp_path) == expected
    tuned = read_yaml(tmp_path / name / "config.yaml")
    assert run(name, "--out", tmp_path, "--seed", 7) == 0
    assert summary(tmp_path) != expected
    assert read_yaml(tmp_path / name / "config.yaml") == tuned | {"seed": 7}  # nothing is fitted to the test draws


@pytest.mark.usefixtures("undrawn")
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
    truth = replace(truth, x=truth.x.cdouble(), x0=truth.x0.cdouble())
    pilots = whole(Sounding(snr_db=80).epochs(truth.x, truth.grid, 1))
    for x_hat in oracles.track_innovations(truth, pilots, 26), oracles.support_kalman(truth, pilots, scenario):
        assert nmse(x_hat, truth.x).max() < 1e-6


def test_matched_windows_are_the_twins_own(study, twin_run):
    windows, lag, (_, track) = study.windows, study.plan.sizes.lag, twin_run
    uncut = (track.decision[:, 1:].unfold(1, lag, 1) != REFRESH).all(-1)
    assert torch.equal(windows.complete[:, lag:], uncut) and not uncut.all()
    torch.testing.assert_close(windows.oldest[:, lag:][uncut], track.x_smoothed[:, :-lag][uncut])
