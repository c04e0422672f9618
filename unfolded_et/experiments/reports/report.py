"""Tables, plots and TensorBoard runs of a comparison."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.analysis.metrics import Interval, decibels, interval, interval_db
from unfolded_et.experiments.reports import plots
from unfolded_et.experiments.reports.console import plus_minus, print_table, write_csv
from unfolded_et.experiments.reports.spectra_plot import learned_spectra
from unfolded_et.experiments.scoring.truth import PREDICTION_METRICS, Scores
from unfolded_et.experiments.source import Source
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import energy
from unfolded_et.tracking.state import DECISION_NAMES

# Marks the event files that a later comparison in the same folder may replace.
EVENT_SUFFIX = ".compare"
IMAGE_EPOCHS = 5
HEADINGS = {
    "nmse_db": "NMSE dB",
    "claimed_nmse_db": "claimed dB",
    "beam_gain_db": "beam gain dB",
    "smooth_nmse_db": "smooth dB",
    "blockage_nmse_db": "blockage dB",
    "lagged_nmse_db": "lagged dB",
    "ahead_nmse_db": "ahead dB",
    "ahead_claimed_nmse_db": "its claim",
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
    return values | {name: interval(scores.decision[:, scored] == code) for code, name in enumerate(DECISION_NAMES)}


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
    return values | {name: (scores.decision == code).float().mean(0) for code, name in enumerate(DECISION_NAMES)}


def labels(name: str, scores: Scores, settings: Mapping[str, str]) -> dict[str, str]:
    """The columns that say what ran."""
    beams = {"beams": "chosen" if scores.chose else "swept"} if scores.sounded.numel() else {}
    return {"model": name, "settings": settings[name], **beams}


def milliseconds(scores: Scores) -> float:
    return 1e3 * float(scores.seconds.mean())


def print_summary(results: Mapping[str, Scores], source: Source, settings: Mapping[str, str]) -> None:
    hidden = {"mrt_rate", "ahead_mrt_rate"} if source.scenario else {"f1", "rate", "ahead_rate"}
    if all(scores.lagged_nmse.isnan().all() for scores in results.values()):
        hidden.add("lagged_nmse_db")
    rows = []
    for name, scores in results.items():
        values = summary(scores, source)
        shown = {HEADINGS[key]: plus_minus(values[key]) for key in HEADINGS if key in values.keys() - hidden}
        gate = "/".join(f"{100 * values[decision].mean:.0f}" for decision in DECISION_NAMES)
        rows.append({**labels(name, scores, settings), **shown, "U/R/H %": gate, "ms": f"{milliseconds(scores):.2f}"})
    print_table(rows)
    print("± is the 95% interval over trajectories. Rates are in bit/s/Hz. U/R/H: update, refresh, hold.")
    print("claimed is the NMSE by the model's own variance. ms is the time per epoch and trajectory, run as a batch.")
    if source.sounding.through_beams:
        print("beam gain is the power through the codebook beam that the estimate picks for data, over the best one's.")
    if source.sounding.kind == "chosen-beams" and not all(scores.chose for scores in results.values()):
        print("A model that cannot choose its beams got the sweep.")
    if ahead := next(iter(results.values())).ahead.shape[2]:
        print(f"ahead is the prediction at a horizon of {ahead}; per_horizon.csv has the shorter ones.")


def write_per_epoch(path: Path, results: Mapping[str, Scores]) -> None:
    rows: list[dict[str, Any]] = []
    for name, scores in results.items():
        columns = {key: values.tolist() for key, values in per_epoch(scores).items()}
        for t in range(scores.nmse.shape[1]):
            rows.append({"model": name, "epoch": t + 1, **{key: values[t] for key, values in columns.items()}})
    write_csv(path, rows)


def plot_per_epoch(path: Path, results: Mapping[str, Scores], source: Source, key: str, label: str) -> None:
    lines = {name + ", chosen beams" * scores.chose: per_epoch(scores)[key] for name, scores in results.items()}
    events = source.scenario.event_epochs if source.scenario else []
    plots.save(plots.curves(range(1, source.truth.x.shape[1] + 1), lines, "epoch", label, events), path)


def write_report(out: Path, results: Mapping[str, Scores], source: Source, settings: Mapping[str, str]) -> None:
    rows = []
    for name, scores in results.items():
        row: dict[str, Any] = labels(name, scores, settings)
        for key, value in summary(scores, source).items():
            row |= {key: value.mean, f"{key}_ci95": value.ci95}
        rows.append(row | {"ms_per_epoch": milliseconds(scores)})
    write_csv(out / "summary.csv", rows)
    write_per_epoch(out / "per_epoch.csv", results)
    plot_per_epoch(out / "nmse.png", results, source, "nmse_db", "NMSE (dB)")
    rate = ("rate", "effective rate") if source.scenario else ("mrt_rate", "effective MRT rate")
    plot_per_epoch(out / "rate.png", results, source, rate[0], f"{rate[1]} (bit/s/Hz)")
    _write_horizons(out, results, source, rate)
    _plot_beams(out / "beams.png", results, source)
    _plot_spectra(out / "spectra.png", results, source)
    received = source.truth.part(slice(1)).received(source.radio, source.seed).x[0]
    last = {"truth": received[-1], **{name: scores.example[-1] for name, scores in results.items()}}
    plots.save(plots.angle_delay_images(last, source.truth.grid), out / "angle_delay.png")
    clear_events(out)
    for name, scores in results.items():
        _write_events(out, name, scores, source, received)


def clear_events(out: Path) -> None:
    for earlier in out.glob(f"tensorboard/*/events.out.tfevents.*{EVENT_SUFFIX}"):
        earlier.unlink()


def run_writer(out: Path, name: str) -> SummaryWriter:
    return SummaryWriter(str(out / "tensorboard" / name), filename_suffix=EVENT_SUFFIX, max_queue=10_000)


def add_curve(writer: SummaryWriter, tag: str, values: Tensor) -> None:
    """`values` [T] against the epoch, counted from one."""
    for t in values.isfinite().nonzero()[:, 0].tolist():
        writer.add_scalar(tag, float(values[t]), t + 1)


def _write_horizons(out: Path, results: Mapping[str, Scores], source: Source, rate: tuple[str, str]) -> None:
    table, picture = out / "per_horizon.csv", out / "ahead.png"
    horizons = range(next(iter(results.values())).ahead.shape[2] + 1)
    if len(horizons) == 1:
        for earlier in (table, picture):
            earlier.unlink(missing_ok=True)
        return
    means = {
        name: {key: [value.mean for value in column] for key, column in per_horizon(scores, source).items()}
        for name, scores in results.items()
    }
    rows = [{"model": n, "ahead": k, **{key: v[k] for key, v in means[n].items()}} for n in means for k in horizons]
    write_csv(table, rows)
    lines = {name: (mean["nmse_db"], mean["claimed_nmse_db"], mean[rate[0]]) for name, mean in means.items()}
    plots.save(plots.against_horizon(lines, f"{rate[1]} (bit/s/Hz)"), picture)


def _plot_beams(path: Path, results: Mapping[str, Scores], source: Source) -> None:
    if not source.sounding.through_beams:
        path.unlink(missing_ok=True)
        return
    truth = source.truth
    strength = energy(dft_codebook(truth.array or truth.grid[:1], truth.x) @ to_channel(truth.x[0], truth.grid))
    sounded = {f"chosen by {name}" if scores.chose else "swept": scores.sounded for name, scores in results.items()}
    plots.save(plots.sounded_beams(sounded, strength), path)


def _plot_spectra(path: Path, results: Mapping[str, Scores], source: Source) -> None:
    """Of the first model that has learned any."""
    for name, scores in results.items():
        if scores.spectra is not None:
            channel = to_channel(source.truth.x[0], source.truth.grid)
            return plots.save(learned_spectra(scores.spectra, channel, f"{name} on the first trajectory"), path)
    return path.unlink(missing_ok=True)


def _write_events(out: Path, name: str, scores: Scores, source: Source, received: Tensor) -> None:
    """Every model uses the same tags, so that TensorBoard overlays them. `received` [T,N] is the example's truth."""
    epochs = scores.nmse.shape[1]
    with run_writer(out, name) as writer:
        for key, values in per_epoch(scores).items():
            add_curve(writer, f"gate/{key}" if key in DECISION_NAMES else f"accuracy/{key}", values)
        for key, column in per_horizon(scores, source).items() if scores.ahead.shape[2] else ():
            for horizon, value in enumerate(column):
                writer.add_scalar(f"ahead/{key}", value.mean, horizon)
        for t in sorted({round(k * (epochs - 1) / (IMAGE_EPOCHS - 1)) for k in range(IMAGE_EPOCHS)}):
            pair = {"truth": received[t], name: scores.example[t]}
            writer.add_figure("angle_delay", plots.angle_delay_images(pair, source.truth.grid), t + 1, close=False)
