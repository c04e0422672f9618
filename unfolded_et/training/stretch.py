"""The loss of a twin over the epochs of one optimiser step."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import nmse
from unfolded_et.channels.sounding import resounded
from unfolded_et.engines.bins.controller import LearnedPrior
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.twin import Twin
from unfolded_et.engines.unrolled.belief import UnrolledBelief
from unfolded_et.engines.unrolled.twin import UnrolledTwin
from unfolded_et.evaluation.scoring.expectation import Miss, forecast_miss
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import power
from unfolded_et.training.batches import Batch
from unfolded_et.training.losses import (
    PREDICTION_WEIGHT,
    RADIO_WEIGHT,
    forecast_loss,
    radio_loss,
    smoothing_loss,
    tracking_loss,
)
from unfolded_et.training.pilot_source import PilotBatch
from unfolded_et.training.through_time import clipped
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import contents
from unfolded_et.twin.state import TwinState


def horizon(ahead: int, step: int) -> int:
    """How far this step predicts, if at all. The golden ratio spreads the steps evenly in the logarithm."""
    return int((ahead + 1) ** (step * (math.sqrt(5) - 1) / 2 % 1)) * (ahead > 0)


def is_spoiled(state: TwinState) -> bool:
    """Whether no later epoch could be finite. Some parts hold an infinity by design, but none a NaN."""
    parts = (part for part in contents(state.detach()) if isinstance(part, Tensor))
    return any(part.isnan().any() for part in parts) or not (state.x_hat.sum() + state.variance.sum()).isfinite()


def _judged(twin: BaseTwin, state: TwinState, x: Tensor, arrived: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, its variance and the truth x, all [B,N], where the twin works its variance out.

    That is tone by tone in the unrolled twin. It follows a radio's steps, and those of a lost packet cannot be known.
    """
    if not isinstance(twin, UnrolledTwin):
        return state.x_hat, state.variance, x
    assert state.grid is not None and state.H_hat is not None and state.H_variance is not None
    return state.H_hat.flatten(1), state.H_variance.flatten(1), to_channel(x * arrived[:, None], state.grid).flatten(1)


@contextmanager
def as_trained(twin: BaseTwin, compiled: bool, diagonal: bool) -> Iterator[None]:
    """Without the gate, and if `diagonal` without the controller's full covariance."""
    prior, twin.compiled = twin.prior if isinstance(twin, Twin) else None, compiled
    if isinstance(prior, LearnedPrior) and diagonal:
        prior.full_covariance_bins = 0
    try:
        with twin.ungated():
            yield
    finally:
        twin.compiled = False
        if isinstance(prior, LearnedPrior):
            prior.full_covariance_bins = prior.settings.full_covariance_bins


@dataclass(frozen=True)
class Stretch:
    """The fields are those of `TwinTraining`."""

    twin: BaseTwin
    truncation: int
    lag: int
    ahead: int
    calibration: float
    limit: float | None

    def __call__(
        self, state: TwinState, batch: Batch | PilotBatch, start: int, smooth: bool, step: int
    ) -> tuple[TwinState, Tensor, Tensor]:
        """Run the epochs of one optimiser step: the state after them, the loss and their NMSE [B,T]."""
        end = min(start + self.truncation, batch.pilots.y.shape[1])
        if isinstance(batch, PilotBatch):
            return self._on_pilots(state, batch.pilots, start, end)
        twin, means, variances, truths, predictions, on_radio = self.twin, [], [], [], [], []
        ahead = horizon(self.ahead, step)
        # Predictions start from every age, so that those of a new link are as honest as the rest.
        origin = min(start + step * 3 % (end - start), batch.x.shape[1] - 1 - ahead)
        for t in range(start, end):
            lag = self.lag * (smooth and t >= end - self.lag - 1)
            state = twin.observe(clipped(state), self._pilots(state, batch, t), lag)
            mean, variance, truth = _judged(twin, state, batch.x[:, t], batch.pilots.y[:, t].any(-1))
            means.append(mean)
            variances.append(variance)
            truths.append(truth)
            if isinstance(state.belief, UnrolledBelief) and batch.wander is not None:
                on_radio.append(radio_loss(state.belief.memory, batch.wander))
            if ahead and t == origin:
                later = twin.later(state, ahead)
                parts = _judged(twin, later, batch.later(t, ahead, later.x_hat), batch.pilots.y[:, t].any(-1))
                predictions.append((parts[0][:, None], parts[1][:, None], parts[2][:, None]))
        x_hat, x = torch.stack(means, 1), torch.stack(truths, 1)
        loss = tracking_loss(x_hat, torch.stack(variances, 1), x, self.calibration, self.limit)
        loss = loss + RADIO_WEIGHT * sum(on_radio) / (end - start)
        for prediction in predictions:
            loss = loss + PREDICTION_WEIGHT * tracking_loss(*prediction, self.calibration, self.limit)
        if smooth and self.lag and not isinstance(state.belief, SpectralBelief):  # which has no smoother to train
            smoothed = twin.smooth(state.detach())
            loss = loss + smoothing_loss(smoothed, batch.x[:, end - smoothed.shape[1] : end])
        return state, loss, nmse(x_hat.detach(), x)

    def _pilots(self, state: TwinState, batch: Batch, t: int) -> Observation:
        pilots = batch.pilots.epoch(t)
        if not (batch.chooses and self.twin.chooses_beams and t) or pilots.beams is None:
            return pilots
        beams = self.twin.next_beams(
            state, pilots.beams.shape[1], dft_codebook(pilots.array or state.grid[:1], pilots.y)
        )
        return resounded(pilots, batch.x[:, t] * pilots.y.any(-1, keepdim=True), beams=beams)

    def _on_pilots(
        self, state: TwinState, pilots: Observation, start: int, end: int
    ) -> tuple[TwinState, Tensor, Tensor]:
        """Without the truth: each epoch's state is judged by the next epoch's pilots."""
        twin, misses, judged = self.twin, [], range(start + 1, min(end + 1, pilots.y.shape[1]))
        for t in judged:
            state = twin.observe(state, pilots.epoch(t - 1))
            misses.append(forecast_miss(twin, state, pilots.epoch(t)))
        if not misses:
            return state, state.unit.new_zeros(()), state.unit.new_zeros(len(state.unit), 0)
        miss = Miss._make(torch.stack(column, 1) for column in zip(*misses, strict=True))
        relative = miss.power.detach() / power(pilots.y).mean((1, 2)).unsqueeze(-1)
        loss = forecast_loss(miss, self.calibration, self.limit)
        return state, loss, torch.where(miss.valid, relative, math.nan)
