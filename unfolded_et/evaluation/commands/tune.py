"""`tune`: fit an analytic model's constants on tuning data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_et.analysis.metrics import interval_db
from unfolded_et.atomic import check_writable
from unfolded_et.baselines.wiener import Wiener
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.scoring import joined, score, sounded_chunks
from unfolded_et.evaluation.source import Source
from unfolded_et.memory import require_memory
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import load, with_changes
from unfolded_et.sensing.grid import to_channel
from unfolded_et.settings import flattened, read_yaml, require, shipped, write_yaml
from unfolded_et.twin.tracker import Tracker

# A small file is sounded several times over, up to this many trajectories, so that pilot noise is not fitted.
LEAST_TRAJECTORIES = 24
FIRST_STEP, LAST_STEP = 3.0, 1.1  # as factors
LEAST_GAIN_DB = 0.005
LAG = 3

Ranges = dict[str, tuple[float, float]]


class Tuned(NamedTuple):
    values: dict[str, Any]
    before_db: float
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


def checked_ranges(tracker: Tracker, evaluations: int, keys: Sequence[str] | None) -> Ranges:
    """`search_ranges`, once it is known that a search can be run."""
    require(evaluations >= 2, f"--evaluations is {evaluations}; give 2 or more")
    has_weights = any(value.any() for value in tracker.state_dict().values())
    require(not has_weights, f"{tracker.name} is a learned model; fit it with `unfolded-et train` instead")
    ranges = search_ranges(tracker, keys)
    require(bool(ranges), f"{tracker.name} has no constants to tune; use it as it is")
    return ranges


def pattern_search(
    objective: Callable[[dict[str, Any]], float], start: dict[str, Any], ranges: Ranges, evaluations: int
) -> Tuned:
    """Move one value at a time by a factor, for as long as that helps; then refine the factor.

    The gate's decisions and whole-number settings make the objective a staircase, on which
    methods that fit a smooth model stall.
    """
    tried: dict[tuple[Any, ...], float] = {}

    def measured(values: dict[str, Any]) -> float:
        point = tuple(values.values())
        if point not in tried and len(tried) < evaluations:
            tried[point] = objective(values)
        return tried.get(point, math.inf)

    def moved(key: str, factor: float) -> dict[str, Any]:
        low, high = ranges[key]
        value = min(max(best[key] * factor, low), high)
        return {**best, key: round(value) if isinstance(start[key], int) else float(f"{value:.3g}")}

    best, step = dict(start), FIRST_STEP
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
    return Tuned(best, before, measured(best))


def tune(
    source: Source, tracker: Tracker, evaluations: int, keys: Sequence[str] | None = None
) -> tuple[Tracker, list[Tuned]]:
    """Minimise the NMSE, over smooth epochs where the protocol has events; then the smoother's, at a lag of 3."""
    ranges = checked_ranges(tracker, evaluations, keys)
    count = len(source.truth.x)
    repeats = math.ceil(LEAST_TRAJECTORIES / count) if "channels" in source.origin else 1
    size = 2 * repeats * source.sounding.stored_bytes(source.truth.x, source.truth.grid)
    require_memory(size, "keeping the tuning pilots", "use fewer --trajectories, or --pilot-kind random")
    truth = source.truth._replace(x=source.truth.x.repeat(repeats, 1, 1))
    parts = list(sounded_chunks(truth, source.sounding, source.seed, {tracker.name: tracker}, LAG, radio=source.radio))
    scored = source.smooth_epochs() or source.scored_epochs

    stages = []
    with progress(f"Tuning {tracker.name}", evaluations) as advance:
        smoother = {key: bounds for key, bounds in ranges.items() if key.startswith("smoother.")}
        online = {key: bounds for key, bounds in ranges.items() if key not in smoother}
        for lag, stage in ((0, online), (LAG, smoother)):

            def objective(values: dict[str, Any], lag: int = lag, base: Tracker = tracker) -> float:
                candidate = with_changes(base, values)
                scores = joined([score(candidate, part, pilots, lag) for part, pilots in parts])
                advance(1)
                result = interval_db((scores.lagged_nmse if lag else scores.nmse)[:, scored]).mean
                return math.inf if math.isnan(result) else result

            if stage:
                current = flattened(describe(tracker))
                budget = max(2, evaluations * len(stage) // len(ranges))
                stages.append(pattern_search(objective, {key: current[key] for key in stage}, stage, budget))
                tracker = with_changes(tracker, stages[-1].values)
    return tracker.requires_grad_(False), stages


def _fit_covariances(source: Source, start: Wiener) -> tuple[Tracker, list[Tuned]]:
    truth = source.truth
    layout = {"array": truth.array, "subcarrier_index": truth.subcarrier_index}
    with progress(f"Fitting {start.name}", None) as advance:
        channels = to_channel(truth.x, truth.grid)
        fit = fit_wiener(
            channels,
            source.sounding,
            **layout,
            radio=source.radio,
            start=start.settings,
            seed=source.seed,
            advance=advance,
        )
    return fit.tracker, [Tuned(fit.choices, fit.before_db, fit.after_db)]


def check_config_name(out: Path) -> None:
    require(out.suffix.lower() in (".yaml", ".yml"), f"--out is {out}; end the name in .yaml")
    check_writable(out)


def print_choices(gain: str, stage: Tuned) -> None:
    print("\n".join([f"{gain}, with", *(f"  {key}: {value}" for key, value in stage.values.items())]))


def tune_to_file(source: Source, model: str, out: Path, evaluations: int, keys: Sequence[str] | None) -> None:
    check_config_name(out)
    start = load(model)
    if source.sounding.kind == "chosen-beams":
        print("Models are tuned on the sweep, since only a learned one can choose its beams.")
        source = replace(source, sounding=replace(source.sounding, kind="beams"))
    print(source, flush=True)
    if isinstance(start, Wiener):
        require(keys is None, "wiener's covariances are fitted as a whole; leave out --keys")
        tuned, stages = _fit_covariances(source, start)
    else:
        tuned, stages = tune(source, start, evaluations, keys)
    data = Path(source.origin["channels"]).name if "channels" in source.origin else "simulated channels"
    write_yaml(out, describe(tuned), f"Fitted by `unfolded-et tune` on {data}:\n{source}")
    for stage in stages:
        print_choices(f"NMSE on the tuning data {stage.before_db:.2f} -> {stage.after_db:.2f} dB", stage)
    print(f"Wrote {out}; --model and --models take it.")
