"""The loop that the filters on the DFT bins share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_et.engines.bins.align import AlignSettings, align
from unfolded_et.engines.bins.coverage import survey
from unfolded_et.engines.bins.state import BinState
from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.front_end import front_end
from unfolded_et.radio.matching import expecting
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import pick, power
from unfolded_et.twin.ahead import random_walk
from unfolded_et.twin.belief import Belief, Correlated, PowerBelief
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE, TwinState
from unfolded_et.twin.tracker import Tracker


@stored("filter")
@dataclass(frozen=True, eq=False)
class FilterBelief(PowerBelief):
    """A filter's belief with independent errors."""

    def error_prior(self) -> tuple[Tensor, Tensor | None]:
        """The errors as `exact_posterior` takes them: a variance [B,N], and a covariance to add to it."""
        return self.variance, None


@stored("correlated-filter")
@dataclass(frozen=True, eq=False)
class CorrelatedFilterBelief(Correlated, FilterBelief):
    def error_prior(self) -> tuple[Tensor, Tensor | None]:
        return torch.zeros_like(self.variance), self.covariance


class BinBaseline(RadioEngine[BinState], Tracker):
    """A baseline whose belief is held in the DFT bins."""

    def adopt(self, state: TwinState, observation: Observation) -> BinState:
        return BinState.of(state)


class Filter(BinBaseline):
    """A tracker that aligns its last estimate to the pilots and corrects it with all of them."""

    keeps_covariance = True  # N x N
    is_sparse = True  # so that its guess at entries that were never sounded says something of their phase

    def __init__(self, settings: object, predictor: AlignSettings, decay: float) -> None:
        super().__init__(settings)
        self._predictor, self._decay, self.follows = predictor, decay, predictor.follows()

    @abstractmethod
    def correct(self, predicted: FilterBelief, pilots: Pilots) -> FilterBelief:
        """Add this epoch's process noise and pilots."""

    @abstractmethod
    def process(self, belief: FilterBelief) -> Tensor:
        """The variance [B,N] of one epoch's change."""

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        state, belief = BinState.of(state), state.belief
        process = self.process(_filter_belief(belief))
        if state.phase_jitter is not None:
            # Ahead, no pilots take the common phase's steps out.
            process = process + state.phase_jitter.unsqueeze(-1) * power(belief.mean)
        return random_walk(belief, belief.mean, torch.full_like(process, self._decay), process, epochs)

    def take(self, state: BinState, pilots: SplitPilots, lag: int) -> BinState:
        belief, last = state.belief, _filter_belief(state.belief)
        found = survey(state.coverage, pilots.all.phi, state.grid)
        expect = partial(expecting, belief.mean, belief.variance, grid=state.grid, doubts=found.doubts)
        state, pilots = front_end(state, pilots, self.follows, expect).received()
        misleading = found.moved & ~found.uneven | found.novel & (not self.is_sparse)
        aligned = align(self._predictor, belief.mean, pilots, state.phase_jitter, misleading)
        transition, everything = self._decay * aligned.gain, aligned.pilots.all
        # A cold start spreads the measured energy evenly over the bins.
        cold = (~state.started).unsqueeze(-1) * everything.channel_energy() / belief.mean.shape[-1]
        variance = power(transition) * belief.variance + cold
        if state.interval is not None:
            # `correct` adds one epoch's change.
            skipped = (state.interval.unsqueeze(-1) - 1).relu()
            variance = variance + (skipped * self.process(last)).minimum(2 * last.power)
        predicted = FilterBelief(transition * belief.mean, variance, belief.confidence, last.power + cold)
        if isinstance(belief, Correlated):
            covariance = belief.covariance * power(transition).unsqueeze(-1)
            covariance.diagonal(0, -2, -1).copy_(variance)
            predicted = CorrelatedFilterBelief(**vars(predicted), covariance=covariance)
        corrected, heard = self.correct(predicted, everything), everything.heard
        # Without pilots, the added process noise would feed the power that it is scaled by.
        corrected = replace(corrected, power=pick(heard, corrected.power, last.power))
        decision = torch.where(heard, torch.where(state.started, UPDATE, REFRESH), HOLD)
        return state.advanced(corrected, decision, everything, found, predicted.mean, phase_jitter=aligned.jitter)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, True) + 8 * (6 * rows**2 + self.keeps_covariance * 8 * bins**2)


def _filter_belief(belief: Belief) -> FilterBelief:
    """Without its covariance. A map's power is each bin's second moment."""
    tracked = belief.power if isinstance(belief, PowerBelief) else power(belief.mean) + belief.variance
    return FilterBelief(belief.mean, belief.variance, belief.confidence, tracked)


def process_noise(strength: Tensor, own_share: float, common_share: Tensor | float) -> Tensor:
    """Process variance [B,N]: a share of each bin's `strength`, and a share of the mean for new paths."""
    return own_share * strength + common_share * strength.mean(-1, keepdim=True)
