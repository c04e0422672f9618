"""The loss of a user's own network, which answers for whole trajectories at once."""

import math
from functools import partial

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import nmse
from unfolded_et.evaluation.recording import arrived, mean_over
from unfolded_et.evaluation.scoring.expectation import Miss, claimed_error
from unfolded_et.evaluation.scoring.withholding import withholding
from unfolded_et.models.own import Estimate, OwnModel
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import power
from unfolded_et.training.batches import Batch
from unfolded_et.training.losses import PREDICTION_WEIGHT, forecast_loss, tracking_loss
from unfolded_et.training.pilot_source import PilotBatch
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors


def network_loss(
    model: OwnModel, batch: Batch | PilotBatch, calibration: float, limit: float | None, ahead: int = 0
) -> tuple[Tensor, Tensor]:
    """The twins' loss, and the relative errors [B,T]. Without a variance there is nothing to calibrate."""
    if isinstance(batch, PilotBatch):
        return _on_withheld(model, batch.pilots, calibration, limit)
    x0, epochs = batch.x0 if batch.x0.any() else None, batch.x.shape[1]

    def judged(estimate: Estimate, x: Tensor) -> Tensor:
        found, truth = estimate.H_hat[:, : x.shape[1]].flatten(2), to_channel(x, estimate.grid).flatten(2)
        variance = (
            estimate.H_variance[:, : x.shape[1]].flatten(2) if estimate.has_variance else torch.ones_like(found.real)
        )
        return tracking_loss(found, variance, truth, calibration * estimate.has_variance, limit)

    estimate = model(batch.pilots, x0)
    loss = judged(estimate, batch.x)
    if model.predicts and 0 < ahead < epochs:
        later = model(batch.pilots, x0, ahead)
        predicted = later.x_hat
        truths = [batch.later(t, ahead, predicted[:, t]) for t in range(epochs - ahead)]
        loss = loss + PREDICTION_WEIGHT * judged(later, torch.stack(truths, 1))
    return loss, nmse(estimate.x_hat.detach(), batch.x)


def _on_withheld(
    model: OwnModel, pilots: Observation, calibration: float, limit: float | None
) -> tuple[Tensor, Tensor]:
    """Without the truth, it predicts the pilots that validation would withhold."""
    chosen = withholding(map_tensors(Tensor.cpu, pilots)).withheld.to(pilots.y.device)
    heard, level = arrived(pilots) & ~chosen, power(pilots.y).mean((1, 2)).unsqueeze(-1)
    estimate = model(pilots._replace(y=pilots.y * heard, mask=heard))
    estimate, pilots, chosen = map_tensors(partial(Tensor.flatten, end_dim=1), (estimate, pilots, chosen))
    residual, valid = pilots.y - pilots.operator().apply(estimate.x_hat), chosen.any(-1)
    missed = mean_over(power(residual), chosen)
    claimed = claimed_error(estimate, pilots, chosen) if estimate.has_variance else missed.detach()
    noise = torch.zeros_like(missed) if pilots.noise_var is None else pilots.noise_var
    # Without noise_var, no one can tell how much of the miss the variance should claim.
    weight = calibration * estimate.has_variance * (pilots.noise_var is not None)
    loss = forecast_loss(Miss(residual, missed, claimed, noise, torch.zeros_like(valid), valid), weight, limit)
    return loss, torch.where(valid, missed.detach(), math.nan).view(len(level), -1) / level
