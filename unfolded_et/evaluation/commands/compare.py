"""`compare`: run models on the same pilots and report, against the truth or on recorded pilots alone."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import torch

from unfolded_et.atomic import check_writable
from unfolded_et.baselines.wiener import Wiener
from unfolded_et.evaluation.commands.flags import Channels, given_flags, pick_device, recording_of, source_of
from unfolded_et.evaluation.commands.lineup import (
    LARGE_GRID,
    Lineup,
    Models,
    default_models,
    default_models_on_pilots,
    line_up,
    with_suited_paper_mode,
)
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.reports.against_truth import against_truth
from unfolded_et.evaluation.reports.comparison import Comparison, set_aside
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.reports.on_pilots import on_pilots
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.scoring.withheld import plan_for, score_recording
from unfolded_et.evaluation.source import Source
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
    run, flags = _Run(models, settings, not estimate_noise, pick_device(device), say, compile), given_flags(flags)
    if (recording := recording_of(channels, flags, pilots_only, lag=lag, ahead=ahead)) is not None:
        origin = {"pilots": str(channels), "variable": flags.get("variable"), "array": as_mapping(flags.get("array"))}
        result = run.on_pilots(recording, origin, flags.get("score_from", 0))
    else:
        result = run.against_truth(source_of(channels, flags), int(lag), int(ahead))
    say(result.findings())
    if out is not None:
        if keep_earlier and (kept := set_aside(Path(out))):
            say(f"The comparison before this one is now in {kept}.")
        result.write(Path(out))
        say(f"Plots, CSV and config are in {out}. For the overlaid curves: tensorboard --logdir {out}")
    return result


@dataclass(frozen=True)
class _Run:
    models: Models | None
    settings: str | None
    known_noise: bool
    device: torch.device
    say: Callable[[str], None]
    compile: bool

    def against_truth(self, source: Source, lag: int, ahead: int) -> Comparison:
        furthest = len(source.scored_epochs) - 1
        require(ahead <= furthest, f"--ahead is {ahead}; the scored epochs allow 0 to {furthest}")
        heading = [f"{source}{'' if self.known_noise else '; noise level estimated'}", *_cautions(source)]
        defaults = default_models(source.truth.grid, source.sounding)
        lineup = self._line_up(*defaults, heading, on_grid=source.scenario is not None)
        if any(isinstance(model, Wiener) and model.settings.site is None for model in lineup.trackers.values()):
            heading += [
                "wiener assumes uniform delays and Dopplers; `unfolded-et tune --model wiener` fits it to a site."
            ]
        self.say("\n".join(heading))
        with progress("Tracking", len(lineup.trackers) * len(source.truth.x)) as advance:
            results = score_all(
                lineup.trackers,
                source.truth,
                source.sounding,
                source.seed,
                radio=source.radio,
                lag=lag,
                ahead=ahead,
                known_noise=self.known_noise,
                device=self.device,
                advance=advance,
            )
        config = self._config({**source.resolved(), "lag": lag, "ahead": ahead}, lineup)
        return replace(against_truth(results, source, lineup.settings), heading=heading, config=config)

    def on_pilots(self, recording: Recording, origin: dict[str, Any], score_from: int) -> Comparison:
        """`origin` is what it takes to read the same pilots again."""
        plan, heading = plan_for(recording, score_from), [f"{recording}; no true channel is used"]
        lineup = self._line_up(*default_models_on_pilots(recording, plan), heading, on_grid=False)
        self.say("\n".join(heading))
        with progress("Tracking", len(lineup.trackers) * len(recording)) as advance:
            results = score_recording(
                lineup.trackers, recording, plan, known_noise=self.known_noise, device=self.device, advance=advance
            )
        config = self._config({**origin, "trajectories": len(recording), "score_from": score_from}, lineup)
        return replace(on_pilots(results, recording, plan, lineup.settings), heading=heading, config=config)

    def _line_up(self, defaults: list[str], slow: list[str], heading: list[str], on_grid: bool) -> Lineup:
        """Adds to the `heading` what it leaves out."""
        off_grid = not on_grid if self.settings is None else self.settings == "off-grid"
        if self.models is None and slow:
            heading += [f"Left out as slow on a grid this large: {', '.join(slow)}; name them in --models to run them."]
        with hosts_settings():
            lineup = line_up(
                with_suited_paper_mode(defaults, off_grid) if self.models is None else self.models, off_grid
            )
        require(len(lineup.trackers) > 0, "--models is empty; give names such as learned,paper")
        return lineup.compiled() if self.compile else lineup

    def _config(self, data: dict[str, Any], lineup: Lineup) -> dict[str, Any]:
        models = {label: {"name": model.name, **describe(model)} for label, model in lineup.trackers.items()}
        return {**data, "known_noise": self.known_noise, "device": str(self.device), "models": models}


def _cautions(source: Source) -> list[str]:
    notes = []
    if source.origin.get("axes", "") is None:
        notes += ["With no --axes, the array was read as trajectory,epoch,antenna,subcarrier; check the sizes above."]
    if source.truth.x.shape[-1] > LARGE_GRID and source.sounding.kind == "gaussian":
        notes += ["Gaussian pilots are slow on a grid this large; --pilot-kind srs, comb or random is far faster."]
    if source.sounding.through_beams and source.truth.array is None:
        notes += ["With no --array, the codebook is the DFT of one row of antennas; give a panel's shape."]
    return notes
