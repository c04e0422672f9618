"""`compare`: run models on the same pilots and report, against the truth or on recorded pilots alone."""

import os
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from unfolded_et.atomic import check_writable
from unfolded_et.baselines.wiener import Wiener
from unfolded_et.evaluation.commands.lineup import (
    LARGE_GRID,
    Models,
    compiled,
    default_models,
    default_models_on_pilots,
    line_up,
    with_suited_paper_mode,
)
from unfolded_et.evaluation.flags import Channels, given_flags, pick_device
from unfolded_et.evaluation.recording import recording_of
from unfolded_et.evaluation.reports.against_truth import against_truth
from unfolded_et.evaluation.reports.comparison import Comparison, set_aside
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.reports.on_pilots import on_pilots
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.scoring.withheld import plan_for, score_recording
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.host import hosts_settings, own_settings
from unfolded_et.models.kinds import describe
from unfolded_et.settings import as_mapping, require


@own_settings
def compare(
    channels: Channels = None,
    models: Models | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: str | None = None,
    estimate_noise: bool = False,
    lag: int = 0,
    ahead: int = 0,
    device: str | torch.device | None = None,
    compile: bool = False,
    pilots_only: bool = False,
    keep_earlier: bool = False,
    verbose: bool = False,
    **flags: Any,
) -> Comparison:
    """Run models on the same pilots. The result prints as the table, and has `summary`, `curves` and `figures`.

    Args:
        channels: An array [B,T,A,K], a channel or pilot file, or a protocol's name. None is the paper's protocol.
        models: A list, or a mapping from labels. Each is a name or file as in --models, a loaded tracker, or your own
            function or module: `model(**pilots)` returns H_hat or (H_hat, H_variance), each [B,T,A,K].
        out: A folder for the CSV files, plots and TensorBoard runs. Without it nothing is written.
        keep_earlier: Move what `out` already holds to a numbered folder beside it, in place of replacing it.
        verbose: Print what the command prints.
        flags: Like the other keywords, those of `unfolded-et compare`, such as pilot_kind="srs", comb=2, snr=10.
    """
    require(settings in (None, "on-grid", "off-grid"), f"settings is {settings!r}; use on-grid or off-grid")
    for name, value in (("lag", lag), ("ahead", ahead)):
        require(isinstance(value, Integral) and value >= 0, f"--{name} is {value}; give a whole number, 0 or more")
    if out is not None:
        check_writable(Path(out) / "summary.csv")
    say: Callable[[str], None] = (lambda text: print(text, flush=True)) if verbose else lambda text: None
    flags, device = given_flags(flags), pick_device(device)
    if (recording := recording_of(channels, flags, pilots_only, lag=lag, ahead=ahead)) is None:
        source = open_source(channels, **flags)
        furthest = len(source.scored_epochs) - 1
        require(ahead <= furthest, f"--ahead is {ahead}; the scored epochs allow 0 to {furthest}")
        heading = [f"{source}{'; noise level estimated' * estimate_noise}", *_cautions(source)]
        config = source.resolved() | {"lag": int(lag), "ahead": int(ahead)}
        defaults, slow = default_models(source.truth.grid, source.sounding)
    else:
        plan, heading = plan_for(recording, flags.get("score_from", 0)), [f"{recording}; no true channel is used"]
        config = {"pilots": str(channels), "variable": flags.get("variable"), "array": as_mapping(flags.get("array"))}
        config |= {"trajectories": len(recording), "score_from": flags.get("score_from", 0)}
        defaults, slow = default_models_on_pilots(recording, plan)

    off_grid = "sparse" not in config if settings is None else settings == "off-grid"
    with hosts_settings():
        lineup = line_up(with_suited_paper_mode(defaults, off_grid) if models is None else models, off_grid)
    require(len(lineup.trackers) > 0, "--models is empty; give names such as learned,paper")
    trackers = compiled(lineup.trackers) if compile else lineup.trackers
    if models is None and slow:
        heading += [f"Left out as slow on a grid this large: {', '.join(slow)}; name them in --models to run them."]
    if recording is None and any(isinstance(each, Wiener) and not each.settings.site for each in trackers.values()):
        heading += ["wiener assumes uniform delays and Dopplers; `unfolded-et tune --model wiener` fits it to a site."]
    say("\n".join(heading))

    with progress("Tracking", len(trackers) * config["trajectories"]) as advance:
        run: dict[str, Any] = {"known_noise": not estimate_noise, "device": device, "advance": advance}
        if recording is None:
            run |= {"radio": source.radio, "lag": int(lag), "ahead": int(ahead)}
            scores = score_all(trackers, source.truth, source.sounding, source.seed, **run)
            result = against_truth(scores, source, lineup.settings)
        else:
            result = on_pilots(score_recording(trackers, recording, plan, **run), recording, plan, lineup.settings)
    described = {label: {"name": model.name, **describe(model)} for label, model in trackers.items()}
    config |= {"known_noise": not estimate_noise, "device": str(device), "models": described}
    result = replace(result, heading=heading, config=config)

    say(result.findings())
    if out is not None:
        if keep_earlier and (kept := set_aside(Path(out))):
            say(f"The comparison before this one is now in {kept}.")
        result.write(Path(out))
        say(f"Plots, CSV and config are in {out}. For the overlaid curves: tensorboard --logdir {out}")
    return result


def _cautions(source: Source) -> list[str]:
    notes = []
    if source.origin.get("axes", "") is None:
        notes += ["With no --axes, the array was read as trajectory,epoch,antenna,subcarrier; check the sizes above."]
    if source.truth.x.shape[-1] > LARGE_GRID and source.sounding.kind == "gaussian":
        notes += ["Gaussian pilots are slow on a grid this large; --pilot-kind srs, comb or random is far faster."]
    if source.sounding.through_beams and source.truth.array is None:
        notes += ["With no --array, the codebook is the DFT of one row of antennas; give a panel's shape."]
    return notes
