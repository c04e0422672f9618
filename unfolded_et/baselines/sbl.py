"""Sequential sparse Bayesian learning."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_et.baselines.base import Filter, FilterBelief, process_noise
from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.belief import activity


@dataclass(frozen=True)
class SBLSettings:
    predictor: AlignSettings = field(default_factory=AlignSettings)
    iterations: int = 5
    forgetting: float = 0.01  # the share of the channel's power that does not carry over
    change: float = 0.01  # least process variance over a bin's tracked power
    birth: float = 0.001  # and over the mean tracked power
    active_change: float = 0.1  # the same, added on bins that surely hold a path
    active_threshold: float = 3.0  # on a bin's power over its error variance
    power_rate: float = 0.3
    start: float = 0.3  # the share of the unexplained residual that the learned variances start from
    sparsity: float = 2.0  # a variance grows while its bin's normalised score exceeds this

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "iterations")
        require_within(self, 0, 1, "forgetting", "power_rate")
        require_within(self, 0, math.inf, "change", "birth", "active_change", "active_threshold", "start")
        require_within(self, 0, math.inf, "sparsity", strict=True)


class SBL(Filter):
    """Each epoch, learns the variance of every bin's change by fixed-point evidence maximisation,
    on top of the variance that the last epoch left. Only variances carry over, not covariances."""

    kind = "sbl"
    keeps_covariance = False
    settings: SBLSettings

    def __init__(self, settings: SBLSettings) -> None:
        super().__init__(settings, settings.predictor, math.sqrt(1 - settings.forgetting))

    def process(self, belief: FilterBelief) -> Tensor:
        # A weak path may drift as fast as a strong one, which noise in proportion to its power cannot follow.
        s, strength = self.settings, power(belief.mean)
        active = (strength / (strength + s.active_threshold * belief.variance + NEGLIGIBLE)).square()
        return process_noise(belief.power, s.change, s.birth + s.active_change * active)

    def correct(self, predicted: FilterBelief, pilots: Pilots) -> FilterBelief:
        s, r = self.settings, pilots.residual(predicted.mean)
        known = predicted.variance + self.process(predicted)
        unexplained = (energy(r) - pilots.present - known.sum(-1)).maximum(0.1 * pilots.present)
        learned = (s.start * unexplained / known.shape[-1]).unsqueeze(-1)
        found = exact_posterior(r, pilots.phi, known + learned)
        for _ in range(s.iterations - 1):
            learned = learned * power(found.score) / (s.sparsity * found.precision + NEGLIGIBLE)
            found = exact_posterior(r, pilots.phi, known + learned)
        mean = predicted.mean + found.mean
        tracked = torch.lerp(predicted.power, power(mean) + found.variance, s.power_rate)
        return FilterBelief(mean, found.variance, activity(mean), tracked)
