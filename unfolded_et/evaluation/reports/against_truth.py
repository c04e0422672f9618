"""The report of a comparison against the true channel."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.analysis.metrics import Interval, decibels, interval, interval_db, paired_db
from unfolded_et.engines.spectral.plot import draw_spectra
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.comparison import Columns, Comparison, add_curve
from unfolded_et.evaluation.reports.console import plus_minus
from unfolded_et.evaluation.reports.spread import median_and_worst_link, ruling_epoch
from unfolded_et.evaluation.scoring.truth import NO_DECISION, PREDICTION_METRICS, Scores
from unfolded_et.evaluation.source import Source
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import energy, recorded_epochs
from unfolded_et.twin.state import DECISION_NAMES

IMAGE_EPOCHS = 5
HEADINGS = {
    "nmse_db": "NMSE dB",
    "paired_nmse_db": "vs first dB",
    "median_nmse_db": "median",
    "worst_link_nmse_db": "worst link",
    "claimed_nmse_db": "predicted dB",
    "beam_gain_db": "beam gain dB",
    "smooth_nmse_db": "smooth dB",
    "blockage_nmse_db": "blockage dB",
    "lagged_nmse_db": "lagged dB",
    "ahead_nmse_db": "ahead dB",
    "ahead_claimed_nmse_db": "its predicted dB",
    "f1": "F1",
    "rate": "rate",
    "mrt_rate": "MRT rate",
    "ahead_rate": "rate ahead",
    "ahead_mrt_rate": "rate ahead",
}


def summary(scores: Scores, source: Source) -> dict[str, Interval]:
    smooth, blockage = source.smooth_epochs(), source.blockage_epochs()
    scored = source.scored_epochs
    values = {"nmse_db": interval_db(scores.nmse[:, scored])}
    if smooth and smooth != scored:
        values["smooth_nmse_db"] = interval_db(scores.nmse[:, smooth])
    if blockage:
        values["blockage_nmse_db"] = interval_db(scores.nmse[:, blockage])
    values["lagged_nmse_db"] = interval_db(scores.lagged_nmse[:, scored])
    values["claimed_nmse_db"] = interval_db(scores.claimed_nmse[:, scored])
    values |= {name: interval(getattr(scores, name)[:, scored]) for name in ("f1", "rate", "mrt_rate")}
    if scores.beam_gain.numel():
        values["beam_gain_db"] = interval_db(scores.beam_gain[:, scored])
    if scores.ahead.shape[2]:
        values |= {f"ahead_{key}": column[-1] for key, column in per_horizon(scores, source).items()}
    return values | {name: interval(taken[:, scored]) for name, taken in decisions(scores).items()}


def decisions(scores: Scores) -> dict[str, Tensor]:
    """[B,T] each: one where it was taken, and NaN for a model that takes none, and after a recording's end."""
    ended = torch.arange(scores.nmse.shape[1]) >= recorded_epochs(~scores.nmse.isnan()[..., None])[:, None]
    taken = {name: (scores.decision == code).float() for code, name in enumerate(DECISION_NAMES)}
    return {name: each.masked_fill(ended | (scores.decision == NO_DECISION), math.nan) for name, each in taken.items()}


def per_horizon(scores: Scores, source: Source) -> dict[str, list[Interval]]:
    """From horizon 0, over the predictions made in scored epochs."""
    now = torch.stack([getattr(scores, name) for name in PREDICTION_METRICS], -1)
    horizons = torch.cat([now.unsqueeze(2), scores.ahead], 2)[:, source.scored_epochs]
    values = {}
    for name, metric in zip(PREDICTION_METRICS, horizons.unbind(-1), strict=True):
        key, mean = (f"{name}_db", interval_db) if name.endswith("nmse") else (name, interval)
        values[key] = [mean(horizon) for horizon in metric.unbind(-1)]
    return values


def per_epoch(scores: Scores) -> dict[str, Tensor]:
    """Means over trajectories, [T] each."""
    ratios = ["nmse", "lagged_nmse", "claimed_nmse"] + ["beam_gain"] * bool(scores.beam_gain.numel())
    values = {f"{name}_db": decibels(getattr(scores, name).nanmean(0)) for name in ratios}
    values |= {name: getattr(scores, name).nanmean(0) for name in ("f1", "rate", "mrt_rate")}
    return values | {name: taken.nanmean(0) for name, taken in decisions(scores).items()}


def against_truth(results: Mapping[str, Scores], source: Source, settings: Mapping[str, str]) -> Comparison:
    rows = {name: _row(scores, source, settings[name]) for name, scores in results.items()}
    first = next(iter(results.values())).nmse[:, source.scored_epochs]
    for name, scores in results.items() if len(results) > 1 else ():
        difference = paired_db(scores.nmse[:, source.scored_epochs], first)
        rows[name] |= {"paired_nmse_db": difference.mean, "paired_nmse_db_ci95": difference.ci95}
    horizons = {
        name: {
            key: torch.tensor([value.mean for value in column]) for key, column in per_horizon(scores, source).items()
        }
        for name, scores in results.items()
        if scores.ahead.shape[2]
    }
    return Comparison(
        rows,
        {name: per_epoch(scores) for name, scores in results.items()},
        _table(rows, source),
        _notes(results, source),
        partial(_figures, results, source, horizons),
        partial(_log, results, source, horizons),
        horizons,
    )


def _row(scores: Scores, source: Source, variant: str) -> dict[str, Any]:
    row: dict[str, Any] = {"settings": variant}
    if scores.sounded.numel():
        row["beams"] = "chosen" if scores.chose else "swept"
    for key, value in summary(scores, source).items():
        row |= {key: value.mean, f"{key}_ci95": value.ci95}
    median, worst = decibels(torch.tensor(median_and_worst_link(scores.nmse[:, source.scored_epochs]))).tolist()
    row["ms_per_epoch"] = 1e3 * float(scores.seconds.mean())
    return row | {"median_nmse_db": median, "worst_link_nmse_db": worst, "causal": scores.causal}


def _table(rows: Mapping[str, dict[str, Any]], source: Source) -> list[dict[str, str]]:
    hidden = {"mrt_rate", "ahead_mrt_rate"} if source.scenario else {"f1", "rate", "ahead_rate"}
    if all(math.isnan(row["lagged_nmse_db"]) for row in rows.values()):
        hidden.add("lagged_nmse_db")
    table = []
    for name, row in rows.items():
        shown: dict[str, str] = {
            "model": _marked(name, row["causal"]),
            **{key: row[key] for key in ("settings", "beams") if key in row},
        }
        for key in (key for key in HEADINGS if key in row.keys() - hidden):
            shown[HEADINGS[key]] = plus_minus(Interval(row[key], row.get(f"{key}_ci95", math.nan)))
        gate = "-" if math.isnan(row["update"]) else "/".join(f"{100 * row[taken]:.0f}" for taken in DECISION_NAMES)
        table.append(shown | {"U/R/H %": gate, "ms": f"{row['ms_per_epoch']:.2f}"})
    return table


def _marked(name: str, causal: bool) -> str:
    return name if causal else f"{name} (not causal)"


def _notes(results: Mapping[str, Scores], source: Source) -> list[str]:
    notes = []
    for name, scores in results.items():
        if not scores.causal:
            notes += [f"{name} is not causal: its estimates change with later pilots, which no tracker gets to see."]
        notes += ruling_epoch(name, scores.nmse[:, source.scored_epochs], source.score_from)
    if "channels" in source.origin and all(scores.nmse.nanmedian() > 1 for scores in results.values()):
        notes += [
            "Every model is worse than a zero estimate. Check --axes, and that the epochs follow each other in time."
        ]
    notes += [
        "± is the 95% interval over trajectories; the median is over all their epochs. Rates are in bit/s/Hz.",
        "predicted: the NMSE by the model's own variance. U/R/H: update, refresh, hold. ms: per epoch and trajectory.",
    ]
    notes += ["vs first: the NMSE less the first model's, with its interval over pairs of runs."] * (len(results) > 1)
    if source.sounding.through_beams:
        notes += [
            "beam gain is the power through the codebook beam that the estimate picks for data, over the best one's."
        ]
    if source.sounding.kind == "chosen-beams" and not all(scores.chose for scores in results.values()):
        notes += ["A model that cannot choose its beams got the sweep."]
    if ahead := next(iter(results.values())).ahead.shape[2]:
        notes += [f"ahead is the prediction at a horizon of {ahead}; per_horizon.csv has the shorter ones."]
    return notes


def per_epoch_figures(results: Mapping[str, Scores], source: Source) -> dict[str, plots.Figure]:
    """The NMSE and the rate."""
    curves = {_marked(name, s.causal) + ", chosen beams" * s.chose: per_epoch(s) for name, s in results.items()}
    errors = {name: curve["nmse_db"] for name, curve in curves.items()}
    for name, curve in zip(results, curves.values(), strict=True):
        if not curve["lagged_nmse_db"].isnan().all():
            errors.setdefault(f"{name}, smoothed", curve["lagged_nmse_db"])
    epochs, events = range(1, source.truth.x.shape[1] + 1), source.scenario.event_epochs if source.scenario else []
    rate, label = _rate(source)
    return {
        "nmse": plots.curves(epochs, errors, "epoch", "NMSE (dB)", events),
        "rate": plots.curves(epochs, {name: curve[rate] for name, curve in curves.items()}, "epoch", label, events),
    }


def _rate(source: Source) -> tuple[str, str]:
    """The one that suits these channels, and its label."""
    rate = "rate" if source.scenario else "mrt_rate"
    return rate, f"effective {HEADINGS[rate]} (bit/s/Hz)"


def _first_as_received(source: Source) -> Tensor:
    """[T,N]: the truth for the scores' `example`."""
    return source.truth.part(slice(1)).received(source.radio, source.seed).x[0]


def _beside_truth(truth: Tensor, estimates: dict[str, Tensor]) -> dict[str, Tensor]:
    return {"true channel" if "truth" in estimates else "truth": truth} | estimates


def _figures(results: Mapping[str, Scores], source: Source, horizons: Columns) -> dict[str, plots.Figure]:
    truth, (rate, rate_label) = source.truth, _rate(source)
    channel, t = to_channel(truth.x[0], truth.grid), int(recorded_epochs(truth.x[0])) - 1
    last = _beside_truth(_first_as_received(source)[t], {name: scores.example[t] for name, scores in results.items()})
    figures = per_epoch_figures(results, source) | {"angle_delay": plots.angle_delay_images(last, truth.grid)}
    if horizons:
        lines = {name: (mean["nmse_db"], mean["claimed_nmse_db"], mean[rate]) for name, mean in horizons.items()}
        figures["ahead"] = plots.against_horizon(lines, rate_label)
    if source.sounding.through_beams:
        strength = energy(dft_codebook(truth.array or truth.grid[:1], truth.x) @ channel)
        sounded = {f"chosen by {name}" if scores.chose else "swept": scores.sounded for name, scores in results.items()}
        figures["beams"] = plots.sounded_beams(sounded, strength)
    for name, scores in results.items():
        if scores.spectra is not None and "spectra" not in figures:
            figures["spectra"] = plots.Figure((9, 6.5), layout="constrained")
            figures["spectra"].suptitle(f"{name} on the first trajectory", parse_math=False)
            draw_spectra(figures["spectra"], scores.spectra, channel)
    return figures


def _log(results: Mapping[str, Scores], source: Source, horizons: Columns, name: str, writer: SummaryWriter) -> None:
    """Every model uses the same tags, so that TensorBoard overlays them."""
    scores, received = results[name], _first_as_received(source)[: recorded_epochs(source.truth.x[0])]
    for key, values in per_epoch(scores).items():
        add_curve(writer, f"gate/{key}" if key in DECISION_NAMES else f"accuracy/{key}", values)
    for key, values in horizons.get(name, {}).items():
        add_curve(writer, f"ahead/{key}", values, first=0)
    for t in sorted({round(k * (len(received) - 1) / (IMAGE_EPOCHS - 1)) for k in range(IMAGE_EPOCHS)}):
        pair = _beside_truth(received[t], {_marked(name, scores.causal): scores.example[t]})
        writer.add_figure("angle_delay", plots.angle_delay_images(pair, source.truth.grid), t + 1, close=False)
