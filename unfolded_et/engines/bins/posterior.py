"""`debias: posterior`: the sparse solution widens a Gaussian prior, whose posterior is the answer."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_et.engines.bins.correct import Corrector, Estimate, Forecast
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import power
from unfolded_et.solvers.gaussian import Posterior, exact_posterior, iterative_posterior


@dataclass(frozen=True, eq=False)
class GaussianForecast(Forecast):
    """The correction's prior covariance is that of the `coupling`, plus diag(independent + growth |solution|²)."""

    full: bool  # the posterior is exact and keeps its covariance; else it iterates and keeps variances only
    coupling: Tensor | None  # if `full` a covariance [B,N,N], else the directions [B,K,N] in which errors go together
    independent: Tensor  # [B, N]
    growth: Tensor  # [B, N or 1]


@dataclass(frozen=True, eq=False)
class GaussianEstimate(Estimate):
    posterior: Posterior  # of the correction
    added: Tensor  # [B, N] prior variance that the sparse solution added


class PosteriorCorrector(Corrector):
    def propose(self, forecast: Forecast, pilots: Pilots) -> Tensor:
        return self._estimate(forecast, pilots, False).mean

    def forward(self, forecast: Forecast, pilots: Pilots) -> GaussianEstimate:
        return self._estimate(forecast, pilots, True)

    def _estimate(self, forecast: Forecast, pilots: Pilots, with_covariance: bool) -> GaussianEstimate:
        assert isinstance(forecast, GaussianForecast)
        r = pilots.residual(forecast.mean)
        added = forecast.growth * power(self._sparse_correction(r, forecast, pilots))
        variance = forecast.independent + added
        if forecast.full:
            posterior = exact_posterior(r, pilots.phi, variance, forecast.coupling, full=with_covariance)
        else:
            posterior = iterative_posterior(r, pilots.phi, variance, pilots.present, forecast.coupling)
        return GaussianEstimate(forecast.mean + posterior.mean, posterior.variance, posterior, added)
