"""PNG figures. They are drawn without pyplot, so no display is needed."""

from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import figure as matplotlib_figure
from matplotlib import rc_context
from matplotlib.artist import Artist
from torch import Tensor

from unfolded_et.analysis.metrics import Interval, decibels
from unfolded_et.atomic import replacing
from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.tensors import positive, power

IMAGE_RANGE_DB = 30
NARROW_BAND = 32  # tones
LINE_STYLES = ("-", "--", ":")
MARKERS = "os^DvPX<>*"


class Figure(matplotlib_figure.Figure):
    """One that a notebook shows, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png")
        return image.getvalue()


def save(figure: matplotlib_figure.Figure, path: Path) -> None:
    with replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(scratch, dpi=130)


def _legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Given as labels, names with two dollar signs would be read as formulas, and those like `_mine` left out."""
    handles = [handle for handle, _ in entries]
    legend = figure.legend(handles, ["-"] * len(entries), loc="outside right upper", frameon=False)
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def curves(
    x: Any, lines: Mapping[str, Any], xlabel: str, ylabel: str, events: Sequence[int] = (), marker: str = ""
) -> Figure:
    """One line per name over a shared x, with a grey rule at each event."""
    figure = Figure((8, 4.2), layout="constrained")
    axes = figure.subplots()
    entries = [(axes.axvline(event, color="0.85", linewidth=3, zorder=0), "event") for event in events][:1]
    for position, (name, values) in enumerate(lines.items()):
        style = LINE_STYLES[position // 10 % len(LINE_STYLES)]
        (line,) = axes.plot(x, np.asarray(values), style, marker=marker or ("o" if len(x) == 1 else ""))
        entries.append((line, name))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    _legend(figure, entries)
    return figure


def with_intervals(x: Sequence[Any], lines: Mapping[str, Sequence[Interval]], xlabel: str, ylabel: str) -> Figure:
    """Each name has a marker and a dash of its own, so that the figure reads in greyscale."""
    figure = Figure((7, 3.8), layout="constrained")
    axes, entries = figure.subplots(), []
    are_numbers = all(isinstance(value, int | float) for value in x)
    places = np.asarray(x if are_numbers else range(len(x)), float)
    order = places.argsort()
    for position, (name, line) in enumerate(lines.items()):
        mean, width = np.asarray(line)[order].T
        style = MARKERS[position % len(MARKERS)] + LINE_STYLES[position % len(LINE_STYLES)]
        entries.append((axes.errorbar(places[order], mean, width, fmt=style, capsize=3, fillstyle="none")[0], name))
    if not are_numbers:
        axes.set_xticks(places, [str(value) for value in x], parse_math=False)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    _legend(figure, entries)
    return figure


def against_horizon(lines: Mapping[str, tuple[Any, Any, Any]], rate_label: str) -> Figure:
    """Each model's NMSE, claimed NMSE and rate, at horizons from 0."""
    figure = Figure((10, 4), layout="constrained")
    errors, rates = figure.subplots(1, 2, sharex=True)
    for error, claimed, rate in lines.values():
        (line,) = errors.plot(error, "o-", markersize=4)
        errors.plot(claimed, ":", color=line.get_color())
        rates.plot(rate, "o-", markersize=4, color=line.get_color())
    for axes, label in ((errors, "NMSE (dB); dotted: by its variance"), (rates, rate_label)):
        axes.set(xlabel="epochs ahead", ylabel=label)
        axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    _legend(figure, list(zip(rates.lines, lines, strict=True)))
    return figure


def angle_delay_images(channels: Mapping[str, Tensor], grid: Grid) -> Figure:
    """The power of channels [N] side by side, in dB below the peak of the first."""
    columns = min(len(channels), 5)
    rows = -(-len(channels) // columns)
    figure = Figure((1.2 + 2.1 * columns, 3.2 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    peak = positive(power(next(iter(channels.values()))).max())
    levels = {name: decibels(positive(power(x) / peak)).reshape(grid).numpy() for name, x in channels.items()}
    delays = _occupied_delays(np.stack(list(levels.values())))
    area: dict[str, Any] = {"extent": (delays[0] - 0.5, delays[-1] + 0.5, grid[0] - 0.5, -0.5), "aspect": "auto"}
    for panel, (name, level) in zip(panels, levels.items(), strict=False):
        image = panel.imshow(level[:, delays], vmin=-IMAGE_RANGE_DB, vmax=0, interpolation="nearest", **area)
        panel.set_title(name, parse_math=False)
        panel.set_xlabel("delay bin")
    for panel in panels[len(channels) :]:
        panel.set_axis_off()
    panels[0].set_ylabel("angle bin")
    panels[0].locator_params("y", integer=True)
    figure.colorbar(image, ax=panels, label="dB")
    return figure


def _occupied_delays(levels: np.ndarray) -> np.ndarray:
    """The delay bins that show anything in `levels` [..., K] dB. On a wide band the last ones count as negative."""
    count = levels.shape[-1]
    if count <= NARROW_BAND:
        return np.arange(count)
    delays = np.arange(count) - count // 8
    shown = delays[levels.reshape(-1, count).max(0)[delays] > -IMAGE_RANGE_DB]
    return np.arange(shown.min(initial=0), shown.max(initial=NARROW_BAND // 2) + 1)


def sounded_beams(sounded: Mapping[str, Tensor], strength: Tensor) -> Figure:
    """Each name's beams [T,R] as dots, over the true power [T,C] of every beam of the codebook."""
    (epochs, beams), level = strength.shape, decibels(positive(strength / positive(strength.max())))
    figure = Figure((1.5 + 4.2 * len(sounded), 4.8), layout="constrained")
    panels = figure.subplots(1, len(sounded), sharey=True, squeeze=False).ravel()
    area = {"extent": (0.5, epochs + 0.5, -0.5, beams - 0.5), "origin": "lower", "aspect": "auto"}
    for panel, (name, rows) in zip(panels, sounded.items(), strict=True):
        image = panel.imshow(level.T.numpy(), "Blues", vmin=-IMAGE_RANGE_DB, vmax=0, interpolation="nearest", **area)
        panel.plot(range(1, epochs + 1), rows.numpy(), "o", color="tab:orange", markersize=3)
        panel.set_title(name, parse_math=False)
        panel.set_xlabel("epoch")
        panel.locator_params(integer=True)
    panels[0].set_ylabel("codebook beam; dots: sounded")
    figure.colorbar(image, ax=panels, label="true power (dB)")
    return figure


def layer_schedules(names: Sequence[str], analytic: Tensor, learned: Tensor) -> Figure:
    """A solver's per-layer values [name, layer] against the analytic ones."""
    figure = Figure((8, 5), layout="constrained")
    layers = range(1, learned.shape[1] + 1)
    for position, (name, fixed, found) in enumerate(zip(names, analytic, learned, strict=True), 1):
        axes = figure.add_subplot(2, 3, position)
        axes.plot(layers, fixed.numpy(), "--", color="0.4", label="analytic")
        axes.plot(layers, found.numpy(), "o-", markersize=3, label="learned")
        axes.set(title=name, xlabel="layer")
        axes.locator_params("x", integer=True)
        if 0 < 20 * min(found.min(), fixed.min()) < max(found.max(), fixed.max()):
            axes.set_yscale("log")
    figure.legend(*axes.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.85, 0.25), frameon=False)
    return figure
