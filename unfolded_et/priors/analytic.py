"""What the stored state says about the next epoch, by the paper's formulas."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, pick, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.gaussian import Posterior
from unfolded_et.tracking.align import Aligned
from unfolded_et.tracking.pilots import Pilots
from unfolded_et.tracking.state import HOLD, REFRESH, Belief
from unfolded_et.tracking.tracker import activity


class Forecast(NamedTuple):
    """The prediction and the prior on its correction, in working units."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]
    weights: Tensor  # [B, N] eq:weights
    ridge: Tensor  # [B, N or 1] multiplies μ
    transition: Tensor  # [B, N or 1] diagonal F
    # The Gaussian prior of `debias: posterior`: covariance + diag(independent + growth |solution|²).
    exact: bool = False  # keep the covariance and factor the posterior, or else iterate on variances
    covariance: Tensor | None = None  # [B, N, N]
    shared: Tensor | None = None  # [B, K, N] without a covariance, rows whose outer products stand for it
    independent: Tensor | None = None  # [B, N]
    growth: Tensor | None = None  # [B, N or 1]
    process: Tensor | None = None  # [B, N] the share of `variance` that this epoch added
    controls: tuple[Tensor, ...] = ()  # what the controller keeps for storing
    is_zero: bool = False  # `mean` is known to be zero

    def residual(self, pilots: Pilots) -> Tensor:
        """What the prediction leaves of the pilots, [B,M]."""
        return pilots.y if self.is_zero else pilots.residual(self.mean)


class Estimate(NamedTuple):
    """A refitted candidate."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]
    posterior: Posterior | None = None
    added: Tensor | None = None  # [B, N] prior variance that the sparse solution added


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


SCALES = ("new_path_variance", "active_variance", "weight_floor", "activity_threshold", "activity_softness")
SHARES = ("confidence_share", "confidence_rate", "hold_decay", "fade")


class AnalyticPrior(nn.Module):
    """eq:variance-prediction, eq:weights and eq:confidence-update, with constants that can be trained."""

    def __init__(self, settings: PriorSettings) -> None:
        super().__init__()
        self.settings = settings
        self.factors = Factors(dict.fromkeys(SCALES + SHARES, 8.0), trainable=settings.trainable)
        self._analytic = torch.tensor([getattr(settings, name) for name in self.factors.names], dtype=torch.float64)
        self._is_share = torch.tensor([name in SHARES for name in self.factors.names], dtype=torch.float64)

    def constants(self, like: Tensor) -> dict[str, Tensor]:
        """The values in use. A factor scales a share's odds, which keeps it between 0 and 1."""
        factors = self.factors.table(like)[:, 0]
        analytic, is_share = (value.to(factors, non_blocking=True) for value in (self._analytic, self._is_share))
        values = analytic * factors / (1 + is_share * analytic * (factors - 1))
        return dict(zip(self.factors.names, values.unbind(), strict=True))

    def carry(self, belief: Belief) -> Tensor:
        """The channel [B,N] moved on by one epoch, before any pilot is seen."""
        return belief.mean

    def forecast(self, belief: Belief, carried: Tensor, aligned: Aligned, age: Tensor) -> Forecast:
        c = self.constants(carried)
        fade = c["fade"] * aligned.pilots.fitting.heard.unsqueeze(-1)  # silence is no sign of inactivity
        transition = aligned.gain * (1 - fade * (1 - belief.confidence))
        scale = energy(belief.mean).unsqueeze(-1).maximum(aligned.pilots.fitting.channel_energy())
        process = scale * (c["new_path_variance"] + c["active_variance"] * belief.confidence)
        variance = power(transition) * belief.variance + process
        relative = variance / lifted(variance.mean(-1, keepdim=True))
        inverse_scale = (c["weight_floor"] + torch.lerp(relative, belief.confidence, c["confidence_share"])).rsqrt()
        weights = inverse_scale / median(inverse_scale)
        return Forecast(transition * carried, variance, weights, torch.ones_like(scale), transition)

    def blank(self, pilots: Pilots) -> Forecast:
        """The prior of a refresh, which knows nothing."""
        return flat_forecast(pilots)

    def store(
        self, belief: Belief, forecast: Forecast, outcome: Estimate, aligned: Aligned, decision: Tensor
    ) -> Belief:
        c = self.constants(outcome.mean)
        score = activity(outcome.mean, c["activity_threshold"], c["activity_softness"])
        confidence = pick(decision == REFRESH, score, torch.lerp(belief.confidence, score, c["confidence_rate"]))
        confidence = pick(decision == HOLD, belief.confidence * c["hold_decay"], confidence)
        return Belief(outcome.mean, outcome.variance, confidence)


def flat_forecast(pilots: Pilots) -> Forecast:
    """A zero prediction with unit weights and no bound on the variance."""
    shape = pilots.y.shape[0], pilots.phi.shape[-1]
    mean, ones = pilots.y.new_zeros(shape), pilots.present.new_ones(shape)
    return Forecast(mean, torch.full_like(ones, 1 / NEGLIGIBLE), ones, ones, mean, is_zero=True)


def median(values: Tensor) -> Tensor:
    """[B,N] -> [B,1], averaging the middle two of an even count."""
    bins = values.shape[-1]
    return values.sort(-1).values[:, (bins - 1) // 2 : bins // 2 + 1].mean(-1, keepdim=True)
