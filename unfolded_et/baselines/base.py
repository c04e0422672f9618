"""The loop that the baselines share."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import pick, power
from unfolded_et.tracking.align import AlignSettings, align
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE, Belief, TwinState
from unfolded_et.tracking.tracker import Tracker


class Filter(Tracker):
    """A tracker that aligns its last estimate to the pilots and corrects it with all of them."""

    def __init__(self, settings: object, predictor: AlignSettings, decay: float) -> None:
        super().__init__(settings)
        self._predictor, self._decay = predictor, decay

    @abstractmethod
    def correct(self, predicted: Belief, pilots: Pilots) -> Belief:
        """Add this epoch's process noise and pilots. `predicted.power` is always set."""

    def advance(self, state: TwinState, pilots: SplitPilots, lag: int) -> TwinState:
        belief = state.belief
        aligned = align(self._predictor, belief.mean, pilots, state.alignment, state.grid)
        transition, everything = self._decay * aligned.gain, aligned.pilots.all
        # A cold start spreads the measured energy evenly over the bins.
        cold = (~state.started).unsqueeze(-1) * everything.channel_energy() / belief.mean.shape[-1]
        variance = power(transition) * belief.variance + cold
        tracked = belief.tracked_power()
        covariance = belief.covariance
        if covariance is not None:
            covariance = covariance * power(transition).unsqueeze(-1)
            covariance.diagonal(0, -2, -1).copy_(variance)
        predicted = Belief(transition * belief.mean, variance, belief.confidence, tracked + cold, covariance)
        corrected, heard = self.correct(predicted, everything), everything.heard
        if corrected.power is not None:
            # Without pilots, the added process noise would feed the power that it is scaled by.
            corrected = corrected._replace(power=pick(heard, corrected.power, tracked))
        decision = torch.where(heard, torch.where(state.started, UPDATE, REFRESH), HOLD)
        return replace(state, belief=corrected, decision=decision, alignment=aligned.alignment)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, True) + 8 * 6 * rows**2


class CovarianceFilter(Filter):
    """A filter that keeps the N x N covariance."""

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, dense) + 8 * 8 * bins**2


def uncarried_variance(predicted: Belief) -> Tensor:
    """The prior variance [B,N] that `predicted.covariance` does not hold: all of it before the first epoch."""
    return predicted.variance if predicted.covariance is None else torch.zeros_like(predicted.variance)


def process_noise(strength: Tensor, own_share: float, common_share: Tensor | float) -> Tensor:
    """Process variance [B,N]: a share of each bin's `strength`, and a share of the mean for new paths."""
    return own_share * strength + common_share * strength.mean(-1, keepdim=True)
