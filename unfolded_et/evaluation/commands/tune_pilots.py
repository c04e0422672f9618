"""`tune` on a pilot file: fit an analytic model's constants to withheld pilots."""

import math
from pathlib import Path
from typing import Any

from unfolded_et.evaluation.commands.tune import check_config_name, checked_ranges, pattern_search, print_choices
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.reports.on_pilots import in_db, limits
from unfolded_et.evaluation.scoring.withheld import PilotScores, plan_for, score_recording
from unfolded_et.models.kinds import describe
from unfolded_et.models.loading import load, with_changes
from unfolded_et.settings import flattened, require, write_yaml


def tune_on_pilots(
    recording: Recording, name: str, model: str, out: Path, evaluations: int, keys: list[str] | None, score_from: int
) -> None:
    """`name` is the pilot file's. The smoother's constants stay as they are."""
    check_config_name(out)
    start = load(model)
    ranges = checked_ranges(start, evaluations, keys)
    ranges = {key: bounds for key, bounds in ranges.items() if not key.startswith("smoother.")}
    require(all(key in ranges for key in keys or []), "a smoother is tuned on true channels; leave out its --keys")
    plan, tried = plan_for(recording, score_from), list[PilotScores]()
    print("\n".join([str(recording), *limits(recording, plan)]), flush=True)
    with progress(f"Tuning {start.name}", evaluations) as advance:

        def objective(values: dict[str, Any]) -> float:
            tried.append(score_recording({start.name: with_changes(start, values)}, recording, plan)[start.name])
            advance(1)
            return math.inf if math.isnan(tried[-1].miss_db) else tried[-1].miss_db

        current = flattened(describe(start))
        found = pattern_search(objective, {key: current[key] for key in ranges}, ranges, evaluations)
    comment = f"Fitted by `unfolded-et tune` on the withheld pilots of {name}:\n{recording}"
    write_yaml(out, describe(with_changes(start, found.values)), comment)
    before, after = (in_db(tried[0].less_noise(level)) for level in (found.before_db, found.after_db))
    print_choices(f"NMSE on the withheld pilots {before} -> {after} dB", found)
    print(f"Wrote {out}; --model and --models take it.")
