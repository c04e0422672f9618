"""`debias: posterior`: the sparse solution widens a Gaussian prior, whose posterior is the answer."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.bins.correct import Corrector, Estimate, Forecast
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import plus_diagonal, power
from unfolded_et.solvers.gaussian import Posterior, exact_mean, exact_posterior, iterative_posterior


class FullCoupling(NamedTuple):
    """Errors that go together by a covariance, which the posterior factors and keeps."""

    covariance: Tensor | None = None  # [B, N, N]; as in the solver, None spares the work on zeros

    def mean(self, r: Tensor, pilots: Pilots, independent: Tensor) -> Tensor:
        return exact_mean(r, pilots.phi, independent, self.covariance)

    def posterior(self, r: Tensor, pilots: Pilots, independent: Tensor) -> Posterior:
        return exact_posterior(r, pilots.phi, independent, self.covariance, full=True)

    def kept_covariance(self, independent: Tensor) -> Tensor | None:
        return plus_diagonal(self.covariance, independent)


class LowRankCoupling(NamedTuple):
    """Errors that go together along a few directions. The posterior iterates, and keeps variances only."""

    directions: Tensor | None = None  # [B, K, N]

    def mean(self, r: Tensor, pilots: Pilots, independent: Tensor) -> Tensor:
        return self.posterior(r, pilots, independent).mean

    def posterior(self, r: Tensor, pilots: Pilots, independent: Tensor) -> Posterior:
        return iterative_posterior(r, pilots.phi, independent, pilots.present, self.directions)

    def kept_covariance(self, independent: Tensor) -> Tensor | None:
        return None


@dataclass(frozen=True, eq=False)
class GaussianForecast(Forecast):
    """The correction's prior covariance is `coupling` + diag(independent + growth |solution|²)."""

    coupling: FullCoupling | LowRankCoupling
    independent: Tensor  # [B, N]
    growth: Tensor  # [B, N or 1]


@dataclass(frozen=True, eq=False)
class GaussianEstimate(Estimate):
    posterior: Posterior  # of the correction
    added: Tensor  # [B, N] prior variance that the sparse solution added


class PosteriorCorrector(Corrector):
    def propose(self, forecast: Forecast, pilots: Pilots) -> Tensor:
        assert isinstance(forecast, GaussianForecast)
        r, added = self._widening(forecast, pilots)
        return forecast.mean + forecast.coupling.mean(r, pilots, forecast.independent + added)

    def forward(self, forecast: Forecast, pilots: Pilots) -> GaussianEstimate:
        assert isinstance(forecast, GaussianForecast)
        r, added = self._widening(forecast, pilots)
        posterior = forecast.coupling.posterior(r, pilots, forecast.independent + added)
        return GaussianEstimate(forecast.mean + posterior.mean, posterior.variance, posterior, added)

    def _widening(self, forecast: GaussianForecast, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """The residual [B,M], and the variance [B,N] that its sparse solution adds."""
        r = forecast.residual(pilots)
        return r, forecast.growth * power(self._sparse_correction(r, forecast, pilots))


def uncorrected(forecast: GaussianForecast, pilots: Pilots) -> GaussianEstimate:
    """The posterior of a forecast that ignores the pilots."""
    covariance = forecast.coupling.kept_covariance(forecast.independent)
    nothing, zeros = torch.zeros_like(forecast.mean), torch.zeros_like(forecast.variance)
    posterior = Posterior(nothing, forecast.variance, covariance, nothing, zeros, pilots.present.clamp_min(1))
    return GaussianEstimate(forecast.mean, forecast.variance, posterior, zeros)
