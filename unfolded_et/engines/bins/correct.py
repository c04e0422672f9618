"""Turn a forecast and pilots into a candidate channel."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, may_be_set, pick
from unfolded_et.settings import require, require_within
from unfolded_et.solvers.debias import debias, relaxed_debias, restrict, select_support
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.solvers.omp import omp
from unfolded_et.solvers.shrinkage import soft_threshold


@dataclass(frozen=True, eq=False)
class Forecast:
    """The prediction and the prior on its correction, in working units."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]
    weights: Tensor  # [B, N] eq:weights
    ridge: Tensor  # [B, N or 1] multiplies μ
    transition: Tensor  # [B, N or 1] diagonal F


def flat_forecast(pilots: Pilots) -> Forecast:
    """A zero prediction with unit weights and no bound on the variance."""
    shape = pilots.y.shape[0], pilots.phi.shape[-1]
    mean, ones = pilots.y.new_zeros(shape), pilots.present.new_ones(shape)
    return Forecast(mean, torch.full_like(ones, 1 / NEGLIGIBLE), ones, ones, mean)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A refitted candidate."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]


@dataclass(frozen=True)
class CorrectorSettings:
    """A sparse solver in working units, and what is done about its shrinkage.

    `debias` is "least-squares" on the support (eq:debias), "none", or "posterior": the sparse
    solution widens the forecast's Gaussian prior, whose posterior mean is then the answer.
    """

    solver: Literal["fista", "omp"] = "fista"
    layers: int = 100
    lam: float = 0.4  # λ over √(2 ln N)
    mu: float = 0.01
    tol: float = 1e-4
    # Few layers cannot descend from a large residual to the noise: λ grows with one above this many noise powers.
    residual_range: float | None = None
    tied: bool = False
    trainable: tuple[str, ...] = ()
    debias: Literal["least-squares", "none", "posterior"] = "least-squares"
    support_threshold: float = 0.05  # τ_s
    support_limit: int | None = 6  # k_max; null skips the support rule
    stop_residual: float = 1.0  # OMP stops at this residual power, in noise powers
    stop_match: float = 0.0  # or when no column explains this much, over its squared weight

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "layers", *(["support_limit"] if self.support_limit is not None else []))
        require_within(self, 0, math.inf, "lam", "mu", "tol", "stop_residual", "stop_match")
        require(self.residual_range is None or self.residual_range > 0, "residual_range must be above 0, or null")
        require_within(self, 0, 1, "support_threshold")
        needs_support = self.solver == "omp" or self.debias == "least-squares"
        require(self.support_limit is not None or not needs_support, "support_limit is null; give a number of bins")


def universal_threshold(bins: int) -> float:
    """√(2 ln N), about the largest correlation of unit noise with N unit columns."""
    return math.sqrt(2 * math.log(max(bins, 2)))


class Corrector(nn.Module):
    """Algorithm 1 from the residual on. A flat forecast makes it static recovery."""

    def __init__(self, settings: CorrectorSettings) -> None:
        super().__init__()
        self.settings = settings
        self.solver = UETFISTA(
            settings.layers, settings.lam, settings.mu, settings.tol, trainable=settings.trainable, tied=settings.tied
        )

    def propose(self, forecast: Forecast, pilots: Pilots) -> Tensor:
        """The candidate [B,N] alone. See eq:online-update."""
        return forecast.mean + self._sparse_correction(pilots.residual(forecast.mean), forecast, pilots)

    def forward(self, forecast: Forecast, pilots: Pilots) -> Estimate:
        """The candidate with its uncertainty."""
        information = pilots.phi.column_energy + self.solver.schedule(pilots.y)[1, -1] * pilots.column_level
        variance = forecast.variance / (1 + forecast.variance * information)  # eq:diagonal-posterior
        return Estimate(self.propose(forecast, pilots), variance)

    def _sparse_correction(self, r: Tensor, forecast: Forecast, pilots: Pilots) -> Tensor:
        settings = self.settings
        if settings.solver == "omp":
            assert settings.support_limit is not None
            stop_energy = settings.stop_residual * pilots.present
            return omp(r, pilots.phi, settings.support_limit, stop_energy, forecast.weights, settings.stop_match)
        # A subset of the pilots has shorter columns; this scaling equals making them unit again.
        level = pilots.column_level
        weights = forecast.weights * (universal_threshold(pilots.phi.shape[-1]) * level.sqrt())
        if settings.residual_range is not None:
            weights = weights * (energy(r).unsqueeze(-1) / (settings.residual_range * pilots.count)).clamp_min(1).sqrt()
        noise_var = torch.ones_like(pilots.present)
        solution = self.solver.solve(r, pilots.phi, noise_var, weights, forecast.ridge * level).solution
        if settings.debias == "none" and {"step", "momentum"} & set(settings.trainable):
            solution = _unless_diverged(solution, r, pilots, settings.lam * weights)
        if settings.support_limit is None:
            return solution
        rule = settings.support_threshold, settings.support_limit
        if settings.debias != "least-squares":
            return restrict(solution, select_support(solution, *rule))
        if self.training and solution.requires_grad:
            return relaxed_debias(r, pilots.phi, solution, *rule)
        return debias(r, pilots.phi, select_support(solution, *rule))


def _unless_diverged(solution: Tensor, r: Tensor, pilots: Pilots, threshold: Tensor) -> Tensor:
    """Replace a solution [B,N] that fits r worse than no correction would.

    Learned steps exceed 1/L, which pays on most problems and diverges on a few, such as those with
    orthogonal rows. What stands in is the solution scaled back, or one step of 1/L if that fits better.
    """
    fitted = pilots.phi.apply(solution)
    best = torch.linalg.vecdot(fitted, r).real / lifted(energy(fitted))
    if not may_be_set(diverged := best < 0.5):
        return solution
    scaled = solution * torch.where(diverged, best.relu(), 1).unsqueeze(-1)
    stepped = soft_threshold(pilots.phi.adjoint(r), threshold) / lifted(pilots.phi.spectral_norm_squared())[:, None]
    scaled_misfit, stepped_misfit = (energy(r - pilots.phi.apply(each)) for each in (scaled, stepped))
    return pick(diverged & (stepped_misfit < scaled_misfit), stepped, scaled)
