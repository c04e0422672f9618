"""Kalman-filtered compressed sensing."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_et.baselines.base import CorrelatedFilterBelief, Filter, FilterBelief, process_noise
from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import NEGLIGIBLE, may_be_set, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.gaussian import exact_posterior


@dataclass(frozen=True)
class KFCSSettings:
    predictor: AlignSettings = field(default_factory=AlignSettings)
    forgetting: float = 0.001  # the share of the channel's power that does not carry over
    change: float = 0.003  # process variance on the support, over a bin's tracked power
    active_change: float = 0.15  # and over the mean tracked power of all bins
    power_rate: float = 0.3
    additions: int = 4  # at most, per epoch
    add_threshold: float = 7.0  # on a bin's normalised score in the filtering residual
    delete_threshold: float = 1.0  # on a bin's tracked power over its error variance

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "forgetting", "power_rate")
        require_within(self, 1, math.inf, "additions")
        require_within(self, 0, math.inf, "change", "active_change", "add_threshold", "delete_threshold")


class KFCS(Filter):
    """A Kalman filter on a support, which `confidence` marks. Bins join greedily from the filtering
    residual and leave once their power sinks to their error variance."""

    kind = "kf-cs"
    settings: KFCSSettings

    def __init__(self, settings: KFCSSettings) -> None:
        super().__init__(settings, settings.predictor, math.sqrt(1 - settings.forgetting))

    def process(self, belief: FilterBelief) -> Tensor:
        return self._change(belief) * (belief.confidence > 0.5)

    def _change(self, belief: FilterBelief) -> Tensor:
        """The process variance [B,N] that each bin would have on the support."""
        return process_noise(belief.power, self.settings.change, self.settings.active_change)

    def correct(self, predicted: FilterBelief, pilots: Pilots) -> FilterBelief:
        s, (uncarried, carried) = self.settings, predicted.error_prior()
        support = power(predicted.mean) > s.delete_threshold * predicted.variance
        if isinstance(predicted, CorrelatedFilterBelief):
            support = predicted.confidence > 0.5
        mean = predicted.mean * support
        variance = (uncarried + self._change(predicted)) * support
        r = pilots.residual(mean)
        found = exact_posterior(r, pilots.phi, variance, carried)
        for _ in range(s.additions):
            precision = found.precision + NEGLIGIBLE
            best, index = (power(found.score) / precision * ~support).max(-1, keepdim=True)
            joins = torch.zeros_like(support).scatter(-1, index, best > s.add_threshold)
            if not may_be_set(joins):
                break
            # The variance that makes the residual likeliest.
            variance, support = variance + joins * (best - 1).relu() / precision, support | joins
            found = exact_posterior(r, pilots.phi, variance, carried)
        found = exact_posterior(r, pilots.phi, variance, carried, full=True)
        assert found.covariance is not None
        mean = mean + found.mean
        was_active = power(predicted.mean) > 0
        tracked = torch.where(was_active, torch.lerp(predicted.power, power(mean), s.power_rate), power(mean))
        support = support & (tracked > s.delete_threshold * found.variance)
        covariance = found.covariance * (support.unsqueeze(-1) & support.unsqueeze(-2))
        return CorrelatedFilterBelief(
            mean * support, found.variance * support, support.to(tracked), tracked * support, covariance
        )
