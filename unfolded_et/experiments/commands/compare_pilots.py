"""`compare` on a pilot file: rank models without the true channel."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import decibels, interval
from unfolded_et.atomic import check_writable
from unfolded_et.channels.sounding import Sounding
from unfolded_et.experiments.commands.compare import (
    MOST_SCATTERED_PILOTS,
    default_models,
    line_up,
    with_suited_paper_mode,
)
from unfolded_et.experiments.recording import Recording
from unfolded_et.experiments.reports import plots
from unfolded_et.experiments.reports.console import print_table, progress, write_csv
from unfolded_et.experiments.reports.report import add_curve, clear_events, run_writer
from unfolded_et.experiments.scoring import CPU
from unfolded_et.experiments.scoring.withheld import PilotScores, plan_for, score_recording
from unfolded_et.experiments.scoring.withholding import Withholding
from unfolded_et.models.kinds import describe
from unfolded_et.settings import require, write_yaml

LEAST_SAMPLES = 4  # for an interval; fewer trajectories are cut into stretches of epochs
WIDE_COMB = 32  # tones
NOTABLE_GAP = 0.02  # the share of the channel that must go unsounded before it is mentioned


def in_db(ratio: float) -> str:
    """An error less the noise can come out at or below zero."""
    return "-" if math.isnan(ratio) else f"{10 * math.log10(ratio):.2f}" if ratio > 0 else "-inf"


def limits(recording: Recording, plan: Withholding) -> list[str]:
    """What the score on these pilots holds, and what it cannot see."""
    noise = "less the file's noise_var"
    if recording.pilots.noise_var is None:
        noise = "with their noise, as the file has no noise_var; so gaps between models look smaller than they are"
    notes = [f"The score is the NMSE on pilots that were withheld from the model, {noise}."]
    if plan.shared_tones:
        notes.append(
            "Withheld tones are harder than heard ones, so it undersells models that lean on each epoch's own pilots, "
            "such as interpolate; most of all on few tones, or where the phase jumps."
        )
    if plan.never_sounded > NOTABLE_GAP:
        notes.append(
            f"It cannot see the {plan.never_sounded:.0%} of the channel that is never sounded. "
            "A model can score well here and be wrong there, as those on the DFT bins are on a fixed comb."
        )
    else:
        notes.append("It cannot see tones that are never sounded; these pilots reach nearly all of the grid.")
    if plan.cycle > 1:
        notes.append(
            f"The pilots come round every {plan.cycle} epochs, and the ageing in between cannot be seen. "
            "Wholly withheld epochs stand in for it, and in those a jump in phase or timing counts as error."
        )
    return notes


def compare_pilots(
    recording: Recording,
    models: Sequence[str] | None,
    out: Path,
    origin: dict[str, Any],
    *,
    off_grid: bool = True,
    score_from: int = 0,
    known_noise: bool = True,
    device: torch.device = CPU,
) -> None:
    """Print a table, best model first, and fill `out`. `origin` is what it takes to read the same pilots again."""
    plan = plan_for(recording, score_from)
    notes = [f"{recording}; no true channel is used"]
    if models is None:
        defaults, slow = _default_models(recording, plan)
        models = with_suited_paper_mode(defaults, off_grid)
        notes += [f"Left out as slow: {', '.join(slow)}; name them in --models to run them."] * bool(slow)
    require(len(models) > 0, "--models is empty; give names such as learned,paper")
    check_writable(out / "summary.csv")
    trackers, settings = line_up(models, off_grid)
    print("\n".join(notes), flush=True)
    with progress("Tracking", len(trackers) * len(recording)) as advance:
        results = score_recording(trackers, recording, plan, known_noise=known_noise, device=device, advance=advance)
    rows = _summary(results, settings)
    _print_summary(rows, len(recording), plan.never_sounded > NOTABLE_GAP)
    print("\n".join(limits(recording, plan)))
    _write_report(out, rows, results)
    described = {label: {"name": tracker.name, **describe(tracker)} for label, tracker in trackers.items()}
    options = {"trajectories": len(recording), "score_from": score_from, "known_noise": known_noise}
    write_yaml(out / "config.yaml", {**origin, **options, "device": str(device), "models": described})
    print(f"The plot, CSV, config and TensorBoard runs are in {out}.")


def _default_models(recording: Recording, plan: Withholding) -> tuple[list[str], list[str]]:
    pilots = recording.pilots
    alike = Sounding(kind="srs")
    if not plan.shared_tones:
        alike = Sounding(min(pilots.y.shape[-1], pilots.bins), kind="random" if pilots.phi is None else "gaussian")
    grid, rows = pilots.grid or (1, pilots.bins), pilots.y.shape[-1]
    quick, slow = default_models(grid, alike)
    # Withheld tones break the product form that makes wiener quick on a fixed comb or a sweep.
    is_wide = (
        rows > MOST_SCATTERED_PILOTS if pilots.beams is not None else plan.cycle == 1 and rows > WIDE_COMB * grid[0]
    )
    if is_wide and "wiener" in quick:
        return [name for name in quick if name != "wiener"], [*slow, "wiener"]
    return quick, slow


def _samples(values: Tensor) -> Tensor:
    """[B,T] as one mean for each trajectory, or for each stretch of a few."""
    values = values[:, ~values.isnan().all(0)]
    return torch.cat([part.nanmean(1) for part in values.tensor_split(math.ceil(LEAST_SAMPLES / len(values)), 1)])


def _summary(results: Mapping[str, PilotScores], settings: Mapping[str, str]) -> list[dict[str, Any]]:
    """Best model first. All met the same pilots, so the ratios of their misses are known better than the scores."""
    means = {name: interval(scores.nmse).mean for name, scores in results.items()}
    ranked = sorted(results, key=lambda name: (math.isnan(means[name]), means[name]))
    behind = {
        name: interval(decibels(_samples(results[name].miss) / _samples(results[ranked[0]].miss))) for name in ranked
    }
    return [
        {
            "model": name,
            "settings": settings[name],
            "withheld_nmse": means[name],
            "withheld_nmse_ci95": interval(_samples(results[name].nmse)).ci95,
            "behind_best_db": behind[name].mean,
            "behind_best_db_ci95": behind[name].ci95,
            "claimed_nmse": interval(results[name].claimed).mean,
            "claimed_overall_nmse": interval(results[name].claimed_overall).mean,
        }
        for name in ranked
    ]


def _print_summary(rows: list[dict[str, Any]], trajectories: int, has_gaps: bool) -> None:
    def shown(row: dict[str, Any]) -> dict[str, str]:
        mean, width = row["withheld_nmse"], row["withheld_nmse_ci95"]
        verdict = "worse" if row["behind_best_db"] > row["behind_best_db_ci95"] else "not told apart"
        return {
            "model": row["model"],
            "settings": row["settings"],
            "withheld NMSE dB": in_db(mean),
            "95% interval": "-" if math.isnan(width) else f"{in_db(mean - width)} to {in_db(mean + width)}",
            "claimed dB": in_db(row["claimed_nmse"]),
            **({"claimed overall dB": in_db(row["claimed_overall_nmse"])} if has_gaps else {}),
            "against the first": "-" if row is rows[0] else verdict,
        }

    print_table([shown(row) for row in rows])
    over = "trajectories" if trajectories >= LEAST_SAMPLES else "stretches of epochs, which say nothing of other links"
    print(f"Intervals are over {over}. claimed is the model's own variance on the same pilots.")
    if has_gaps:
        print("claimed overall includes what is never sounded; distrust a model where it is far above its score.")
    if any(row["withheld_nmse"] <= 0 or row["withheld_nmse"] <= row["withheld_nmse_ci95"] for row in rows):
        print("-inf is zero or less: too small for these pilots to measure, or noise_var is too high. The order holds.")


def _write_report(out: Path, rows: list[dict[str, Any]], results: Mapping[str, PilotScores]) -> None:
    write_csv(out / "summary.csv", rows)
    curves = {name: scores.nmse.nanmean(0) for name, scores in results.items()}
    per_epoch = [
        {"model": name, "epoch": t + 1, "withheld_nmse": value}
        for name, curve in curves.items()
        for t, value in enumerate(curve.tolist())
    ]
    write_csv(out / "per_epoch.csv", per_epoch)
    lines = {name: decibels(scores.miss.nanmean(0)) for name, scores in results.items()}
    epochs = range(1, len(per_epoch) // len(curves) + 1)
    plots.save(plots.curves(epochs, lines, "epoch", "miss on withheld pilots, with their noise (dB)"), out / "nmse.png")
    # What a comparison against the truth left here would pass for part of this one.
    for pattern in ("rate.png", "angle_delay.png", "ahead.png", "beams.png", "spectra.png", "per_horizon.csv"):
        (out / pattern).unlink(missing_ok=True)
    clear_events(out)
    for name, line in lines.items():
        with run_writer(out, name) as writer:
            add_curve(writer, "withheld/miss_db", line)
