"""The twin's loop. Paper mode and the learned twins are settings of it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.host import own_settings
from unfolded_et.priors.analytic import AnalyticPrior, PriorSettings
from unfolded_et.priors.bins import Solvers
from unfolded_et.priors.controller import ControllerSettings, LearnedPrior
from unfolded_et.priors.correct import Corrector, CorrectorSettings
from unfolded_et.priors.posterior import PosteriorCorrector
from unfolded_et.priors.prior import Predictor, Prior
from unfolded_et.priors.smoother import Smoother, SmootherSettings
from unfolded_et.priors.spectral import between
from unfolded_et.priors.spectral.inference import SpectralSettings
from unfolded_et.priors.spectral.prior import SpectralPrior
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import energy, may_be_set
from unfolded_et.settings import require
from unfolded_et.tracking.align import AlignSettings
from unfolded_et.tracking.belief import Belief, PlainBelief
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.join import apart
from unfolded_et.tracking.misses import unexplained
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.receiver.front_end import front_end
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE, TwinState
from unfolded_et.twin.base import BaseTwin, Solver
from unfolded_et.twin.gate import GateSettings, decide

IDLE_PROX = (
    "on these pilots this twin calls a prox only to find a new path, which may be never; "
    "in 'unrolled' it makes every estimate"
)


@dataclass(frozen=True)
class TwinSettings:
    """A `controller` replaces the analytic `prior`. With `spectral`, links with regular pilots go to that prior."""

    predictor: AlignSettings = field(default_factory=AlignSettings)
    prior: PriorSettings = field(default_factory=PriorSettings)
    controller: ControllerSettings | None = None
    spectral: SpectralSettings | None = None
    update: CorrectorSettings = field(default_factory=CorrectorSettings)
    refresh: CorrectorSettings = field(default_factory=lambda: CorrectorSettings(lam=0.3, support_limit=10))
    gate: GateSettings = field(default_factory=GateSettings)
    smoother: SmootherSettings = field(default_factory=SmootherSettings)
    # Follow the radio's gains and learn its noise, interference included. null: if there is a controller or `spectral`.
    mend_faults: bool | None = None

    def __post_init__(self) -> None:
        for corrector in (self.update, self.refresh):
            matched = (corrector.debias == "posterior") == (self.controller is not None)
            require(matched, "a controller and 'debias: posterior' go together; set both, for update and refresh")


class Twin(BaseTwin):
    """An electromagnetic twin."""

    kind = "twin"
    smoother: Smoother
    settings: TwinSettings

    def __init__(self, settings: TwinSettings) -> None:
        super().__init__(settings)
        self.held_out_share = settings.gate.held_out_share
        learned = settings.controller is not None or settings.spectral is not None
        self.follows = settings.predictor.follows(learned if settings.mend_faults is None else settings.mend_faults)
        corrector = Corrector if settings.controller is None else PosteriorCorrector
        solvers = Solvers(corrector(settings.update), corrector(settings.refresh), Smoother(settings.smoother))
        self.prior = (
            AnalyticPrior(settings.prior, settings.predictor, solvers)
            if settings.controller is None
            else LearnedPrior(settings.controller, settings.predictor, solvers)
        )
        self.update, self.refresh, self.smoother = solvers
        self.spectral = None if settings.spectral is None else SpectralPrior(settings.spectral)
        self.learns_ports = settings.spectral is not None
        self.predictor: Predictor | None = None

    def solvers(self) -> dict[str, Solver]:
        own = {name: getattr(self, name).solver for name in ("update", "refresh", "smoother")}
        return own | ({} if self.spectral is None else {"births": self.spectral.births})

    def shrinking_solvers(self) -> dict[str, Solver]:
        unused = [name for name in ("update", "refresh") if getattr(self.settings, name).solver == "omp"]
        return {name: solver for name, solver in self.solvers().items() if name not in unused}

    def priors(self) -> tuple[Prior[Any, Any], ...]:
        """In the order in which they are offered a new link. The last suits any."""
        # A user's predictor works on the DFT bins, where the spectral prior keeps nothing.
        return (self.prior,) if self.spectral is None or self.predictor is not None else (self.spectral, self.prior)

    @property
    def chooses_beams(self) -> bool:
        return self.spectral in self.priors()

    def prior_for(self, state: TwinState, observation: Observation | None = None) -> Prior[Any, Any]:
        """The prior whose belief the state holds; for a new link, the first that suits the `observation`."""
        priors = self.priors()
        owner = next((prior for prior in priors if isinstance(state.belief, prior.belief_type)), priors[-1])
        if observation is None:
            return owner
        is_new = isinstance(state.belief, PlainBelief) or not may_be_set(state.started)
        if is_new or not owner.can_read(observation):
            return next(prior for prior in priors if prior.suits(state, observation))
        return owner

    def advance(self, state: TwinState, pilots: SplitPilots, lag: int) -> TwinState:
        """eq:et-update-query, eq:step-predict, eq:step-measure, eq:step-correct, eq:step-store."""
        prior = self.prior_for(state)
        if prior is self.spectral:
            self.remark_idle_prox((), False, IDLE_PROX)
        else:
            self.remark_idle_prox(("update", "refresh"), lag > 0)
        return apart(prior.groups(state, pilots.all), partial(self._advance, prior, lag), state, pilots)

    def _advance(self, prior: Prior[Any, Any], lag: int, state: TwinState, pilots: SplitPilots) -> TwinState:
        # Predict, and find the radio's frame from the fitting pilots
        forecast = prior.forecast(state, pilots, self.predictor)
        radio = front_end(state, pilots, self.follows, partial(prior.expectation, forecast))
        first = radio.from_fitting()

        # Measure and correct, on the fitting pilots, and let the held-out pilots choose
        measured = prior.measure(state, forecast, first.pilots, self.follows, radio.phase_steps(first))
        decision = torch.full_like(state.decision, UPDATE)
        unopposed = radio.calm & (self.settings.gate.incumbent == "update")
        judged = state.started & (~unopposed if state.coverage is None else ~unopposed | state.coverage.is_widened())
        noise, missed = 1 + radio.unseen_noise(first), None
        if self._gated and may_be_set(judged):
            decision, missed = self._choose(prior, measured, noise, unopposed)

        # Store the choice, refitted on all pilots
        final = radio.from_all(first, prior.frames_needed(forecast) > 0)
        decision = decision.masked_fill(~state.started, REFRESH).masked_fill(~final.pilots.all.heard, HOLD)
        state = radio.recorded(final, max(lag + 1, prior.frames_needed(forecast)))
        state = prior.store(state, measured, pilots.after_gate(final.pilots), decision, lag, radio.calm)
        if missed is not None and self.settings.gate.margin == "predictive":
            state = _widened(state, first.pilots.held_out, missed, noise, judged)
        return state if lag or state.smoothed is None else replace(state, smoothed=None)

    def coasted(self, state: TwinState, observation: Observation, lag: int) -> TwinState | None:
        if self.prior_for(state) is not self.spectral or self.settings.gate.incumbent != "update":
            return None
        assert self.spectral is not None
        return self.spectral.coasted(state, observation, lag, partial(self.held_out, state, observation))

    def first_confidence(self, mean: Tensor) -> Tensor:
        return self.prior.activity(mean) if isinstance(self.prior, AnalyticPrior) else super().first_confidence(mean)

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        state = state.ready_for(observation.phi is not None or observation.beams is not None)
        return self.prior_for(state, observation).adopt(state, observation)

    def split(self, state: TwinState, y: Tensor, phi: PilotOperator, mask: Tensor | None) -> SplitPilots:
        return self.prior_for(state).split(y, phi, mask, self.held_out_share)

    def for_noise(self, state: TwinState, fitting: Pilots) -> Pilots:
        return fitting if self.prior_for(state) is self.spectral else super().for_noise(state, fitting)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        return self.prior_for(state).estimate_noise(state, fitting)

    @own_settings
    def smooth(self, state: TwinState) -> TwinState:
        prior = self.prior_for(state)
        return replace(state, smoothed=apart(prior.groups(state), prior.smooth, state))

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        prior = self.prior_for(state)
        return apart(prior.groups(state), lambda part: prior.extrapolate(part, epochs, self.predictor), state)

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        if self.spectral is None or any(self.prior_for(state) is not self.spectral for state in states):
            return super().at(states, times, wanted)
        return between.at(self.spectral, states, times, wanted)

    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        if not self.chooses_beams:
            return super().choose_beams(state, count, codebook)
        prior = self.prior_for(state)
        return apart(prior.groups(state), lambda part: prior.next_beams(part, count, codebook), state)

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        return self.prior_for(state).weights()

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        extra = max(prior.bytes_per_trajectory(rows, bins, dense, lag) for prior in self.priors())
        return super().bytes_per_trajectory(rows, bins, dense) + extra

    def _epoch_context(self, state: TwinState, observation: Observation) -> AbstractContextManager[object]:
        # A user's predictor may hold trainable tensors anywhere, or use autograd itself.
        return super()._epoch_context(state, observation) if self.predictor is None else nullcontext()

    def _parts_for(self, state: TwinState) -> Sequence[nn.Module]:
        """Looking through the other prior's parameters too would cost a fiftieth of a step."""
        stays = isinstance(state.belief, self.prior.belief_type) and may_be_set(state.started)
        return (self.prior, self.update, self.refresh, self.smoother) if stays else (self,)

    @torch.no_grad()
    def _choose(
        self, prior: Prior[Any, Any], measured: object, noise: Tensor | float, unopposed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The decision [B], and the energy [B] by which that candidate has missed the held-out pilots."""
        gate, residuals = self.settings.gate, prior.residuals(measured)
        noise = noise if gate.margin == "noise" else prior.predicted_error(measured) + noise
        decision = prior.carried_out(measured, decide(gate, residuals, noise)).masked_fill(unopposed, UPDATE)
        return decision, energy(residuals).gather(-1, decision.unsqueeze(-1)).squeeze(-1)


@torch.no_grad()
def _widened(state: TwinState, held_out: Pilots, missed: Tensor, noise: Tensor | float, judged: Tensor) -> TwinState:
    """A model on the bins reports the error that the `held_out` pilots show, if its own variance cannot explain it."""
    if state.coverage is None:
        return state
    count, seen = held_out.count, held_out.column_level
    claimed = state.belief.variance.sum(-1, keepdim=True) * seen / count
    missed = missed.unsqueeze(-1)
    shown = (missed - noise * count) / seen * (unexplained(missed, count, claimed, noise) > 0)
    return replace(state, coverage=state.coverage.widened(shown[:, 0] * state.unit.square(), judged & held_out.heard))
