"""A full-covariance Kalman filter whose process noise follows each bin's tracked power."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_et.baselines.base import CorrelatedFilterBelief, Filter, FilterBelief, process_noise
from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require_within
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.belief import activity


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


class Kalman(Filter):
    kind = "kalman"
    is_sparse = False
    settings: KalmanSettings

    def __init__(self, settings: KalmanSettings) -> None:
        super().__init__(settings, settings.predictor, math.sqrt(1 - settings.forgetting))

    def process(self, belief: FilterBelief) -> Tensor:
        return process_noise(belief.power, self.settings.change, self.settings.birth)

    def correct(self, predicted: FilterBelief, pilots: Pilots) -> FilterBelief:
        s, (uncarried, carried) = self.settings, predicted.error_prior()
        variance = uncarried + self.process(predicted)
        found = exact_posterior(pilots.residual(predicted.mean), pilots.phi, variance, carried, full=True)
        assert found.covariance is not None
        mean = predicted.mean + found.mean
        tracked = torch.lerp(predicted.power, power(mean) + found.variance, s.power_rate)
        return CorrelatedFilterBelief(mean, found.variance, activity(mean), tracked, found.covariance)
