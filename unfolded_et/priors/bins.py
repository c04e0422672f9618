"""What the priors on the DFT bins share: alignment, the two correctors and ET-ADMM's window."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_et.priors.correct import Corrector, Estimate, Forecast
from unfolded_et.priors.predictor import Predicted, predicted_ahead, predicted_once
from unfolded_et.priors.prior import Predictor, Prior
from unfolded_et.priors.smoother import Smoother
from unfolded_et.sensing.tensors import energy, may_be_set, phasor, pick, power
from unfolded_et.solvers.admm import DIRECT_LIMIT
from unfolded_et.solvers.failure import not_finite
from unfolded_et.tracking.align import Aligned, AlignSettings, align_link
from unfolded_et.tracking.belief import Belief, BinBelief, PlainBelief
from unfolded_et.tracking.coverage import Survey, survey
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE, EpochRecord, TwinState

Known = TypeVar("Known", bound=BinBelief)
Expected = TypeVar("Expected", bound=Forecast)
Found = TypeVar("Found", bound=Estimate)


class Solvers(NamedTuple):
    """The twin owns these modules, and its checkpoints name them; a prior only uses them."""

    update: Corrector
    refresh: Corrector
    smoother: Smoother


class Ties(NamedTuple):
    """How the smoother ties an epoch to the one before, and to its anchor; each [B,N]."""

    ridge: Tensor
    anchor_ridge: Tensor
    weights: Tensor


class Epoch(NamedTuple):
    """An epoch between its forecast and its decision."""

    belief: Any  # the prior's own
    aligned: Aligned
    forecast: Any  # likewise
    predicted: Predicted | None  # what a user's predictor made of the belief
    survey: Survey


class BinPrior(Prior[Epoch], Generic[Known, Expected, Found]):
    """Algorithm 1 around a model of each bin's change, which a subclass supplies."""

    def __init__(self, alignment: AlignSettings, solvers: Solvers) -> None:
        super().__init__()
        self.alignment, self.solvers = alignment, solvers

    @abstractmethod
    def completed(self, belief: Belief) -> Known:
        """The belief itself, or a map's with a blank past."""

    @abstractmethod
    def carry(self, belief: Known, epochs: float = 1) -> Tensor:
        """The channel [B,N] moved on, before any pilot is seen."""

    @abstractmethod
    def aged(self, belief: Known, carried: Tensor, state: TwinState, epochs: float) -> Belief:
        """What is left of the belief, around `carried`, after `epochs` without pilots."""

    @abstractmethod
    def expect(self, belief: Known, carried: Tensor, aligned: Aligned, age: Tensor) -> Expected:
        """The prediction, and the prior of an update."""

    @abstractmethod
    def blank(self, pilots: Pilots) -> Forecast:
        """The prior of a refresh."""

    @abstractmethod
    def held(self, forecast: Expected, pilots: Pilots) -> Found:
        """The forecast itself, in the form of the correctors' outcomes."""

    @abstractmethod
    def remember(self, belief: Known, forecast: Expected, outcome: Found, aligned: Aligned, decision: Tensor) -> Known:
        """The next belief."""

    @abstractmethod
    def ties(self, forecast: Expected, outcome: Found, refreshed: Tensor) -> Ties:
        """R and w of eq:persistent-problem."""

    def with_errors_moved(self, belief: Known, factor: Tensor) -> Known:
        """The belief once a user's predictor has multiplied its errors by `factor` [B, N or 1]."""
        return replace(belief, variance=power(factor) * belief.variance)

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        # A map stays plain until the forecast, so that the noise estimate does not trust its variance.
        return state if isinstance(state.belief, self.belief_type | PlainBelief) else state.as_map()

    def forecast(self, state: TwinState, pilots: SplitPilots, predictor: Predictor | None) -> Epoch:
        belief = self.completed(state.belief)
        predicted = None if predictor is None else predicted_once(state, predictor)
        carried = self.carry(belief) if predicted is None else predicted.mean
        if predicted is not None:
            belief = self.with_errors_moved(belief, predicted.gain * phasor(predicted.transition.angle()))
        found = survey(state.coverage, pilots.all.phi, state.grid)
        aligned = align_link(self.alignment, carried, pilots, state, found)
        return Epoch(belief, aligned, self.expect(belief, carried, aligned, state.age), predicted, found)

    def candidates(self, forecast: Expected, fitting: Pilots) -> tuple[Tensor, Tensor, Tensor]:
        """Update, refresh and hold, each [B,N]."""
        refresh = self.solvers.refresh.propose(self.blank(fitting), fitting)
        return self.solvers.update.propose(forecast, fitting), refresh, forecast.mean

    def residuals(self, epoch: Epoch) -> Tensor:
        _, fitting, held_out = epoch.aligned.pilots
        candidates = torch.stack(self.candidates(epoch.forecast, fitting), 1)
        return held_out.y.unsqueeze(1) - held_out.phi.apply_each(candidates)

    def predicted_error(self, epoch: Epoch) -> Tensor:
        return epoch.forecast.variance.sum(-1, keepdim=True) / epoch.aligned.pilots.all.count

    def misfit(self, epoch: Epoch) -> Tensor:
        fitting = epoch.aligned.pilots.fitting
        return energy(fitting.residual(epoch.forecast.mean)) / fitting.count.squeeze(-1)

    def expected_pilots(self, state: TwinState, epoch: Epoch, pilots: Pilots) -> Tensor:
        # Not the forecast's mean, which has already given way to whatever surprised it.
        carried = self.carry(epoch.belief) if epoch.predicted is None else epoch.predicted.mean
        return epoch.aligned.pilots.all.phi.apply(carried)

    def store(self, state: TwinState, epoch: Epoch, decision: Tensor, lag: int) -> TwinState:
        outcome = self._refit(decision, epoch.forecast, epoch.aligned.pilots.all)
        if not decision.is_cpu:  # `Tracker.observe` would have to wait to see a failure
            outcome, decision = self._held_where_failed(outcome, decision, epoch)
        belief = self.remember(epoch.belief, epoch.forecast, outcome, epoch.aligned, decision)
        window = (*state.window[-lag:], self._record(epoch, outcome, decision, state)) if lag else ()
        pilots, predicted, alignment = epoch.aligned.pilots.all, epoch.forecast.mean, epoch.aligned.alignment
        return state.advanced(belief, decision, pilots, epoch.survey, predicted, alignment=alignment, window=window)

    def smooth(self, state: TwinState) -> Tensor:
        return self.solvers.smoother(state)[0]

    def extrapolate(self, state: TwinState, epochs: float, predictor: Predictor | None) -> Belief:
        belief = self.completed(state.belief)
        if predictor is None:
            return self.aged(belief, self.carry(belief, epochs), state, epochs)
        carried, gain = predicted_ahead(state, predictor, epochs)
        return self.aged(self.with_errors_moved(belief, gain.to(carried.dtype)), carried, state, epochs)

    def weights(self) -> dict[str, Tensor]:
        update, refresh, _ = self.solvers
        return self.state_dict() | update.state_dict(prefix="update.") | refresh.state_dict(prefix="refresh.")

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int) -> int:
        window = (lag + 1) * rows
        factorisation = (window <= DIRECT_LIMIT) * (3 * (lag + 1) * window * bins + 4 * window**2)
        smoothing = (lag + 1) ** 2 * 16 * bins + factorisation
        return 8 * (256 * bins + (lag > 0) * (smoothing + dense * 4 * window * bins))

    def _refit(self, decision: Tensor, forecast: Expected, pilots: Pilots) -> Found:
        """Work out only the outcomes that some trajectory chose."""
        outcomes: dict[int, Callable[[], Found]] = {
            UPDATE: lambda: self.solvers.update(forecast, pilots),
            REFRESH: lambda: self.solvers.refresh(self.blank(pilots), pilots),
            HOLD: lambda: self.held(forecast, pilots),
        }
        merged = None
        for choice, outcome in outcomes.items():
            chosen = decision == choice
            if may_be_set(chosen):
                merged = outcome() if merged is None else map_tensors(partial(pick, chosen), outcome(), merged)
        assert merged is not None
        return merged

    def _held_where_failed(self, outcome: Found, decision: Tensor, epoch: Epoch) -> tuple[Found, Tensor]:
        failed = not_finite(outcome.mean) | not_finite(outcome.variance)
        held = self.held(epoch.forecast, epoch.aligned.pilots.all)
        return map_tensors(partial(pick, failed), held, outcome), decision.masked_fill(failed, HOLD)

    def _record(self, epoch: Epoch, outcome: Found, decision: Tensor, state: TwinState) -> EpochRecord:
        previous, unit, forecast, refreshed = state.belief.mean, state.unit, epoch.forecast, decision == REFRESH
        pilots, alignment, transition = epoch.aligned.pilots.all, epoch.aligned.alignment, forecast.transition
        if epoch.predicted is not None:
            transition = transition * epoch.predicted.transition
        return EpochRecord(
            y=pilots.y,
            phi=pilots.phi,
            unit=unit,
            timing=torch.zeros_like(unit) if alignment is None else alignment.timing,
            refreshed=refreshed,
            estimate=outcome.mean,
            anchor=pick(refreshed, outcome.mean, forecast.mean),
            transition=transition.expand(previous.shape),
            offset=forecast.mean - transition * previous,
            **self.ties(forecast, outcome, refreshed)._asdict(),
        )
