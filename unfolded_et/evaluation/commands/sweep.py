"""`sweep`: one comparison for each value of a flag, on the same draws."""

import math
import os
from inspect import signature
from pathlib import Path
from typing import Any

from unfolded_et.analysis.metrics import Interval
from unfolded_et.atomic import check_writable
from unfolded_et.evaluation.commands.compare import compare
from unfolded_et.evaluation.commands.lineup import Models
from unfolded_et.evaluation.flags import Channels, given_flags, plain
from unfolded_et.evaluation.reports.comparison import set_aside
from unfolded_et.evaluation.reports.sweep import Sweep
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.settings import as_mapping, require, write_yaml

LABELS = {"snr": "SNR (dB)", "pilot_ratio": "pilots per bin"}
LISTS = ("array", "skip_columns")  # a single value of these is a list already
CURVES = {"nmse_db": "", "lagged_nmse_db": ", smoothed", "ahead_nmse_db": ", ahead"}


def sweep(
    channels: Channels = None,
    models: Models | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    keep_earlier: bool = False,
    verbose: bool = False,
    **flags: Any,
) -> Sweep:
    """`compare` with one keyword a list, such as snr=[0, 10, 20]. `pilot_ratio` gives the pilots per bin.

    The result prints as the table, and has `values`, `curves` and `figure`. `out` gets them as PDF, PNG, CSV, LaTeX
    and TensorBoard runs.
    """
    flags = {name: plain(value) for name, value in flags.items() if value is not None}
    swept = [name for name, value in flags.items() if _is_swept(name, value)]
    found = f"{' and '.join(swept)} are lists" if swept else "no flag is a list"
    require(len(swept) == 1, f"{found}; give several values for exactly one, such as --snr 0,10,20")
    flag, values = swept[0], flags[swept[0]]
    require(0 < len(values) == len(set(values)), f"{flag} is {list(values)}; give each value once, and at least one")
    if out is not None:
        check_writable(Path(out) / "curves.csv")
    points = [_checked(channels, flags | {flag: value}) for value in values]
    curves: dict[str, list[Interval]] = {}
    configs = []
    for place, point in enumerate(points):
        result = compare(channels, models, **point)
        models = list(result.summary) if models is None else models  # the defaults depend on the pilots
        if verbose:
            print(result.heading[0], *(note for note in result.notes if "not causal" in note), sep="\n", flush=True)
        for name, row in result.summary.items():
            for key, suffix in CURVES.items():
                if not math.isnan(row.get(key, math.nan)):
                    label = name + " (not causal)" * (not row["causal"]) + suffix
                    curve = curves.setdefault(label, [Interval(math.nan, math.nan)] * len(values))
                    curve[place] = Interval(row[key], row[f"{key}_ci95"])
        configs.append(result.config)
    swept_curves = Sweep(flag, LABELS.get(flag, flag.replace("_", " ")), values, curves)
    if out is not None:
        if keep_earlier and (kept := set_aside(Path(out))) and verbose:
            print(f"The sweep before this one is now in {kept}.")
        swept_curves.write(Path(out))
        write_yaml(Path(out) / "config.yaml", {flag: as_mapping(values), "points": configs})
    if verbose:
        print(swept_curves, *[f"The PDF, CSV, LaTeX table and TensorBoard runs are in {out}."] * bool(out), sep="\n")
    return swept_curves


def _is_swept(name: str, value: Any) -> bool:
    return isinstance(value, tuple) and (name not in LISTS or any(isinstance(each, tuple | str) for each in value))


def _checked(channels: Channels, point: dict[str, Any]) -> dict[str, Any]:
    """The keywords of one comparison. A bad last value must not cost the time of all before it."""

    def source() -> Source:
        given = {name: value for name, value in point.items() if name not in signature(compare).parameters}
        return open_source(channels, **given_flags(given | {"trajectories": point.get("ports", 1)}))

    if (ratio := point.pop("pilot_ratio", None)) is not None:
        require("pilots" not in point, "the pilots are counted twice; leave out --pilots")
        require(0 < ratio < math.inf, f"--pilot-ratio is {ratio}; give pilots per bin, above 0")
        point["pilots"] = max(1, round(ratio * source().truth.x.shape[-1]))
    checked = source()
    checked.sounding.rows(checked.truth.grid)
    return point
