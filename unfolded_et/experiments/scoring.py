"""Run trackers on the same pilots and score them against the truth."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import effective_rate, mrt_rate, nmse, relative_to, support_f1
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.memory import chunks
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.tracker import Tracker

CPU = torch.device("cpu")


class Scores(NamedTuple):
    """One model's results, [B,T] unless noted."""

    nmse: Tensor
    lagged_nmse: Tensor  # NaN without smoothing
    claimed_nmse: Tensor  # the variance that the model reports, over the channel's energy
    f1: Tensor
    rate: Tensor
    mrt_rate: Tensor
    decision: Tensor
    seconds: Tensor  # its share of the batch's running time
    example: Tensor  # [T,N] the first trajectory's estimate


@torch.no_grad()
def score(tracker: Tracker, truth: Trajectories, pilots: Observation, lag: int = 0) -> Scores:
    """The tracker sees the pilots and the map; the truth is used only afterwards."""
    x, lag = truth.x, lag if tracker.smooths else 0
    x0 = None if truth.x0 is None else truth.x0.to(pilots.y.device)
    start = time.perf_counter()
    track = tracker(**pilots._asdict(), x0=x0, lag=lag)
    x_hat = track.x_hat.cpu()
    seconds = (time.perf_counter() - start) / x[..., 0].numel()
    errors, rows = nmse(x_hat, x), pilots.y.shape[-1]
    return Scores(
        nmse=errors,
        lagged_nmse=nmse(track.x_smoothed.cpu(), x) if lag else torch.full_like(errors, math.nan),
        claimed_nmse=relative_to(track.variance.sum(-1).cpu(), x),
        f1=support_f1(x_hat, x),
        rate=effective_rate(x_hat, x, rows),
        mrt_rate=mrt_rate(x_hat, x, rows, truth.grid),
        decision=track.decision.cpu(),
        seconds=torch.full_like(errors, seconds),
        example=x_hat[0].clone(),
    )


def sounded_chunks(
    truth: Trajectories,
    sounding: Sounding,
    seed: int,
    trackers: Mapping[str, Tracker],
    lag: int = 0,
    device: torch.device = CPU,
) -> Iterator[tuple[Trajectories, Observation]]:
    """The trajectories with their pilots, as many at a time as `trackers` can work on in bounded memory."""
    count, epochs, bins = truth.x.shape
    sounding = truth.sounding or sounding
    rows, dense = sounding.rows(truth.grid), sounding.kind == "gaussian"
    needs = {
        name: tracker.bytes_per_trajectory(rows, bins, dense, min(lag, epochs - 1))
        for name, tracker in trackers.items()
    }
    largest = max(needs, key=needs.__getitem__, default="")
    working, stored = needs.get(largest, 0), 8 * epochs * (2 * dense * rows * bins + 12 * bins)
    what, way_out = (
        f"'{largest}' on {bins:,} bins",
        "lower --lag, " * (lag > 0) + "leave that model out, or use a smaller grid",
    )
    if stored > working:
        what = f"one trajectory of {epochs:,} epochs with {rows:,} pilots on {bins:,} bins"
        way_out = "use --pilot-kind random or comb, which form no matrix" if dense else "cut it into shorter ones"
    for rows_now in chunks(count, (working + stored) * truth.x.element_size() / 8, what, way_out):
        part = truth.part(rows_now)
        yield part, replace(part, x=part.x.to(device)).sounded(sounding, seed, rows_now.start)


def score_all(
    trackers: Mapping[str, Tracker],
    truth: Trajectories,
    sounding: Sounding,
    seed: int,
    *,
    lag: int = 0,
    known_noise: bool = True,
    device: torch.device = CPU,
    advance: Callable[[int], None] = lambda trajectories: None,
) -> dict[str, Scores]:
    """Score every tracker on the same pilots. `advance` hears of each model's finished trajectories."""
    parts: dict[str, list[Scores]] = {name: [] for name in trackers}
    for part, pilots in sounded_chunks(truth, sounding, seed, trackers, lag, device):
        if not known_noise:
            pilots = pilots._replace(noise_var=None)
        for name, tracker in trackers.items():
            if not parts[name]:
                _warm_up(tracker.to(device), pilots, lag if tracker.smooths else 0)
            parts[name].append(score(tracker, part, pilots, lag))
            advance(len(part.x))
    return {name: joined(scores) for name, scores in parts.items()}


def joined(parts: list[Scores]) -> Scores:
    return Scores._make(
        [*(torch.cat(column) for column in zip(*(p[:-1] for p in parts), strict=True)), parts[0].example]
    )


@torch.no_grad()
def _warm_up(tracker: Tracker, pilots: Observation, lag: int) -> None:
    """Keep one-off compilation out of the timings."""
    tracker(**{name: v[:1, :2] if isinstance(v, Tensor) else v for name, v in pilots._asdict().items()}, lag=lag)
