"""What the stored state says about the next epoch, by the paper's formulas."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_et.engines.bins.align import Aligned, AlignSettings
from unfolded_et.engines.bins.correct import Estimate, Forecast, flat_forecast
from unfolded_et.engines.bins.engine import BinEngine, Epoch, Solvers, Ties
from unfolded_et.engines.bins.state import BinState
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, pick, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.factors import Factors
from unfolded_et.twin.ahead import random_walk
from unfolded_et.twin.belief import Belief, BinBelief, activity
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import HOLD, REFRESH


@stored("analytic")
@dataclass(frozen=True, eq=False)
class AnalyticBelief(BinBelief):
    """eq:twin-state, without the age."""


@dataclass(frozen=True)
class PriorSettings:
    new_path_variance: float = 1e-4  # q0, as a share of the channel's energy
    active_variance: float = 4e-3  # q1, likewise
    confidence_share: float = 0.5  # α
    weight_floor: float = 0.05  # ε
    confidence_rate: float = 0.5  # η_p
    activity_threshold: float = 0.1  # τ over the peak magnitude
    activity_softness: float = 0.25  # ζ over τ
    hold_decay: float = 0.98  # on the confidence
    fade: float = 0.0  # the share that a surely inactive bin loses per epoch; the paper has none
    trainable: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_within(self, 0, math.inf, "new_path_variance", "active_variance")
        require_within(self, 0, math.inf, "weight_floor", "activity_threshold", "activity_softness", strict=True)
        require_within(self, 0, 1, *SHARES)


GAP_WARNING = (
    "these pilots leave part of the channel unresolved, which paper mode's variance does not show; "
    "move the pilots from epoch to epoch, or use 'learned'"
)
SCALES = ("new_path_variance", "active_variance", "weight_floor", "activity_threshold", "activity_softness")
SHARES = ("confidence_share", "confidence_rate", "hold_decay", "fade")


class AnalyticPrior(BinEngine[BinBelief, Forecast, Estimate]):
    """eq:variance-prediction, eq:weights and eq:confidence-update, with constants that can be trained."""

    belief_type = AnalyticBelief

    def __init__(self, settings: PriorSettings, alignment: AlignSettings, solvers: Solvers) -> None:
        super().__init__(alignment, solvers)
        self.settings = settings
        self.factors = Factors(dict.fromkeys(SCALES + SHARES, 8.0), trainable=settings.trainable)
        self._analytic = torch.tensor([getattr(settings, name) for name in self.factors.names], dtype=torch.float64)
        self._is_share = torch.tensor([name in SHARES for name in self.factors.names], dtype=torch.float64)
        # Paper mode is FISTA with nothing to learn.
        update = solvers.update.settings
        self._is_paper, self._warned = update.solver == "fista" and not (update.trainable or settings.trainable), False

    def store(self, state: BinState, epoch: Epoch, pilots: SplitPilots, decision: Tensor, lag: int) -> BinState:
        state = super().store(state, epoch, pilots, decision, lag)
        if not self._is_paper or state.coverage is None or not may_be_set(state.coverage.patterned):
            return state
        if not self._warned and not decision.is_meta and state.coverage.has_lasting_gap().any():
            self._warned = True
            warnings.warn(GAP_WARNING, stacklevel=2)
        return replace(state, coverage=state.coverage.unadmitted())

    def constants(self, like: Tensor) -> dict[str, Tensor]:
        """The values in use. A factor scales a share's odds, which keeps it between 0 and 1."""
        factors = self.factors.table(like)[:, 0]
        analytic, is_share = (value.to(factors, non_blocking=True) for value in (self._analytic, self._is_share))
        values = analytic * factors / (1 + is_share * analytic * (factors - 1))
        return dict(zip(self.factors.names, values.unbind(), strict=True))

    def first_confidence(self, mean: Tensor) -> Tensor:
        """eq:activity-score [B,N], with this prior's τ and ζ."""
        return _activity(self.constants(mean), mean)

    def completed(self, belief: Belief) -> BinBelief:
        assert isinstance(belief, BinBelief)
        return belief

    def carry(self, belief: BinBelief, epochs: Tensor | float) -> Tensor:
        return belief.mean

    def aged(self, belief: BinBelief, carried: Tensor, state: BinState, epochs: float) -> Belief:
        c = self.constants(carried)
        process = energy(belief.mean).unsqueeze(-1) * _change(c, belief.confidence)
        return random_walk(belief, carried, 1 - c["fade"] * (1 - belief.confidence), process, epochs)

    def expect(
        self, belief: BinBelief, carried: Tensor, aligned: Aligned, age: Tensor, interval: Tensor | None
    ) -> Forecast:
        """eq:prediction, eq:change-scale."""
        c = self.constants(carried)
        fade = c["fade"] * aligned.pilots.fitting.heard.unsqueeze(-1)  # silence is no sign of inactivity
        transition = aligned.gain * (1 - fade * (1 - belief.confidence))
        scale = energy(belief.mean).unsqueeze(-1).maximum(aligned.pilots.fitting.channel_energy())
        process = scale * _change(c, belief.confidence)
        process = process if interval is None else process * interval.unsqueeze(-1)
        variance = power(transition) * belief.variance + process
        relative = variance / lifted(variance.mean(-1, keepdim=True))
        inverse_scale = (c["weight_floor"] + torch.lerp(relative, belief.confidence, c["confidence_share"])).rsqrt()
        weights = inverse_scale / median(inverse_scale)
        return Forecast(transition * carried, variance, weights, torch.ones_like(scale), transition)

    def blank(self, pilots: Pilots) -> Forecast:
        return flat_forecast(pilots)

    def held(self, forecast: Forecast, pilots: Pilots) -> Estimate:
        return Estimate(forecast.mean, forecast.variance)

    def remember(
        self, belief: BinBelief, forecast: Forecast, outcome: Estimate, aligned: Aligned, decision: Tensor
    ) -> BinBelief:
        c = self.constants(outcome.mean)
        score = _activity(c, outcome.mean)
        confidence = pick(decision == REFRESH, score, torch.lerp(belief.confidence, score, c["confidence_rate"]))
        confidence = pick(decision == HOLD, belief.confidence * c["hold_decay"], confidence)
        return AnalyticBelief(outcome.mean, outcome.variance, confidence)

    def ties(self, forecast: Forecast, outcome: Estimate, refreshed: Tensor) -> Ties:
        ones = torch.ones_like(forecast.variance)
        return Ties(ones, ones, pick(refreshed, ones, forecast.weights))


def _activity(c: dict[str, Tensor], mean: Tensor) -> Tensor:
    return activity(mean, c["activity_threshold"], c["activity_softness"])


def _change(c: dict[str, Tensor], confidence: Tensor) -> Tensor:
    """The process variance [B,N] over the channel's energy."""
    return c["new_path_variance"] + c["active_variance"] * confidence


def median(values: Tensor) -> Tensor:
    """[B,N] -> [B,1], averaging the middle two of an even count."""
    bins = values.shape[-1]
    return values.sort(-1).values[:, (bins - 1) // 2 : bins // 2 + 1].mean(-1, keepdim=True)
