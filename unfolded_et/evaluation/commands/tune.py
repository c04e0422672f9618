"""`tune`: fit an analytic model's constants to true channels, or to withheld pilots."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from unfolded_et.analysis.metrics import interval_db
from unfolded_et.atomic import check_writable
from unfolded_et.baselines.wiener import Wiener
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.evaluation.flags import given_flags, listed
from unfolded_et.evaluation.recording import Recording, recording_of
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.reports.on_pilots import in_db, limits
from unfolded_et.evaluation.scoring import joined, score, sounded_chunks
from unfolded_et.evaluation.scoring.withheld import PilotScores, plan_for, score_recording
from unfolded_et.evaluation.search import Ranges, Tuned, pattern_search, search_ranges
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.memory import require_memory
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import load
from unfolded_et.sensing.grid import to_channel
from unfolded_et.settings import require, write_yaml
from unfolded_et.twin.tracker import Tracker

# A small file is sounded several times over, up to this many trajectories, so that pilot noise is not fitted.
LEAST_TRAJECTORIES = 24
LAG = 3


def tune(
    channels: Path | None, model: str, out: Path, evaluations: int, keys: str | None, pilots_only: bool, **flags: Any
) -> None:
    require(out.suffix.lower() in (".yaml", ".yml"), f"--out is {out}; end the name in .yaml")
    check_writable(out)
    start, flags, chosen = load(model), given_flags(flags), None if keys is None else listed(keys)
    data = channels.name if channels else "simulated channels"
    if (recording := recording_of(channels, flags, pilots_only)) is not None:
        stages = [_on_pilots(recording, start, evaluations, chosen, flags.get("score_from", 0))]
        data = f"the withheld pilots of {data}:\n{recording}"
    else:
        source = open_source(channels, tuning=True, **flags)
        if source.sounding.kind == "chosen-beams":
            print("Models are tuned on the sweep, not on beams of their own choice.")
            source = replace(source, sounding=replace(source.sounding, kind="beams"))
        print(source)
        if isinstance(start, Wiener):
            require(keys is None, "wiener's covariances are fitted as a whole; leave out --keys")
            stages = [_fit_covariances(source, start)]
        else:
            stages = tune_on_channels(source, start, evaluations, chosen)
        for stage in stages:
            _print_choices(f"NMSE on the tuning data {stage.before_db:.2f} -> {stage.after_db:.2f} dB", stage)
        data += f":\n{source}"
    write_yaml(out, describe(stages[-1].tracker), f"Fitted by `unfolded-et tune` on {data}")
    print(f"Wrote {out}; --model and --models take it.")


def tune_on_channels(source: Source, tracker: Tracker, evaluations: int, keys: list[str] | None) -> list[Tuned]:
    """Minimise the NMSE, over smooth epochs where the protocol has events; then the smoother's, at a lag of 3."""
    online, smoother = _checked_ranges(tracker, evaluations, keys)
    repeats = math.ceil(LEAST_TRAJECTORIES / len(source.truth.x)) if "channels" in source.origin else 1
    size = 2 * repeats * source.sounding.stored_bytes(source.truth.x, source.truth.grid)
    require_memory(size, "keeping the tuning pilots", "use fewer --trajectories, or --pilot-kind random")
    truth = replace(source.truth, x=source.truth.x.repeat(repeats, 1, 1))
    parts = list(sounded_chunks(truth, source.sounding, source.seed, {tracker.name: tracker}, LAG, radio=source.radio))
    scored = source.smooth_epochs() or source.scored_epochs

    def error_db(lag: int, candidate: Tracker) -> float:
        scores = joined([score(candidate, part, pilots, lag) for part, pilots in parts])
        return interval_db((scores.lagged_nmse if lag else scores.nmse)[:, scored]).mean

    stages = []
    for lag, ranges in ((0, online), (LAG, smoother)):
        if ranges:
            budget = max(2, evaluations * len(ranges) // len(online | smoother))
            stages.append(pattern_search(tracker, ranges, budget, partial(error_db, lag)))
            tracker = stages[-1].tracker
    return stages


def _on_pilots(recording: Recording, start: Tracker, budget: int, keys: list[str] | None, score_from: int) -> Tuned:
    """The smoother's constants stay as they are."""
    online, smoother = _checked_ranges(start, budget, keys)
    require(keys is None or not smoother, "a smoother is tuned on true channels; leave out its --keys")
    plan, tried = plan_for(recording, score_from), list[PilotScores]()
    print("\n".join([str(recording), *limits(recording, plan)]))

    def miss_db(candidate: Tracker) -> float:
        tried.append(score_recording({start.name: candidate}, recording, plan)[start.name])
        return tried[-1].miss_db

    found = pattern_search(start, online, budget, miss_db)
    before, after = (in_db(tried[0].less_noise(level)) for level in (found.before_db, found.after_db))
    _print_choices(f"NMSE on the withheld pilots {before} -> {after} dB", found)
    return found


def _checked_ranges(tracker: Tracker, evaluations: int, keys: list[str] | None) -> tuple[Ranges, Ranges]:
    """Those of the online constants and those of the smoother, once it is known that a search can be run."""
    require(evaluations >= 2, f"--evaluations is {evaluations}; give 2 or more")
    has_weights = any(value.any() for value in tracker.state_dict().values())
    require(not has_weights, f"{tracker.name} is a learned model; fit it with `unfolded-et train` instead")
    ranges = search_ranges(tracker, keys)
    require(bool(ranges), f"{tracker.name} has no constants to tune; use it as it is")
    online = {key: bounds for key, bounds in ranges.items() if not key.startswith("smoother.")}
    return online, {key: bounds for key, bounds in ranges.items() if key not in online}


def _fit_covariances(source: Source, start: Wiener) -> Tuned:
    truth = source.truth
    link: dict[str, Any] = {"array": truth.array, "subcarrier_index": truth.subcarrier_index, "radio": source.radio}
    with progress(f"Fitting {start.name}", None) as advance:
        channels = to_channel(truth.x, truth.grid)
        return fit_wiener(channels, source.sounding, **link, start=start.settings, seed=source.seed, advance=advance)


def _print_choices(gain: str, stage: Tuned) -> None:
    print("\n".join([f"{gain}, with", *(f"  {key}: {value}" for key, value in stage.values.items())]))
