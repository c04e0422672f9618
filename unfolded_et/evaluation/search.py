"""Search for the constants with which an analytic model errs least."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from unfolded_et.evaluation.reports.console import progress
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import with_changes
from unfolded_et.settings import flattened, read_yaml, require, shipped
from unfolded_et.twin.tracker import Tracker

FIRST_STEP, LAST_STEP = 3.0, 1.1  # as factors
LEAST_GAIN_DB = 0.005

Ranges = dict[str, tuple[float, float]]


class Tuned(NamedTuple):
    tracker: Tracker
    values: dict[str, Any]  # what was chosen for it
    before_db: float  # the error of the model that it started from
    after_db: float


def search_ranges(tracker: Tracker, keys: Sequence[str] | None = None) -> Ranges:
    """The shipped range of each setting that acts in this model, or of the given `keys`."""
    settings = flattened(describe(tracker))
    known = read_yaml(shipped("configs") / "tuning.yaml")
    ranges = {}
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        group = settings.get(f"{section}.solver", section or settings["kind"])
        if name in known.get(group, {}) and value is not None:
            ranges[key] = tuple(known[group][name])
    for key in keys or []:
        require(key in ranges, f"'{key}' cannot be tuned in {tracker.name}; use some of {', '.join(ranges)}")
    if keys is None:
        keys = [key for key in ranges if key not in known["fixed"].get(tracker.name, [])]
    return {key: ranges[key] for key in keys}


def pattern_search(tracker: Tracker, ranges: Ranges, evaluations: int, error_db: Callable[[Tracker], float]) -> Tuned:
    """Move one value at a time by a factor, for as long as that helps; then refine the factor.

    The gate's decisions and whole-number settings make the error a staircase, on which
    methods that fit a smooth model stall.
    """
    tried: dict[tuple[Any, ...], float] = {}

    def measured(values: dict[str, Any]) -> float:
        point = tuple(values.values())
        if point not in tried and len(tried) < evaluations:
            error = error_db(with_changes(tracker, values))
            tried[point] = math.inf if math.isnan(error) else error
            advance(1)
        return tried.get(point, math.inf)

    def moved(key: str, factor: float) -> dict[str, Any]:
        low, high = ranges[key]
        value = min(max(best[key] * factor, low), high)
        return {**best, key: round(value) if isinstance(start[key], int) else float(f"{value:.3g}")}

    start = flattened(describe(tracker))
    best, step = {key: start[key] for key in ranges}, FIRST_STEP
    with progress(f"Tuning {tracker.name}", evaluations) as advance:
        before = measured(best)
        while step >= LAST_STEP and len(tried) < evaluations:
            at_start = measured(best)
            for key in ranges:
                for factor in (step, 1 / step):
                    previous = best
                    while measured(moved(key, factor)) < measured(best) - LEAST_GAIN_DB:
                        best = moved(key, factor)
                    if best is not previous:
                        break
            if not measured(best) < at_start - 20 * LEAST_GAIN_DB:
                step = math.sqrt(step)
    return Tuned(with_changes(tracker, best).requires_grad_(False), best, before, measured(best))
