"""All methods on channels from a file, which lie off the grid."""

from functools import partial
from pathlib import Path

import torch

from unfolded_et.analysis.metrics import SUPPORT_SIZE, interval, interval_db, relative_to
from unfolded_et.evaluation.commands.tune import tune_on_channels
from unfolded_et.evaluation.scoring import score_all, sounded_chunks
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.models.kinds import describe
from unfolded_et.reproduce.methods import METHODS, free_ranges, has_off_grid_preset, load_method
from unfolded_et.reproduce.plan import Measured, Plan
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require
from unfolded_et.twin.tracker import Tracker

Channels = tuple[Source, Source | None]  # to test on, and to tune on first


def open_channels(plan: Plan, data: Path, tune_data: Path | None, axes: str | None, variable: str | None) -> Channels:
    """Read both files, and refuse now what could not be run later."""
    sizes, opened = plan.sizes.physical, partial(open_source, axes=axes, variable=variable)
    test, tuning = opened(data, trajectories=sizes.trajectories, seed=plan.seed), None
    if tune_data is not None:
        tuning = opened(tune_data, trajectories=sizes.tuning_trajectories, seed=plan.protocol.tuning_seed)
        shared = any(torch.equal(tuned, tested) for tuned in tuning.truth.x for tested in test.truth.x)
        require(not shared, f"{tune_data} and {data} share a trajectory; tune on other channels than you test on")
    for source in filter(None, (test, tuning)):
        next(sounded_chunks(source.truth.part(slice(1)), source.sounding, source.seed, _off_grid_models()))
    return test, tuning


def on_physical_channels(plan: Plan, channels: Channels | None) -> Measured:
    if channels is None:
        print("Skipped: it needs --data FILE. docs/results.md gives the QuaDRiGa settings that make one.")
        return {}
    (source, tuning), trackers = channels, _off_grid_models()
    print(source)
    if tuning is None:
        print("No --tune-data: using the shipped off-grid presets.")
    else:
        print(f"Tuning first, on {tuning}")
        for name in filter(has_off_grid_preset, METHODS):
            free = free_ranges(name, trackers[name])
            keys = [key for key in free if not key.startswith("smoother.")]  # unused here
            trackers[name] = tune_on_channels(tuning, trackers[name], plan.sizes.physical.evaluations, keys)[-1].tracker
    results = score_all(trackers, source.truth, source.sounding, source.seed)

    plan.plot("physical", results, source)
    models = {name: describe(tracker) for name, tracker in trackers.items()}
    config = source.resolved() | {"tuned_on": tuning and tuning.resolved(), "models": models}
    plan.save_scores("physical", results, config, "nmse", "mrt_rate", "decision")

    x = source.truth.x
    leaked = relative_to(power(x).sort(descending=True).values[..., SUPPORT_SIZE:].sum(-1), x)
    measured: Measured = {f"energy outside the {SUPPORT_SIZE} strongest bins (%)": interval(100 * leaked)}
    for name, scores in results.items():
        measured[f"{name} NMSE (dB)"] = interval_db(scores.nmse)
        measured[f"{name} MRT rate (bit/s/Hz)"] = interval(scores.mrt_rate)
    return measured


def _off_grid_models() -> dict[str, Tracker]:
    return {name: load_method(name, off_grid=True) for name in METHODS}
