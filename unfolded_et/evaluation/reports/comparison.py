"""The result of a comparison, in a terminal, in a notebook and in a folder."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.errors import InputError
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.console import table_text, write_csv
from unfolded_et.settings import write_yaml

# What one comparison leaves in a folder must not pass for part of the next.
OPTIONAL_FILES = ("rate.png", "angle_delay.png", "ahead.png", "beams.png", "spectra.png", "per_horizon.csv")
LONGEST_FOLDER = 60  # letters, each of up to four of a name's 255 bytes

Columns = dict[str, dict[str, Tensor]]  # by model and by metric


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """It prints as the table. Read `summary`, `curves`, `horizons` and `figures`."""

    summary: dict[str, dict[str, Any]]  # by model: the columns of summary.csv
    curves: Columns  # [T] each: those of per_epoch.csv
    table: list[dict[str, str]]
    notes: list[str]  # under the table
    draw: Callable[[], dict[str, plots.Figure]]
    log: Callable[[str, SummaryWriter], None]  # fills a model's TensorBoard run
    horizons: Columns = field(default_factory=dict)  # from horizon 0: those of per_horizon.csv
    heading: list[str] = field(default_factory=list)  # what was run
    config: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def figures(self) -> dict[str, plots.Figure]:
        """Matplotlib figures, under the names of their PNG files."""
        return self.draw()

    def findings(self) -> str:
        return "\n".join([table_text(self.table), *self.notes])

    def __repr__(self) -> str:
        return "\n".join([*self.heading, self.findings()])

    def _repr_html_(self) -> str:
        rows = [[f"<th>{escape(name)}</th>" for name in self.table[0]]]
        rows += [[f"<td>{escape(cell)}</td>" for cell in row.values()] for row in self.table]
        table = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
        above, below = ("<br>".join(map(escape, lines)) for lines in (self.heading, self.notes))
        return f"<p>{above}</p><table>{table}</table><p>{below}</p>"

    def write(self, out: Path) -> None:
        write_csv(out / "summary.csv", [{"model": name, **row} for name, row in self.summary.items()])
        for earlier in OPTIONAL_FILES:
            (out / earlier).unlink(missing_ok=True)
        write_columns(out / "per_epoch.csv", self.curves, "epoch", 1)
        if self.horizons:
            write_columns(out / "per_horizon.csv", self.horizons, "ahead", 0)
        for name, figure in self.figures.items():
            plots.save(figure, out / f"{name}.png")
        write_runs(out, ".compare", self.summary, self.log)
        write_yaml(out / "config.yaml", self.config)


def set_aside(out: Path) -> Path | None:
    """Move what `out` holds to the next free name beside it, such as compare-1, and return that."""
    if not out.is_dir() or not any(out.iterdir()):
        return None
    numbers = (path.name.removeprefix(f"{out.name}-") for path in out.parent.glob(f"{out.name}-*"))
    kept = out.with_name(f"{out.name}-{max(map(int, filter(str.isdecimal, numbers)), default=0) + 1}")
    try:
        return out.rename(kept)
    except OSError as error:
        raise InputError(f"cannot move {out} to {kept}: {error.strerror}; name a folder with --out") from error


def write_runs(out: Path, suffix: str, names: Iterable[str], log: Callable[[str, SummaryWriter], None]) -> None:
    """One TensorBoard run for each name. They replace the earlier event files with this `suffix`, and no others."""
    for earlier in out.glob(f"tensorboard/*/events.out.*{suffix}"):
        earlier.unlink()
    for name, folder in folder_names(names).items():
        with SummaryWriter(str(out / "tensorboard" / folder), filename_suffix=suffix, max_queue=10_000) as writer:
            log(name, writer)


def folder_names(names: Iterable[str]) -> dict[str, str]:
    """One for each name that any file system takes, and tells from the others in any letter case."""
    safe = {name: re.sub(r'[\x00-\x1f/\\:*?"<>|]|\.\.|[. ]$|^$', "_", name[:LONGEST_FOLDER]) for name in names}
    folders: dict[str, str] = {}
    for name in sorted(safe, key=lambda name: safe[name] != name):
        while safe[name].casefold() in map(str.casefold, folders.values()):
            safe[name] += "+"
        folders[name] = safe[name]
    return folders


def write_columns(path: Path, models: Mapping[str, Mapping[str, Tensor]], index: str, first: int) -> None:
    """One row for each model and value of the `index`, which counts from `first`."""
    rows = [
        {"model": name, index: number, **dict(zip(columns, values, strict=True))}
        for name, columns in models.items()
        for number, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True), first)
    ]
    write_csv(path, rows)


def add_curve(writer: SummaryWriter, tag: str, values: Tensor, first: int = 1) -> None:
    """`values` [T] against their place, counted from `first`."""
    for t in values.isfinite().nonzero()[:, 0].tolist():
        writer.add_scalar(tag, float(values[t]), t + first)
