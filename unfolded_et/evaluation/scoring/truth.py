"""Run trackers on the same pilots and score them against the truth."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import beam_gain, effective_rate, mrt_rate, nmse, relative_to, support_f1
from unfolded_et.channels.radio import IDEAL, Radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.evaluation.scoring.causality import is_causal
from unfolded_et.evaluation.scoring.closed_loop import track_choosing
from unfolded_et.memory import chunks, layout_bytes
from unfolded_et.models.own import Model, OwnModel
from unfolded_et.radio.ports.separation import separation_bytes
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_bins
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

CPU = torch.device("cpu")
NO_DECISION = -1
PREDICTION_METRICS = ("nmse", "claimed_nmse", "rate", "mrt_rate")
FROM_FIRST = ("example", "sounded", "chose", "spectra", "causal")  # the scores that have no axis of trajectories


class Scores(NamedTuple):
    """One model's results, [B,T] unless noted."""

    nmse: Tensor
    lagged_nmse: Tensor  # NaN without smoothing
    claimed_nmse: Tensor  # the variance that the model reports, over the channel's energy
    f1: Tensor
    rate: Tensor
    mrt_rate: Tensor
    decision: Tensor  # NO_DECISION for an own model
    seconds: Tensor  # its share of the batch's running time
    example: Tensor  # [T,N] the first trajectory's estimate
    # [B,T,horizon,PREDICTION_METRICS] of the predictions made at t; NaN past the trajectory's end.
    ahead: Tensor = torch.empty(0, 0, 0, len(PREDICTION_METRICS))
    # Only for pilots through beams:
    beam_gain: Tensor = torch.empty(0, 0)  # of the codebook beam that the estimate picks for data
    sounded: Tensor = torch.empty(0, 0)  # [T,R] the first trajectory's beams, as rows of the codebook
    chose: bool = False  # whether the model chose them
    spectra: TwinState | None = None  # the first trajectory's last state, where the spectral prior ran
    causal: bool = True  # false for an own model that was found to look at later epochs


@torch.no_grad()
def score(
    tracker: Tracker, truth: Trajectories, pilots: Observation, lag: int = 0, ahead: int = 0, choose: bool = False
) -> Scores:
    """The tracker sees the pilots and the map, never the truth. With `choose`, its beams replace the pilots' sweep."""
    x, lag = truth.x, lag if tracker.smooths else 0
    x0 = None if truth.x0 is None else truth.x0.to(pilots.y.device)
    start = time.perf_counter()
    if choose:
        track, pilots = track_choosing(tracker, truth, pilots, lag)
    else:
        track = tracker(**pilots.arguments(), x0=x0, lag=lag)
    x_hat = track.x_hat.cpu()
    scores = judged(x_hat, track.variance, truth, pilots, time.perf_counter() - start)._replace(
        decision=track.decision.cpu(), ahead=_score_predictions(tracker, truth, pilots, ahead), chose=choose
    )
    if track.x_smoothed is not None:
        scores = scores._replace(lagged_nmse=nmse(track.x_smoothed.cpu(), x))
    if isinstance(track.state.belief, SpectralBelief):
        scores = scores._replace(spectra=map_tensors(lambda part: part[:1].to(CPU, copy=True), track.state))
    return scores


def _score_own(model: OwnModel, truth: Trajectories, pilots: Observation, ahead: int, check_causal: bool) -> Scores:
    """An own model neither smooths nor chooses beams."""
    x0 = None if truth.x0 is None else truth.x0.to(pilots.y.device)
    start = time.perf_counter()
    estimate = model.answer(pilots, x0)
    scores = judged(estimate.x_hat.cpu(), estimate.variance, truth, pilots, time.perf_counter() - start)
    causal = not check_causal or is_causal(model, pilots, x0, estimate)
    predictions = _no_predictions(truth, ahead)
    for horizon in range(1, ahead * model.predicts + 1):
        later = model.answer(pilots, x0, horizon)
        causal = causal and (not check_causal or is_causal(model, pilots, x0, later, horizon))
        for t in range(truth.x.shape[1] - horizon):
            predictions[:, t, horizon - 1] = _judged_ahead(*later.epoch(t)[:2], truth, t, horizon, pilots.y.shape[-1])
    return scores._replace(ahead=predictions, causal=causal)


def judged(x_hat: Tensor, variance: Tensor, truth: Trajectories, pilots: Observation, seconds: float) -> Scores:
    """The scores that every model has, from its estimates and their variance [B,T,N]."""
    x, rows = truth.x, pilots.y.shape[-1]
    errors = nmse(x_hat, x)
    scores = Scores(
        nmse=errors,
        lagged_nmse=torch.full_like(errors, math.nan),
        claimed_nmse=relative_to(variance.sum(-1).cpu(), x),
        f1=support_f1(x_hat, x),
        rate=effective_rate(x_hat, x, rows),
        mrt_rate=mrt_rate(x_hat, x, rows, truth.grid),
        decision=torch.full(errors.shape, NO_DECISION),
        seconds=torch.full_like(errors, seconds / errors.numel()),
        example=x_hat[0].clone(),
    )
    if pilots.beams is None:
        return scores
    codebook = dft_codebook(truth.array or truth.grid[:1], x)
    sounded = (pilots.beams[0].cpu() @ codebook.mH).abs().argmax(-1)
    return scores._replace(beam_gain=beam_gain(x_hat, x, codebook, truth.grid), sounded=sounded)


def _no_predictions(truth: Trajectories, ahead: int) -> Tensor:
    return truth.x.real.new_full((*truth.x.shape[:2], ahead, len(PREDICTION_METRICS)), math.nan)


def _score_predictions(tracker: Tracker, truth: Trajectories, pilots: Observation, ahead: int) -> Tensor:
    """Horizons 1 to `ahead`, in a run of their own, which keeps them out of the timing."""
    epochs, rows, scores = truth.x.shape[1], pilots.y.shape[-1], _no_predictions(truth, ahead)
    state = None if truth.x0 is None else tracker.initial_state(truth.x0.to(pilots.y))
    for t in range(epochs - 1 if ahead else 0):
        state = tracker.step(state, **pilots.epoch(t).arguments())
        for horizon in range(1, min(ahead, epochs - 1 - t) + 1):
            scores[:, t, horizon - 1] = _judged_ahead(*tracker.predict(state, horizon), truth, t, horizon, rows)
    return scores


def _judged_ahead(channel: Tensor, variance: Tensor, truth: Trajectories, t: int, horizon: int, rows: int) -> Tensor:
    """[B,PREDICTION_METRICS] of a prediction and its variance [B,A,K] that were made at t."""
    x_hat = to_bins(channel).cpu()
    x = truth.later(t, horizon, x_hat)
    claimed = relative_to(variance.sum((1, 2)).cpu(), x)
    return torch.stack(
        [nmse(x_hat, x), claimed, effective_rate(x_hat, x, rows), mrt_rate(x_hat, x, rows, truth.grid)], -1
    )


def sounded_chunks(
    truth: Trajectories,
    sounding: Sounding,
    seed: int,
    trackers: Mapping[str, Model],
    lag: int = 0,
    device: torch.device = CPU,
    radio: Radio = IDEAL,
) -> Iterator[tuple[Trajectories, Observation]]:
    """The trajectories as received, with their pilots; as many at a time as `trackers` can hold in bounded memory."""
    count, epochs, bins = truth.x.shape
    sounding, radio = truth.sounding or sounding, truth.radio or radio
    rows, dense = sounding.rows(truth.grid), sounding.kind == "gaussian"
    needs = {
        name: tracker.bytes_per_trajectory(rows, bins, dense, min(lag, epochs - 1))
        for name, tracker in trackers.items()
    }
    largest = max(needs, key=needs.__getitem__, default="")
    copies = 12 if radio == IDEAL else 18
    working, stored = needs.get(largest, 0), 8 * epochs * (2 * dense * rows * bins + copies * bins)
    what = f"'{largest}' on {bins:,} bins"
    way_out = "lower --lag, " * (lag > 0) + "leave that model out, or use a smaller grid"
    if stored > working:
        what = f"one trajectory of {epochs:,} epochs with {rows:,} pilots on {bins:,} bins"
        way_out = "use --pilot-kind random or comb, which form no matrix" if dense else "cut it into shorter ones"
    working += (sounding.ports > 1) * separation_bytes(rows // truth.grid[0])
    working += layout_bytes(truth.grid, truth.subcarrier_index)
    each = (working + stored) * truth.x.element_size() / 8
    for rows_now in chunks(count, each, what, way_out, device, sounding.ports):
        yield truth.through(radio, sounding, seed, rows_now, device)


def score_all(
    trackers: Mapping[str, Model],
    truth: Trajectories,
    sounding: Sounding,
    seed: int,
    *,
    radio: Radio = IDEAL,
    lag: int = 0,
    ahead: int = 0,
    known_noise: bool = True,
    device: torch.device = CPU,
    advance: Callable[[int], None] = lambda trajectories: None,
) -> dict[str, Scores]:
    """Score every tracker on the same pilots, against the channel as `radio` receives it.

    `advance` hears of each model's finished trajectories.
    """
    parts: dict[str, list[Scores]] = {name: [] for name in trackers}
    for part, pilots in sounded_chunks(truth, sounding, seed, trackers, lag, device, radio):
        if not known_noise:
            pilots = pilots._replace(noise_var=None)
        for name, tracker in trackers.items():
            is_first = not parts[name]
            if isinstance(tracker, OwnModel):
                parts[name].append(_score_own(tracker.to(device), part, pilots, ahead, is_first))
            else:
                if is_first:
                    _warm_up(tracker.to(device), pilots, lag if tracker.smooths else 0)
                choose = sounding.kind == "chosen-beams" and tracker.chooses_beams
                parts[name].append(score(tracker, part, pilots, lag, ahead, choose))
            advance(len(part.x))
    return {name: joined(scores) for name, scores in parts.items()}


def joined(parts: list[Scores]) -> Scores:
    columns = zip(Scores._fields, zip(*parts, strict=True), strict=True)
    return Scores._make(column[0] if name in FROM_FIRST else torch.cat(column) for name, column in columns)


@torch.no_grad()
def _warm_up(tracker: Tracker, pilots: Observation, lag: int) -> None:
    """Keep one-off compilation out of the timings."""
    links = slice(None if tracker.compiled else pilots.ports)  # each size of batch is compiled apart
    tracker(**map_tensors(lambda part: part[links, :2], pilots).arguments(), lag=lag)
