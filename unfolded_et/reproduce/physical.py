"""All methods on channels from a file, which lie off the grid."""

from pathlib import Path
from typing import NamedTuple

import torch

from unfolded_et.analysis.metrics import SUPPORT_SIZE, interval, interval_db, relative_to
from unfolded_et.evaluation.commands.tune import tune
from unfolded_et.evaluation.reports.against_truth import plot_per_epoch, write_per_epoch
from unfolded_et.evaluation.scoring import score_all, sounded_chunks
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.reproduce.methods import METHODS, OURS, free_ranges, has_off_grid_preset, load_method
from unfolded_et.reproduce.plan import Measured, Plan, described, raw_scores
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require
from unfolded_et.twin.tracker import Tracker


class Channels(NamedTuple):
    test: Source
    tuning: Source | None


def open_channels(plan: Plan, data: Path, tune_data: Path | None, axes: str | None, variable: str | None) -> Channels:
    """Read both files, and refuse now what could not be run later."""
    sizes = plan.sizes.physical
    test, tuning = open_source(data, axes, variable, trajectories=sizes.trajectories, seed=plan.seed), None
    if tune_data is not None:
        count, seed = sizes.tuning_trajectories, plan.protocol.tuning_seed
        tuning = open_source(tune_data, axes, variable, trajectories=count, seed=seed)
        shared = any(torch.equal(tuned, tested) for tuned in tuning.truth.x for tested in test.truth.x)
        require(not shared, f"{tune_data} and {data} share a trajectory; tune on other channels than you test on")
    for source in filter(None, (test, tuning)):
        next(sounded_chunks(source.truth.part(slice(1)), source.sounding, source.seed, _off_grid_models()))
    return Channels(test, tuning)


def on_physical_channels(plan: Plan, channels: Channels | None) -> Measured:
    if channels is None:
        print("Skipped: it needs --data FILE. docs/results.md gives the QuaDRiGa settings that make one.")
        return {}
    (source, tuning), trackers = channels, _off_grid_models()
    print(source)
    if tuning is None:
        print("No --tune-data: using the shipped off-grid presets.", flush=True)
    else:
        print(f"Tuning first, on {tuning}", flush=True)
        for name in filter(has_off_grid_preset, METHODS):
            free = free_ranges(name, trackers[name])
            keys = [key for key in free if not key.startswith("smoother.")]  # unused here
            trackers[name] = tune(tuning, trackers[name], plan.sizes.physical.evaluations, keys)[0]
    results = score_all(trackers, source.truth, source.sounding, source.seed)

    folder, plotted = plan.out / "physical", {name: results[name] for name in results if not name.endswith(OURS)}
    plot_per_epoch(folder / "nmse.png", plotted, source, "nmse_db", "NMSE (dB)")
    plot_per_epoch(folder / "rate.png", plotted, source, "mrt_rate", "effective MRT rate (bit/s/Hz)")
    write_per_epoch(folder / "per_epoch.csv", results)
    config = {**source.resolved(), "tuned_on": tuning and tuning.resolved(), "models": described(trackers)}
    plan.save("physical", raw_scores(results, "nmse", "mrt_rate", "decision"), config)

    x = source.truth.x
    leaked = relative_to(power(x).sort(descending=True).values[..., SUPPORT_SIZE:].sum(-1), x)
    measured: Measured = {f"energy outside the {SUPPORT_SIZE} strongest bins (%)": interval(100 * leaked)}
    for name, scores in results.items():
        measured[f"{name} NMSE (dB)"] = interval_db(scores.nmse)
        measured[f"{name} MRT rate (bit/s/Hz)"] = interval(scores.mrt_rate)
    return measured


def _off_grid_models() -> dict[str, Tracker]:
    return {name: load_method(name, off_grid=True) for name in METHODS}
