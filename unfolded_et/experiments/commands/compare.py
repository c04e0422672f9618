"""`compare`: run models on the same pilots and report."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from unfolded_et.atomic import check_writable
from unfolded_et.baselines.wiener import Wiener
from unfolded_et.channels.sounding import Sounding
from unfolded_et.experiments.reports.console import progress
from unfolded_et.experiments.reports.report import print_summary, write_report
from unfolded_et.experiments.scoring import CPU, score_all
from unfolded_et.experiments.source import Source
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import load
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require, shipped_models, write_yaml
from unfolded_et.tracking.tracker import Tracker

OFF_GRID = "-offgrid"
# Beyond these sizes, a trajectory takes these models minutes.
LARGE_GRID, WIDE_GRID = 1024, 8192  # bins
MOST_SCATTERED_PILOTS = 128  # per epoch, for `wiener`, where antennas hear different tones


class Lineup(NamedTuple):
    trackers: dict[str, Tracker]
    settings: dict[str, str]  # which variant each label stands for


def with_suited_paper_mode(models: Sequence[str], off_grid: bool) -> list[str]:
    """For a standing list of models, where `paper` means whichever of its presets suits the channels."""
    return [model + OFF_GRID if off_grid and model == "paper" else model for model in models]


def default_models(grid: Grid, sounding: Sounding) -> tuple[list[str], list[str]]:
    """The models to run, and those that are left out as too slow."""
    bins, rows = math.prod(grid), sounding.rows(grid)
    same_tones = sounding.kind == "srs" or sounding.through_beams
    quick = {"learned": True, "paper": bins <= WIDE_GRID}
    if sounding.kind != "gaussian":
        even_comb = sounding.kind == "comb" and bins % rows == 0 and rows % grid[0] == 0
        quick |= {"interpolate": True, "denoise": True}
        quick["wiener"] = same_tones or even_comb or rows <= MOST_SCATTERED_PILOTS
    quick |= dict.fromkeys(("sbl", "kalman", "kf-cs"), bins <= LARGE_GRID)
    if not same_tones and LARGE_GRID < bins <= WIDE_GRID:
        quick["static-fista"] = True
    return [name for name in quick if quick[name]], [name for name in quick if not quick[name]]


def line_up(models: Sequence[str], off_grid: bool) -> Lineup:
    """Load `models`. A shipped baseline takes the settings that suit the channels; `paper` is always itself."""
    known, lineup = shipped_models(), Lineup({}, {})
    models = [model.lower() if model in known else model for model in models]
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
    ahead: int = 0,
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
        notes.append("Gaussian pilots are slow on a grid this large; --pilot-kind srs, comb or random is far faster.")
    if source.sounding.through_beams and source.truth.array is None:
        notes.append("With no --array, the codebook is the DFT of one row of antennas; give a panel's shape.")
    if models is None:
        defaults, slow = default_models(source.truth.grid, source.sounding)
        models = with_suited_paper_mode(defaults, off_grid)
        if slow:
            notes.append(
                f"Left out as slow on a grid this large: {', '.join(slow)}; name them in --models to run them."
            )
    require(len(models) > 0, "--models is empty; give names such as learned,paper")
    require(lag >= 0, f"--lag is {lag}; give 0 or more")
    furthest = len(source.scored_epochs) - 1
    require(0 <= ahead <= furthest, f"--ahead is {ahead}; the scored epochs allow 0 to {furthest}")
    check_writable(out / "summary.csv")
    trackers, settings = line_up(models, off_grid)
    if any(isinstance(tracker, Wiener) and tracker.settings.site is None for tracker in trackers.values()):
        notes.append("wiener assumes uniform delays and Dopplers; `unfolded-et tune --model wiener` fits it to a site.")
    print("\n".join(notes), flush=True)
    with progress("Tracking", len(trackers) * len(source.truth.x)) as advance:
        options = {"lag": lag, "ahead": ahead, "known_noise": known_noise}
        results = score_all(
            trackers,
            source.truth,
            source.sounding,
            source.seed,
            radio=source.radio,
            lag=lag,
            ahead=ahead,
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
