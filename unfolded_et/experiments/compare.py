"""`compare`: run models on the same pilots and report."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from unfolded_et.atomic import check_writable
from unfolded_et.experiments.console import progress
from unfolded_et.experiments.report import print_summary, write_report
from unfolded_et.experiments.scoring import CPU, score_all
from unfolded_et.experiments.source import Source
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import load
from unfolded_et.settings import require, shipped_models, write_yaml
from unfolded_et.tracking.tracker import Tracker

OFF_GRID = "-offgrid"
DEFAULT_MODELS = ("learned", "paper", "sbl", "kalman", "kf-cs")
# The other three take N³ operations per epoch: minutes for each trajectory beyond this many bins.
LARGE_GRID, LARGE_GRID_MODELS = 1024, ("learned", "paper", "static-fista")


class Lineup(NamedTuple):
    trackers: dict[str, Tracker]
    settings: dict[str, str]  # which variant each label stands for


def with_suited_paper_mode(models: Sequence[str], off_grid: bool) -> list[str]:
    """For a standing list of models, where `paper` means whichever of its presets suits the channels."""
    return [model + OFF_GRID if off_grid and model == "paper" else model for model in models]


def line_up(models: Sequence[str], off_grid: bool) -> Lineup:
    """Load `models`. A shipped baseline takes the settings that suit the channels; `paper` is always itself."""
    known, lineup = shipped_models(), Lineup({}, {})
    for model in dict.fromkeys(models):
        has_both = model + OFF_GRID in known
        chosen = model + OFF_GRID if off_grid and has_both and model != "paper" else model
        # Every training run names its result model.pt, so its folder says more.
        path = Path(model).resolve()
        label = model if model in known else path.parent.name if path.name == "model.pt" else path.stem
        while label in lineup.trackers or (label in models and label != model):
            label += "+"
        lineup.trackers[label] = load(chosen)
        variant = "off-grid" if chosen.endswith(OFF_GRID) else "on-grid" if has_both else "-"
        lineup.settings[label] = variant if model in known else "file"
    return lineup


def compare(
    source: Source,
    models: Sequence[str] | None,
    out: Path,
    *,
    off_grid: bool | None = None,
    lag: int = 0,
    known_noise: bool = True,
    device: torch.device = CPU,
) -> None:
    """Print a table and fill `out`. By default only simulated sparse channels count as on the grid."""
    off_grid = source.scenario is None if off_grid is None else off_grid
    notes = [f"{source}{'' if known_noise else '; noise level estimated'}"]
    if source.origin.get("axes", "") is None:
        notes.append(
            "With no --axes, the array was read as trajectory,epoch,antenna,subcarrier; check the sizes above."
        )
    large = source.truth.x.shape[-1] > LARGE_GRID
    if large and source.sounding.kind == "gaussian":
        notes.append("Gaussian pilots are slow on a grid this large; --pilot-kind comb or random is far faster.")
    if models is None:
        defaults = LARGE_GRID_MODELS if large else DEFAULT_MODELS
        models = with_suited_paper_mode(defaults, off_grid)
        notes += ["sbl, kalman and kf-cs are slow on a grid this large; name them in --models to run them."] * large
    require(len(models) > 0, "--models is empty; give names such as learned,paper")
    require(lag >= 0, f"--lag is {lag}; give 0 or more")
    check_writable(out / "summary.csv")
    trackers, settings = line_up(models, off_grid)
    print("\n".join(notes), flush=True)
    with progress("Tracking", len(trackers) * len(source.truth.x)) as advance:
        options = {"lag": lag, "known_noise": known_noise}
        results = score_all(
            trackers,
            source.truth,
            source.sounding,
            source.seed,
            lag=lag,
            known_noise=known_noise,
            device=device,
            advance=advance,
        )
    print_summary(results, source, settings)
    if "channels" in source.origin and all(scores.nmse.nanmean() > 1 for scores in results.values()):
        print("Every model is worse than a zero estimate. Check --axes, and that the epochs follow each other in time.")
    write_report(out, results, source, settings)
    described = {label: {"name": tracker.name, **describe(tracker)} for label, tracker in trackers.items()}
    write_yaml(out / "config.yaml", {**source.resolved(), **options, "device": str(device), "models": described})
    print(f"Plots, CSV and config are in {out}. For the overlaid curves: tensorboard --logdir {out}")
