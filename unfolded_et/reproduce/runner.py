"""Run the chosen experiments, and set their results beside the paper's."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from unfolded_et.analysis.metrics import Interval
from unfolded_et.atomic import check_writable
from unfolded_et.evaluation.reports.console import plus_minus, print_table, write_csv
from unfolded_et.reproduce.methods import OURS
from unfolded_et.reproduce.physical import on_physical_channels, open_channels
from unfolded_et.reproduce.plan import Measured, Plan, read_plan
from unfolded_et.reproduce.runtime import time_solvers
from unfolded_et.reproduce.single_update import against_bounds, against_pilot_ratio, against_state_accuracy
from unfolded_et.reproduce.study import Study
from unfolded_et.reproduce.tracking import gate, smooth, track
from unfolded_et.settings import as_mapping, require, write_yaml

ON_TRACKING_PROTOCOL = ("tracking", "gate", "smoothing")
CHOSEN_SIZES = (
    "The simulator's sizes that the paper leaves unstated were chosen to give its figures, so agreement on the "
    "tracking protocol is no independent check; docs/reproduction.md says why."
)


@torch.no_grad()
def reproduce(
    name: str,
    out: Path,
    *,
    quick: bool = False,
    seed: int | None = None,
    data: Path | None = None,
    tune_data: Path | None = None,
    axes: str | None = None,
    variable: str | None = None,
) -> None:
    """Fill `out` with summary.csv and a folder for the experiment `name`, or for each if it is "all"."""
    plan = read_plan(out, quick, seed)
    study = Study(plan)
    experiments: dict[str, Callable[[], Measured]] = {
        "pilot-ratio": lambda: against_pilot_ratio(plan),
        "state-accuracy": lambda: against_state_accuracy(plan),
        "bound": lambda: against_bounds(plan),
        "tracking": lambda: track(study),
        "gate": lambda: gate(study),
        "smoothing": lambda: smooth(study),
        "runtime": lambda: time_solvers(study),
        "physical": lambda: on_physical_channels(plan, channels),
    }
    chosen = list(experiments) if name == "all" else [name]
    require(data is not None or tune_data is None, "--tune-data is given without --data; name the test channels too")
    require(data is None or "physical" in chosen, f"'{name}' reads no channel file; use --data with physical or all")
    for path in (out / "summary.csv", *(out / experiment / "raw.npz" for experiment in chosen)):
        check_writable(path)
    channels = None if data is None else open_channels(plan, data, tune_data, axes, variable)

    rows: list[dict[str, Any]] = []
    for experiment in chosen:
        print(f"Running {experiment}")
        start, measured = time.perf_counter(), experiments[experiment]()
        new = _summary_rows(plan, experiment, measured)
        if measured:
            _print_rows(new)
            print(f"{time.perf_counter() - start:.0f} s\n")
        rows += new
    write_csv(out / "summary.csv", rows)
    run = {"experiments": chosen, "quick": quick, "seed": plan.seed}
    write_yaml(out / "config.yaml", {**run, "sizes": as_mapping(plan.sizes), "protocol": as_mapping(plan.protocol)})
    if any(experiment in ON_TRACKING_PROTOCOL for experiment in chosen):
        print(CHOSEN_SIZES)
    if quick:
        print("--quick used small sizes and hardly any tuning, so expect figures to differ from the paper's.")
    print(f"Figures and raw results are in {out}; summary.csv there has these rows and more.")


def _summary_rows(plan: Plan, experiment: str, measured: Measured) -> list[dict[str, Any]]:
    """One row for each quantity that either side has; NaN stands for an empty cell."""
    rows, paper, fitted = [], plan.paper[experiment], plan.fitted.get(experiment, {})
    for quantity in {**measured, **paper}:
        value = measured.get(quantity, math.nan)
        mean, ci95 = value if isinstance(value, Interval) else (value, math.nan)
        numbers = {"paper": paper.get(quantity, math.nan), "measured": mean, "ci95": ci95}
        note = fitted.get(quantity, "our version" if OURS in quantity else "")
        rows.append({"experiment": experiment, "quantity": quantity, **numbers, "note": note})
    return rows


def _print_rows(rows: list[dict[str, Any]]) -> None:
    """Those with a number in the paper, each above our version of it; all of them where the paper has none."""
    quoted = [row["quantity"] for row in rows if not math.isnan(row["paper"])]
    shown = [row for quantity in quoted for row in rows if row["quantity"].replace(OURS, "") == quantity] or rows
    has_notes = any(row["note"] for row in shown)
    print_table([_printed(row) | ({"note": row["note"]} if has_notes else {}) for row in shown])


def _printed(row: dict[str, Any]) -> dict[str, str]:
    digits = 0 if isinstance(row["measured"], int) else 2 if row["quantity"].endswith("(dB)") else 3
    paper, measured = Interval(row["paper"], math.nan), Interval(row["measured"], row["ci95"])
    return {"quantity": row["quantity"], "paper": plus_minus(paper, digits), "measured": plus_minus(measured, digits)}
