"""The twin's loop. Paper mode and the learned twins are settings of it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_et.priors.analytic import AnalyticPrior, Estimate, Forecast, PriorSettings
from unfolded_et.priors.controller import ControllerSettings, LearnedPrior
from unfolded_et.priors.correct import Corrector, CorrectorSettings
from unfolded_et.sensing.checks import check_shape
from unfolded_et.sensing.grid import delayed
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, pick, plus_diagonal
from unfolded_et.settings import require
from unfolded_et.solvers.admm import DIRECT_LIMIT
from unfolded_et.solvers.gaussian import Posterior
from unfolded_et.tracking.align import AlignSettings, align
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE, EpochRecord, TwinState, map_tensors
from unfolded_et.tracking.tracker import Tracker
from unfolded_et.twin.gate import GateSettings, decide
from unfolded_et.twin.smoother import Smoother, SmootherSettings

# The least variance, in noise powers, that the smoother grants a bin; it bounds the system's condition.
TIGHTEST_TIE = 1e-4


@dataclass(frozen=True)
class TwinSettings:
    """A `controller` replaces the analytic `prior`."""

    predictor: AlignSettings = field(default_factory=AlignSettings)
    prior: PriorSettings = field(default_factory=PriorSettings)
    controller: ControllerSettings | None = None
    update: CorrectorSettings = field(default_factory=CorrectorSettings)
    refresh: CorrectorSettings = field(default_factory=lambda: CorrectorSettings(lam=0.3, support_limit=10))
    gate: GateSettings = field(default_factory=GateSettings)
    smoother: SmootherSettings = field(default_factory=SmootherSettings)

    def __post_init__(self) -> None:
        for corrector in (self.update, self.refresh):
            matched = (corrector.debias == "posterior") == (self.controller is not None)
            require(matched, "a controller and 'debias: posterior' go together; set both, for update and refresh")


class Twin(Tracker):
    """An electromagnetic twin."""

    smooths = True
    settings: TwinSettings

    def __init__(self, settings: TwinSettings) -> None:
        super().__init__(settings)
        self.held_out_share = settings.gate.held_out_share
        controller = settings.controller
        self.prior = AnalyticPrior(settings.prior) if controller is None else LearnedPrior(controller)
        self.update = Corrector(settings.update)
        self.refresh = Corrector(settings.refresh)
        self.smoother = Smoother(settings.smoother)
        self.predictor: Callable[[Tensor], Tensor] | None = None
        self._gated = True

    @contextmanager
    def ungated(self) -> Iterator[None]:
        """Accept every update. Training needs this: a decision has no gradient."""
        self._gated = False
        try:
            yield
        finally:
            self._gated = True

    def advance(self, state: TwinState, pilots: SplitPilots, lag: int) -> TwinState:
        # Predict
        carried = self._carry(state)
        aligned = align(self.settings.predictor, carried, pilots, state.alignment, state.grid)
        pilots = aligned.pilots
        forecast = self.prior.forecast(state.belief, carried, aligned, state.age)

        # Measure and correct, on the fitting pilots, and let the held-out pilots choose
        if self._gated and may_be_set(state.started):
            decision = self._choose(forecast, pilots)
        else:
            decision = torch.full_like(state.decision, UPDATE)
        decision = decision.masked_fill(~state.started, REFRESH).masked_fill(~pilots.all.heard, HOLD)

        # Store the choice, refitted on all pilots
        outcome = self._refit(decision, forecast, pilots.all)
        belief = self.prior.store(state.belief, forecast, outcome, aligned, decision)
        stored = replace(state, belief=belief, decision=decision, alignment=aligned.alignment)
        if not lag:
            return replace(stored, window=(), smoothed=None) if state.window else stored
        if self.predictor is not None:
            # The smoother needs a linear F: take the common gain that the user's predictor applied.
            previous = state.belief.mean
            gain = torch.linalg.vecdot(previous, carried) / lifted(energy(previous))
            forecast = forecast._replace(transition=forecast.transition * gain.unsqueeze(-1))
        record = _record(stored, state.belief.mean, forecast, outcome, pilots.all)
        return replace(stored, window=(*state.window[-lag:], record))

    def smooth(self, state: TwinState) -> TwinState:
        return replace(state, smoothed=self.smoother(state)[0])

    def candidates(self, forecast: Forecast, fitting: Pilots) -> tuple[Tensor, Tensor, Tensor]:
        """Update, refresh and hold, each [B,N]."""
        refresh = self.refresh.propose(self.prior.blank(fitting), fitting)
        return self.update.propose(forecast, fitting), refresh, forecast.mean

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        keeps_covariance = isinstance(self.prior, LearnedPrior) and bins <= self.prior.full_covariance_bins
        window = (lag + 1) * rows
        factorisation = (window <= DIRECT_LIMIT) * (3 * (lag + 1) * window * bins + 4 * window**2)
        smoothing = (lag + 1) ** 2 * 16 * bins + factorisation
        extra = 256 * bins + keeps_covariance * 10 * bins**2 + (lag > 0) * (smoothing + dense * 4 * window * bins)
        return super().bytes_per_trajectory(rows, bins, dense or keeps_covariance) + 8 * extra

    def _epoch_context(self, state: TwinState, observation: Observation) -> AbstractContextManager[object]:
        # A user's predictor may hold trainable tensors anywhere, or use autograd itself.
        return super()._epoch_context(state, observation) if self.predictor is None else nullcontext()

    def _carry(self, state: TwinState) -> Tensor:
        if self.predictor is None:
            return self.prior.carry(state.belief)
        predicted = self.predictor(state.x_hat).to(state.belief.mean.dtype)
        check_shape("the predictor's result", predicted.shape, "BN", B=len(state.unit), N=state.belief.mean.shape[1])
        if state.alignment is not None and state.grid is not None:
            predicted = delayed(predicted, -state.alignment.timing, state.grid)
        return predicted / state.unit.unsqueeze(-1)

    @torch.no_grad()
    def _choose(self, forecast: Forecast, pilots: SplitPilots) -> Tensor:
        gate, held_out = self.settings.gate, pilots.held_out
        residuals = held_out.y.unsqueeze(1) - held_out.phi.apply_each(
            torch.stack(self.candidates(forecast, pilots.fitting), 1)
        )
        if gate.margin == "noise":
            return decide(gate, residuals)
        return decide(gate, residuals, lifted(forecast.variance.sum(-1, keepdim=True) / pilots.all.count, 1))

    def _refit(self, decision: Tensor, forecast: Forecast, pilots: Pilots) -> Estimate:
        """Work out only the outcomes that some trajectory chose."""
        outcomes: dict[int, Callable[[], Estimate]] = {
            UPDATE: lambda: self.update(forecast, pilots),
            REFRESH: lambda: self.refresh(self.prior.blank(pilots), pilots),
            HOLD: lambda: _held(forecast, pilots),
        }
        merged = None
        for choice, outcome in outcomes.items():
            chosen = decision == choice
            if may_be_set(chosen):
                merged = outcome() if merged is None else map_tensors(partial(pick, chosen), outcome(), merged)
        assert merged is not None
        return merged


def _held(forecast: Forecast, pilots: Pilots) -> Estimate:
    """The forecast itself, in the form of the other outcomes."""
    if forecast.independent is None:
        return Estimate(forecast.mean, forecast.variance)
    covariance = None if forecast.covariance is None else plus_diagonal(forecast.covariance, forecast.independent)
    nothing, zeros = torch.zeros_like(forecast.mean), torch.zeros_like(forecast.variance)
    posterior = Posterior(nothing, forecast.variance, covariance, nothing, zeros, pilots.present.clamp_min(1))
    return Estimate(forecast.mean, forecast.variance, posterior, zeros)


def _record(state: TwinState, previous: Tensor, forecast: Forecast, outcome: Estimate, pilots: Pilots) -> EpochRecord:
    refreshed = state.decision == REFRESH
    ones = torch.ones_like(forecast.variance)
    ridge = anchor_ridge = ones
    weights = pick(refreshed, ones, forecast.weights)
    if forecast.process is not None and outcome.added is not None:
        # A controller knows each bin's variance, so R is its inverse and w its inverse root.
        ridge = 1 / (forecast.process + outcome.added + TIGHTEST_TIE)
        anchor_ridge = 1 / (pick(refreshed, outcome.variance, forecast.variance + outcome.added) + TIGHTEST_TIE)
        weights = pick(refreshed, anchor_ridge, ridge).sqrt()
    return EpochRecord(
        y=pilots.y,
        phi=pilots.phi,
        unit=state.unit,
        timing=torch.zeros_like(state.unit) if state.alignment is None else state.alignment.timing,
        refreshed=refreshed,
        estimate=outcome.mean,
        anchor=pick(refreshed, outcome.mean, forecast.mean),
        anchor_ridge=anchor_ridge,
        transition=forecast.transition.expand(previous.shape),
        offset=forecast.mean - forecast.transition * previous,
        ridge=ridge,
        weights=weights,
    )
