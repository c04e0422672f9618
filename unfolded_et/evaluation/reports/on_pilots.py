"""The report of a comparison on recorded pilots, with no true channel."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import decibels, interval
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.comparison import Comparison, add_curve
from unfolded_et.evaluation.reports.spread import median_and_worst_link, ruling_epoch
from unfolded_et.evaluation.scoring.withheld import PilotScores
from unfolded_et.evaluation.scoring.withholding import NOTABLE_GAP, Withholding

LEAST_SAMPLES = 4  # for an interval; fewer trajectories are cut into stretches of epochs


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


def on_pilots(
    results: Mapping[str, PilotScores], recording: Recording, plan: Withholding, settings: Mapping[str, str]
) -> Comparison:
    summary, has_gaps = _summary(results, settings), plan.never_sounded > NOTABLE_GAP
    ruled = [line for name in summary for line in ruling_epoch(f"{name}, noise included", results[name].miss)]
    lines = {name: decibels(scores.miss.nanmean(0)) for name, scores in results.items()}
    epochs = range(1, recording.pilots.y.shape[1] + 1)
    return Comparison(
        summary,
        {name: {"withheld_nmse": scores.nmse.nanmean(0)} for name, scores in results.items()},
        [_shown(name, row, has_gaps, place == 0) for place, (name, row) in enumerate(summary.items())],
        [*ruled, *_legend(summary, len(recording), has_gaps), *limits(recording, plan)],
        lambda: {"nmse": plots.curves(epochs, lines, "epoch", "miss on withheld pilots, with their noise (dB)")},
        lambda name, writer: add_curve(writer, "withheld/miss_db", lines[name]),
    )


def _samples(values: Tensor) -> Tensor:
    """[B,T] as one mean for each trajectory, or for each stretch of a few."""
    values = values[:, ~values.isnan().all(0)]
    return torch.cat([part.nanmean(1) for part in values.tensor_split(math.ceil(LEAST_SAMPLES / len(values)), 1)])


def _summary(results: Mapping[str, PilotScores], settings: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Best model first. All met the same pilots, so the ratios of their misses are known better than the scores."""
    means = {name: interval(scores.nmse).mean for name, scores in results.items()}
    ranked = sorted(results, key=lambda name: (math.isnan(means[name]), means[name]))
    behind = {
        name: interval(decibels(_samples(results[name].miss) / _samples(results[ranked[0]].miss))) for name in ranked
    }
    return {
        name: {
            "settings": settings[name],
            "withheld_nmse": means[name],
            "withheld_nmse_ci95": interval(_samples(results[name].nmse)).ci95,
            "behind_best_db": behind[name].mean,
            "behind_best_db_ci95": behind[name].ci95,
            "claimed_nmse": interval(results[name].claimed).mean,
            "claimed_overall_nmse": interval(results[name].claimed_overall).mean,
            **dict(zip(("median_nmse", "worst_link_nmse"), median_and_worst_link(results[name].nmse), strict=True)),
        }
        for name in ranked
    }


def _shown(name: str, row: dict[str, Any], has_gaps: bool, is_first: bool) -> dict[str, str]:
    mean, width = row["withheld_nmse"], row["withheld_nmse_ci95"]
    verdict = "worse" if row["behind_best_db"] > row["behind_best_db_ci95"] else "not told apart"
    return {
        "model": name,
        "settings": row["settings"],
        "withheld NMSE dB": in_db(mean),
        "95% interval": "-" if math.isnan(width) else f"{in_db(mean - width)} to {in_db(mean + width)}",
        "median": in_db(row["median_nmse"]),
        "worst link": in_db(row["worst_link_nmse"]),
        "predicted dB": in_db(row["claimed_nmse"]),
        **({"predicted overall dB": in_db(row["claimed_overall_nmse"])} if has_gaps else {}),
        "against the first": "-" if is_first else verdict,
    }


def _legend(summary: dict[str, dict[str, Any]], trajectories: int, has_gaps: bool) -> list[str]:
    over = "trajectories" if trajectories >= LEAST_SAMPLES else "stretches of epochs, which say nothing of other links"
    notes = [f"Intervals are over {over}. predicted is the model's own variance on the same pilots."]
    if has_gaps:
        notes += ["predicted overall includes what is never sounded; distrust a model where it is far above its score."]
    lowest = [(row["median_nmse"], row["withheld_nmse"] - row["withheld_nmse_ci95"]) for row in summary.values()]
    if any(row["withheld_nmse"] <= 0 for row in summary.values()) or any(v <= 0 for pair in lowest for v in pair):
        notes += [
            "-inf is zero or less: too small for these pilots to measure, or noise_var is too high. The order holds."
        ]
    return notes
