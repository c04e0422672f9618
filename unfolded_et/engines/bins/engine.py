"""The paper's loop on the DFT bins: predict, measure, correct, gate and store. ET-ADMM smooths its window."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_et.engines.bins.align import Aligned, AlignSettings, align
from unfolded_et.engines.bins.correct import Corrector, Estimate, Forecast
from unfolded_et.engines.bins.coverage import Survey, survey
from unfolded_et.engines.bins.predictor import Predicted, Predictor, predicted_ahead, predicted_once
from unfolded_et.engines.bins.smoother import Smoother
from unfolded_et.engines.bins.state import BinState, EpochRecord
from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.front_end import at_unit_gain, front_end
from unfolded_et.radio.matching import expecting
from unfolded_et.radio.misses import unexplained
from unfolded_et.radio.receiver import PhaseSteps
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, may_be_set, phasor, pick, power
from unfolded_et.solvers.admm import DIRECT_LIMIT
from unfolded_et.twin.belief import Belief, BinBelief, PlainBelief
from unfolded_et.twin.gate import GateSettings, decide, margin_noise
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE, TwinState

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


class Carried(NamedTuple):
    """A belief moved on, before the pilots' values are seen."""

    belief: Any  # the prior's own
    mean: Tensor  # [B, N]
    predicted: Predicted | None  # what a user's predictor made of the belief
    survey: Survey
    column_level: Tensor  # [B, 1] of the fitting pilots as they came


class Epoch(NamedTuple):
    """An epoch between its forecast and its decision, in units where the radio's gain is one."""

    belief: Any  # the prior's own
    size: Tensor | None  # [B] that gain, unless it is one anyway
    aligned: Aligned
    forecast: Any  # the prior's own
    carried: Carried


class BinEngine(RadioEngine[BinState], Generic[Known, Expected, Found]):
    """Algorithm 1 around a model of each bin's change, which a subclass supplies."""

    belief_type: ClassVar[type[Belief]]
    gate: GateSettings  # the twin sets this and the next
    predictor: Predictor | None = None

    def __init__(self, alignment: AlignSettings, solvers: Solvers) -> None:
        super().__init__()
        self.alignment, self.solvers = alignment, solvers

    @abstractmethod
    def completed(self, belief: Belief) -> Known:
        """The belief itself, or a map's with a blank past."""

    @abstractmethod
    def carry(self, belief: Known, epochs: Tensor | float) -> Tensor:
        """The channel [B,N] moved on, before any pilot is seen."""

    @abstractmethod
    def aged(self, belief: Known, carried: Tensor, state: BinState, epochs: float) -> Belief:
        """What is left of the belief, around `carried`, after `epochs` without pilots."""

    @abstractmethod
    def expect(
        self, belief: Known, carried: Tensor, aligned: Aligned, age: Tensor, interval: Tensor | None
    ) -> Expected:
        """The prediction, and the prior of an update, `interval` [B] epochs on if that is not one."""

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

    def adopt(self, state: TwinState, observation: Observation) -> BinState:
        # A map stays plain until the forecast, so that the noise estimate does not trust its variance.
        return BinState.of(state if isinstance(state.belief, self.belief_type | PlainBelief) else state.as_map())

    def take(self, state: BinState, pilots: SplitPilots, lag: int) -> BinState:
        """eq:et-update-query, eq:step-predict, eq:step-measure, eq:step-correct, eq:step-store."""
        # Predict, and synchronise on the fitting pilots
        carried = self.forecast(state, pilots)
        expect = partial(
            expecting, carried.mean, carried.belief.variance, grid=state.grid, doubts=carried.survey.doubts
        )
        radio = front_end(state, pilots, self.follows, expect)
        first = radio.from_fitting()

        # Measure and correct, on the fitting pilots, and let the held-out pilots choose
        epoch = self.measure(state, carried, first.pilots, radio.phase_steps(first))
        decision, noise, missed = torch.full_like(state.decision, UPDATE), 1 + radio.unseen_noise(first), None
        unopposed = radio.locked & (self.gate.incumbent == "update")
        judged = state.started & (~unopposed if state.coverage is None else ~unopposed | state.coverage.is_widened())
        if self.gated and may_be_set(judged):
            decision, missed = self._choose(epoch, noise, unopposed)

        # Store the choice, refitted on all pilots
        final = radio.from_all(first, revised=False)
        decision = decision.masked_fill(~state.started, REFRESH).masked_fill(~final.pilots.all.heard, HOLD)
        state = self.store(radio.recorded(final, lag + 1), epoch, pilots.after_gate(final.pilots), decision, lag)
        if missed is not None and self.gate.margin == "predictive":
            state = _widened(state, first.pilots.held_out, missed, noise, judged)
        return state

    def forecast(self, state: BinState, pilots: SplitPilots) -> Carried:
        belief = self.completed(state.belief)
        if self.predictor is None:
            predicted, carried = None, self.carry(belief, state.gap.unsqueeze(-1))
        else:
            predicted = predicted_once(state, self.predictor)
            carried = predicted.mean
            belief = self.with_errors_moved(belief, predicted.gain * phasor(predicted.transition.angle()))
        found = survey(state.coverage, pilots.all.phi, state.grid)
        return Carried(belief, carried, predicted, found, pilots.fitting.column_level)

    def measure(self, state: BinState, carried: Carried, pilots: SplitPilots, steps: PhaseSteps) -> Epoch:
        belief, mean, size = carried.belief, carried.mean, None
        if state.receiver is not None:
            # Working units have unit columns, whatever the radio's gain, and whatever is jammed.
            level = (pilots.fitting.column_level / carried.column_level).detach()[:, 0].sqrt()
            if may_be_set(off := pilots.fitting.heard & ((level - 1).abs() > 1e-4)):
                size = torch.where(off, level, 1)
                belief, mean, pilots = belief.rescaled(size), mean * size.unsqueeze(-1), at_unit_gain(pilots, size)
        aligned = align(self.alignment, mean, pilots, state.phase_jitter, carried.survey.moved & ~carried.survey.uneven)
        aligned = aligned._replace(taken_out=steps)
        forecast = self.expect(belief, mean, aligned, state.age, state.interval)
        return Epoch(belief, size, aligned, forecast, carried)

    def candidates(self, forecast: Expected, fitting: Pilots) -> tuple[Tensor, Tensor, Tensor]:
        """Update, refresh and hold, each [B,N]."""
        refresh = self.solvers.refresh.propose(self.blank(fitting), fitting)
        return self.solvers.update.propose(forecast, fitting), refresh, forecast.mean

    def residuals(self, epoch: Epoch) -> Tensor:
        """What those leave of the held-out pilots, [B,3,M_v]."""
        fitting, held_out = epoch.aligned.pilots.fitting, epoch.aligned.pilots.held_out
        candidates = torch.stack(self.candidates(epoch.forecast, fitting), 1)
        return held_out.y.unsqueeze(1) - held_out.phi.apply_each(candidates)

    @torch.no_grad()
    def _choose(self, epoch: Epoch, noise: Tensor | float, unopposed: Tensor) -> tuple[Tensor, Tensor]:
        """The decision [B], and the energy [B] by which that candidate has missed the held-out pilots."""
        residuals, count = self.residuals(epoch), epoch.aligned.pilots.all.count
        noise = margin_noise(self.gate, noise, lambda: epoch.forecast.variance.sum(-1, keepdim=True) / count)
        decision = decide(self.gate, residuals, noise).masked_fill(unopposed, UPDATE)
        return decision, energy(residuals).gather(-1, decision.unsqueeze(-1)).squeeze(-1)

    def store(self, state: BinState, epoch: Epoch, pilots: SplitPilots, decision: Tensor, lag: int) -> BinState:
        """eq:selected-state."""
        unit, size = state.unit, epoch.size
        if size is not None:
            state = replace(state, belief=state.belief.rescaled(size), unit=unit / size)
            pilots = at_unit_gain(pilots, size)
        epoch = epoch._replace(aligned=epoch.aligned._replace(pilots=pilots))
        outcome = self._refit(decision, epoch.forecast, pilots.all)
        belief = self.remember(epoch.belief, epoch.forecast, outcome, epoch.aligned, decision)
        window = (*state.window[-lag:], self._record(epoch, outcome, decision, state)) if lag else ()
        changes = {"phase_jitter": epoch.aligned.jitter, "window": window}
        state = state.advanced(belief, decision, pilots.all, epoch.carried.survey, epoch.forecast.mean, **changes)
        return state if size is None else replace(state, belief=belief.rescaled(size.reciprocal()), unit=unit)

    def smooth(self, state: TwinState) -> Tensor:
        return self.solvers.smoother(BinState.of(state))[0]

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        state, belief = BinState.of(state), self.completed(state.belief)
        if self.predictor is None:
            return self.aged(belief, self.carry(belief, epochs), state, epochs)
        carried, gain = predicted_ahead(state, self.predictor, epochs)
        return self.aged(self.with_errors_moved(belief, gain.to(carried.dtype)), carried, state, epochs)

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        update, refresh, _ = self.solvers
        return self.state_dict() | update.state_dict(prefix="update.") | refresh.state_dict(prefix="refresh.")

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        window = (lag + 1) * rows
        factorisation = (window <= DIRECT_LIMIT) * (3 * (lag + 1) * window * bins + 4 * window**2)
        smoothing = (lag + 1) ** 2 * 16 * bins + factorisation
        own = 8 * (256 * bins + (lag > 0) * (smoothing + dense * 4 * window * bins))
        return super().bytes_per_trajectory(rows, bins, dense) + own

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

    def _record(self, epoch: Epoch, outcome: Found, decision: Tensor, state: BinState) -> EpochRecord:
        previous, unit, forecast, refreshed = state.belief.mean, state.unit, epoch.forecast, decision == REFRESH
        pilots, transition = epoch.aligned.pilots.all, forecast.transition
        if epoch.carried.predicted is not None:
            transition = transition * epoch.carried.predicted.transition
        return EpochRecord(
            y=pilots.y,
            phi=pilots.phi,
            unit=unit,
            refreshed=refreshed,
            estimate=outcome.mean,
            anchor=pick(refreshed, outcome.mean, forecast.mean),
            transition=transition.expand(previous.shape),
            offset=forecast.mean - transition * previous,
            **self.ties(forecast, outcome, refreshed)._asdict(),
        )


@torch.no_grad()
def _widened(state: BinState, held_out: Pilots, missed: Tensor, noise: Tensor | float, judged: Tensor) -> BinState:
    """Report the error that the `held_out` pilots show, if the variance cannot explain it."""
    if state.coverage is None:
        return state
    count, seen = held_out.count, held_out.column_level
    claimed = state.belief.variance.sum(-1, keepdim=True) * seen / count
    missed = missed.unsqueeze(-1)
    shown = (missed - noise * count) / seen * (unexplained(missed, count, claimed, noise) > 0)
    return replace(state, coverage=state.coverage.widened(shown[:, 0] * state.unit.square(), judged & held_out.heard))
