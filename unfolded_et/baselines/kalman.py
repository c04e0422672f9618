"""A full-covariance Kalman filter whose process noise follows each bin's tracked power."""

import math
from dataclasses import dataclass, field

import torch

from unfolded_et.baselines.base import CovarianceFilter, process_noise, uncarried_variance
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require_within
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.tracking.align import AlignSettings
from unfolded_et.tracking.pilots import Pilots
from unfolded_et.tracking.state import Belief
from unfolded_et.tracking.tracker import activity


@dataclass(frozen=True)
class KalmanSettings:
    predictor: AlignSettings = field(default_factory=AlignSettings)
    forgetting: float = 0.03  # the share of the channel's power that does not carry over
    change: float = 0.06  # process variance over a bin's tracked power
    birth: float = 0.005  # and over the mean tracked power
    power_rate: float = 0.2

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "forgetting", "power_rate")
        require_within(self, 0, math.inf, "change", "birth")


class Kalman(CovarianceFilter):
    settings: KalmanSettings

    def __init__(self, settings: KalmanSettings) -> None:
        super().__init__(settings, settings.predictor, math.sqrt(1 - settings.forgetting))

    def correct(self, predicted: Belief, pilots: Pilots) -> Belief:
        assert predicted.power is not None
        s = self.settings
        variance = uncarried_variance(predicted) + process_noise(predicted.power, s.change, s.birth)
        found = exact_posterior(pilots.residual(predicted.mean), pilots.phi, variance, predicted.covariance, full=True)
        mean = predicted.mean + found.mean
        tracked = torch.lerp(predicted.power, power(mean) + found.variance, s.power_rate)
        return Belief(mean, found.variance, activity(mean), tracked, found.covariance)
