"""Curves of NMSE over one setting, in a terminal and as a paper takes them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from unfolded_et.analysis.metrics import Interval
from unfolded_et.atomic import replacing
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.comparison import write_runs
from unfolded_et.evaluation.reports.console import plus_minus, table_text, write_csv

LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", **{sign: "\\" + sign for sign in "&%$#_{}"}}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """It prints as the table. Read `values`, `curves` and `figure`."""

    flag: str
    label: str  # of the axis
    values: Sequence[Any]
    curves: dict[str, list[Interval]]  # by model: each value's NMSE in dB, and half of its 95% interval

    @cached_property
    def figure(self) -> plots.Figure:
        return plots.with_intervals(self.values, self.curves, self.label, "NMSE (dB)")

    @property
    def _headings(self) -> list[str]:
        return [f"{value:.12g}" if isinstance(value, float) else str(value) for value in self.values]

    def __repr__(self) -> str:
        rows = [
            {self.label: name, **dict(zip(self._headings, map(plus_minus, curve), strict=True))}
            for name, curve in self.curves.items()
        ]
        return f"{table_text(rows)}\nNMSE in dB; ± is the 95% interval over trajectories."

    def latex(self) -> str:
        """A tabular that needs no package."""

        def text(value: object) -> str:
            return re.sub(".", lambda sign: LATEX.get(sign[0], sign[0]), str(value))

        def cell(value: Interval) -> str:
            return "$" + plus_minus(value, 1).replace("±", r"\pm ") + "$"

        top = " & ".join(map(text, (self.label, *self._headings)))
        rows = [" & ".join([text(name), *map(cell, curve)]) + r" \\" for name, curve in self.curves.items()]
        opening = rf"\begin{{tabular}}{{l{'r' * len(self.values)}}}"
        return "\n".join([opening, r"\hline", top + r" \\", r"\hline", *rows, r"\hline", r"\end{tabular}", ""])

    def write(self, out: Path, name_column: str = "model") -> None:
        rows = [
            {name_column: name, self.flag: value, "nmse_db": point.mean, "ci95": point.ci95}
            for name, curve in self.curves.items()
            for value, point in zip(self.values, curve, strict=True)
        ]
        write_csv(out / "curves.csv", rows)
        for name in ("nmse.pdf", "nmse.png"):
            plots.save(self.figure, out / name)
        with replacing(out / "table.tex") as scratch:
            scratch.write_text(self.latex(), encoding="utf-8")
        write_runs(out, ".sweep", self.curves, self._log)

    def _log(self, name: str, writer: SummaryWriter) -> None:
        """TensorBoard's axis holds only whole numbers."""
        axis, steps = f"{self.flag}_by_place", list(range(len(self.values)))
        if all(isinstance(value, int | float) for value in self.values):
            scale = 1 if all(value == round(value) for value in self.values) else 1000
            axis, steps = self.flag + "_in_thousandths" * (scale > 1), [round(scale * value) for value in self.values]
        for step, point in sorted(zip(steps, self.curves[name], strict=True)):
            writer.add_scalar(f"nmse_db/{axis}", point.mean, step)
