"""Each model's errors on one case's links, and the same with a part of the twin switched off."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import unfolded_et as et
from benchmarks.headline.cases import AHEAD, SETTLED, Case, Links
from benchmarks.headline.oracle import oracle
from examples.neural_estimator import Estimator
from unfolded_et.analysis.metrics import nmse, relative_to
from unfolded_et.atomic import replacing
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.engines.twin import IDLE_PROX, Twin
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.models.checkpoint import read_entry
from unfolded_et.models.loading import own_random_numbers, training_runs
from unfolded_et.models.own import as_keywords
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.sensing.tensors import phasor
from unfolded_et.twin.tracker import Tracker

MODELS = ("learned", "unrolled", "interpolate", "denoise", "wiener", "neural", "oracle")
PARTS = ("training", "births", "gate", "synchroniser")
# The case, the radio and what happens to the link at epoch EVENT.
TRIALS = (
    ("comb", "ideal", None),
    ("hops", "ideal", None),
    ("comb", "handset", None),
    ("hops", "handset", None),
    ("comb", "ideal", "an echo appears"),
    ("comb", "ideal", "another link takes its place"),
)
EVENT, RECOVERY = 20, 4  # epochs: when it comes, and how many are scored from there
ECHO_GAIN, ECHO_DELAY_S = 0.5, 3e-6
PILOT_SEED = 2000


class Setup(NamedTuple):
    learned: str  # a name or a checkpoint
    network: Path
    fitting_links: int
    unrolled: str = "unrolled"


def neural(path: Path | str) -> Any:
    """The neural estimator, as wide as its weights."""
    return et.load(path, network=Estimator(read_entry(Path(path))["weights"]["estimator.remember.weight"].shape[1]))


def efforts(setup: Setup) -> dict[str, dict[str, str]]:
    """What has gone into `unrolled` and into its neural rival, from their checkpoints' records."""
    rows = {}
    for name, source, load in (("unrolled", setup.unrolled, et.load), ("neural", setup.network, neural)):
        runs, model = training_runs(str(source)), load(source)
        rows[name] = {
            "Weights": f"{sum(each.numel() for each in model.parameters()):,}",
            "Links": f"{max(run.get('links', 0) for run in runs):,}",
            "Steps": f"{sum(run.get('steps', 0) for run in runs):,}",
            "CPU-hours": _hours(runs),
        }
    return rows


def _hours(runs: list[dict[str, Any]]) -> str:
    """A run that has not recorded its time counts at the quickest pace, which has the least compiling in it."""
    paces = [run["cpu_seconds"] / max(run["steps"], 1) for run in runs if "cpu_seconds" in run]
    if not paces:
        return "not recorded"
    hours = sum(run.get("cpu_seconds", min(paces) * run.get("steps", 0)) for run in runs) / 3600
    return "about " * (len(paces) < len(runs)) + f"{hours:.1f}"


class Errors(NamedTuple):
    """One cell of a table. NMSEs are [B, scored epochs]."""

    table: str
    row: str
    model: str
    nmse: Tensor
    first: int  # the first scored epoch, 0-based
    claimed: Tensor | None = None


Cell = tuple[list[Errors], float]  # with its CPU seconds


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """Its result, and its CPU seconds on one thread."""
    torch.set_num_threads(1)
    start = time.process_time()
    return job(), time.process_time() - start


def cell(job: Callable[[], list[Errors]], path: Path, reuse: bool) -> Cell:
    """Kept in `path`, since a change to one model leaves the others' cells as they were."""
    if reuse and path.exists():
        rows, seconds = torch.load(path)
        return list(map(Errors._make, rows)), seconds
    results, seconds = timed(job)
    with replacing(path) as scratch:
        torch.save((list(map(tuple, results)), seconds), scratch)
    return results, seconds


@torch.no_grad()
def compared(setup: Setup, case: Case, links: Links, radio_name: str, model: str) -> list[Errors]:
    radio, ahead, row = read_radio(radio_name), AHEAD * case.predicts, f"{case.label}; {radio_name} radio"
    truth, pilots = links.truth.through(radio, case.sounding, PILOT_SEED)
    variance = later_variance = None
    if model == "oracle":
        thermal = truth.sounded(case.sounding, PILOT_SEED).noise_var
        assert thermal is not None
        now, later = oracle(links.paths, case.frequency, links.truth, truth, pilots, thermal[:, 0], ahead)
    elif model == "neural":
        channel, variance, predicted = neural(setup.network).track(**as_keywords(pilots), ahead=ahead)
        now, variance, later = to_bins(channel), variance.flatten(2), to_bins(predicted)
    else:
        track = _tracker(setup, case, radio_name, model)(**as_keywords(pilots), ahead=ahead or None)
        now, variance, later, later_variance = track.x_hat, track.variance, track.x_ahead, track.x_ahead_variance

    def errors(label: str, found: Tensor, claimed: Tensor | None, x: Tensor) -> Errors:
        scored, x = slice(SETTLED, x.shape[1]), x[:, SETTLED:]
        claim = None if claimed is None else relative_to(claimed[:, scored].sum(-1), x)
        return Errors("models", label, model, nmse(found[:, scored], x), SETTLED, claim)

    results = [errors(row, now, variance, truth.x)]
    if ahead:
        coming = torch.stack([truth.later(t, ahead, later[:, t]) for t in range(later.shape[1] - ahead)], 1)
        results.append(errors(f"{row}; {ahead} epochs ahead", later, later_variance, coming))
    return results


def _tracker(setup: Setup, case: Case, radio: str, model: str) -> Tracker:
    if model != "wiener":
        return et.load({"learned": setup.learned, "unrolled": setup.unrolled}.get(model, model))
    site = case.rendered(case.training_paths(setup.fitting_links))
    return fit_wiener(to_channel(site.x, site.grid), case.sounding, array=site.array, radio=read_radio(radio)).tracker


class _NoPaths(nn.Module):
    def forward(self, v: Tensor, threshold: Tensor) -> Tensor:
        return 0 * v


def without(part: str | None, name: str) -> Twin:
    """The other parts keep their weights. The gate is left to `Twin.ungated`."""
    twin = et.load(name, prox={"births": _NoPaths()}) if part == "births" else et.load(name)
    if not isinstance(twin, Twin) or twin.settings.spectral is None:
        raise et.InputError(f"{name} has no spectral prior to take apart; give a twin like learned")
    if part == "training":
        with own_random_numbers():
            twin = Twin(twin.settings).requires_grad_(False).eval()
    if part == "synchroniser":
        assert twin.spectral is not None
        twin.spectral.follows = twin.spectral.follows._replace(phase=False, timing=False)
    return twin


def with_event(links: Trajectories, event: str, frequency: Tensor) -> Trajectories:
    """The links up to the end of the RECOVERY, on tones at this `frequency` [K] in Hz."""
    x = links.x[:, : EVENT + RECOVERY]
    echoed = to_channel(x, links.grid) * (1 + ECHO_GAIN * phasor(-2 * math.pi * ECHO_DELAY_S * frequency))
    later = to_bins(echoed) if "echo" in event else x.roll(1, 0)
    return replace(links, x=torch.cat([x[:, :EVENT], later[:, EVENT:]], 1))


def ablated(
    setup: Setup, case: Case, links: Trajectories, radio: str, event: str | None, part: str | None
) -> list[Errors]:
    truth, twin = links if event is None else with_event(links, event, case.frequency), without(part, setup.learned)
    with twin.ungated() if part == "gate" else nullcontext(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", IDLE_PROX)  # new paths are all that `_NoPaths` is meant to reach
        scores = score_all({"twin": twin}, truth, case.sounding, PILOT_SEED, radio=read_radio(radio))["twin"]
    row, first = f"{case.label}; {event or f'{radio} radio'}", SETTLED if event is None else EVENT
    return [Errors("ablation", row, "learned" if part is None else f"without {part}", scores.nmse[:, first:], first)]
