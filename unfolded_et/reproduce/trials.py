"""Independent single updates: drawing them, and running and tuning a method on them."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import Interval, interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.reports.sweep import Sweep
from unfolded_et.evaluation.search import pattern_search
from unfolded_et.reproduce.methods import free_ranges, load_method
from unfolded_et.reproduce.plan import Plan
from unfolded_et.settings import as_mapping
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.tracker import Tracker

# With no gate and no second epoch, no other setting has any effect.
ACTING = ("recovery.", "update.", "prior.confidence_share", "prior.weight_floor")

# Linear NMSE [B] by method, at each point of a sweep.
Errors = dict[float, dict[str, Tensor]]


class Trials(NamedTuple):
    x: Tensor  # [B, N] the channel
    before: Tensor  # [B, N] the channel before it changed; for oracles only
    stored: Tensor  # [B, N] what the receiver holds of `before`
    pilots: Observation  # [B, 1, ...]


def one_epoch(plan: Plan, **changes: Any) -> SparseScenario:
    """The tracking protocol cut to one ordinary epoch."""
    changing = plan.sizes.single_update.changing_paths
    return replace(plan.scenario, epochs=1, swap_epochs=(), blockage_epochs=(), changing_paths=changing, **changes)


def draw_trials(plan: Plan, scenario: SparseScenario, pilot_ratio: float, tuning: bool = False) -> Trials:
    sizes = plan.sizes.single_update
    count, seed = (sizes.tuning_trials, plan.protocol.tuning_seed) if tuning else (sizes.trials, plan.seed)
    truth, exact = scenario.draw(count, seed), replace(scenario, start_error_db=-math.inf).draw(count, seed)
    assert truth.x0 is not None and exact.x0 is not None
    sounding = replace(plan.protocol.sounding, pilots=round(pilot_ratio * truth.x.shape[-1]))
    return Trials(truth.x[:, 0], exact.x0, truth.x0, truth.sounded(sounding, seed))


def errors(tracker: Tracker, trials: Trials) -> Tensor:
    """Linear NMSE [B]. A twin fits all pilots and accepts the update: these experiments have no gate."""
    with tracker.ungated() if isinstance(tracker, Twin) else nullcontext():
        return nmse(tracker(**trials.pilots._asdict(), x0=trials.stored).x_hat[:, 0], trials.x)


def tuned(method: str, trials: Trials, evaluations: int) -> tuple[Tracker, dict[str, Any]]:
    """The shipped model refitted to tuning `trials`, and the constants found."""
    tracker = load_method(method)
    ranges = {key: bounds for key, bounds in free_ranges(method, tracker).items() if key.startswith(ACTING)}
    if method == "stale" or not ranges:
        return tracker, {}
    found = pattern_search(tracker, ranges, evaluations, lambda candidate: interval_db(errors(candidate, trials)).mean)
    return found.tracker, found.values


def report_sweep(plan: Plan, experiment: str, sweep: Errors, axis: str, label: str, config: dict[str, Any]) -> None:
    """Write the curves, and the raw NMSE [point, trial] of each method."""
    raw = {name: torch.stack([point[name] for point in sweep.values()]) for name in next(iter(sweep.values()))}
    curves = {name: [interval_db(point[name]) for point in sweep.values()] for name in raw}
    Sweep(axis, label, list(sweep), curves).write(plan.out / experiment, "method")
    arrays = {f"{name}_nmse": values for name, values in raw.items()}
    plan.save(experiment, arrays | {axis: torch.tensor(list(sweep), dtype=torch.float64)}, config)


def sweep_pilot_ratio(
    plan: Plan,
    experiment: str,
    scenario: SparseScenario,
    methods: Sequence[str],
    limits: Callable[[Trials], dict[str, Tensor]],
) -> Errors:
    """Run and report `methods`, tuned anew at each ratio, beside the oracles and bounds that `limits` gives."""
    sizes = plan.sizes.single_update
    sweep: Errors = {}
    constants = {}
    for ratio in sizes.pilot_ratios:
        tuning, trials = draw_trials(plan, scenario, ratio, tuning=True), draw_trials(plan, scenario, ratio)
        fitted = {name: tuned(name, tuning, sizes.evaluations) for name in methods}
        sweep[ratio] = {name: errors(tracker, trials) for name, (tracker, _) in fitted.items()} | limits(trials)
        constants[ratio] = {name: values for name, (_, values) in fitted.items()}
    config = {"sparse": as_mapping(scenario), "tuned": constants}
    report_sweep(plan, experiment, sweep, "pilot_ratio", "pilots per bin", config)
    return sweep


def quoted(sweep: Errors, pilot_ratio: float) -> dict[str, Interval]:
    return {quantity(name, pilot_ratio): interval_db(values) for name, values in sweep[pilot_ratio].items()}


def quantity(method: str, pilot_ratio: float) -> str:
    return f"{method} NMSE at {pilot_ratio:.0%} pilots (dB)"
