"""The posterior of u in r = Φu + n, for a zero-mean Gaussian prior and noise of unit power."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import NEGLIGIBLE, column_energy, energy, pick, plus_diagonal
from unfolded_et.solvers.cg import conjugate_gradient
from unfolded_et.solvers.compiled.dispatch import compiled_posterior
from unfolded_et.solvers.failure import any_failed, cautious_cholesky, not_finite

CG_ITERATIONS = 12
MEAN_FIELD_ITERATIONS = 6
MOST_MISFIT = 4.0  # a posterior mean leaves at most the energy of r; the rest is room for rounding


class Posterior(NamedTuple):
    """S below is the residual's covariance. The log-likelihood's slope in a bin's prior variance is
    |score|² - precision, which is what adapts that variance."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]
    covariance: Tensor | None  # [B, N, N]
    score: Tensor  # [B, N] ΦᴴS⁻¹r
    precision: Tensor  # [B, N] diagonal of ΦᴴS⁻¹Φ
    surprise: Tensor  # [B] rᴴS⁻¹r, whose mean is the pilot count under a calibrated prior


def exact_posterior(
    r: Tensor, phi: PilotOperator, variance: Tensor, covariance: Tensor | None = None, *, full: bool = False
) -> Posterior:
    """For r [B,M] and the prior covariance [B,N,N] + diag(variance [B,N]); `full` also returns a covariance.

    A problem that fails keeps its prior, less the correlations: only they can make it indefinite.
    """
    if fields := compiled_posterior(r, phi, variance, covariance, full):
        posterior = Posterior(*fields)
        # The kernel goes on past a bad pivot, which shows in the fit.
        failed = ~(energy(r - phi.apply(posterior.mean)) <= MOST_MISFIT * energy(r))
    else:
        posterior, failed = _by_cholesky(r, phi, variance, covariance, full)
    if not any_failed(failed):
        return posterior
    prior, nothing = _marginal(variance, covariance).abs(), torch.zeros_like(posterior.mean)
    surprise = torch.full_like(posterior.surprise, r.shape[-1])
    held = nothing, prior, plus_diagonal(None, prior) if full else None, nothing, nothing.real, surprise
    kept: list[Any] = [a if a is None else pick(failed, a, b) for a, b in zip(held, cast(Any, posterior), strict=True)]
    return Posterior(*kept)


def _marginal(variance: Tensor, covariance: Tensor | None) -> Tensor:
    return variance if covariance is None else variance + covariance.diagonal(0, -2, -1).real


def _by_cholesky(
    r: Tensor, phi: PilotOperator, variance: Tensor, covariance: Tensor | None, full: bool
) -> tuple[Posterior, Tensor]:
    matrix = phi.dense()
    cross = matrix * variance.unsqueeze(-2)  # ΦP, for the prior covariance P
    if covariance is not None:
        cross = torch.baddbmm(cross, matrix, covariance)
    spread, eps = cross @ matrix.mH, torch.finfo(r.dtype).eps
    trace = spread.detach().diagonal(0, -2, -1).real.sum(-1, keepdim=True)
    factor, failed = cautious_cholesky(plus_diagonal(spread, 1 + 2 * eps * trace))
    identity = torch.eye(r.shape[-1], dtype=r.dtype, device=r.device)
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
    white_r, white_phi, gain = whiten @ r.unsqueeze(-1), whiten @ matrix, whiten @ cross
    prior = _marginal(variance, covariance)
    # The subtraction below cancels; this much of the prior covers its rounding and keeps P definite.
    rounding = 32 * eps * prior.detach()
    remaining = (prior - column_energy(gain)).clamp_min(0) + rounding
    updated = None
    if full:
        updated = torch.baddbmm(plus_diagonal(covariance, variance), gain.mH, gain, alpha=-1)
        # Unless it is kept Hermitian, a covariance turns indefinite on long runs. This repairs
        # rounding only, so it needs no gradient.
        repaired = updated.detach()
        repaired.add_(repaired.mT.conj_physical()).mul_(0.5)
        repaired.diagonal(0, -2, -1).copy_(remaining.detach())
    posterior = Posterior(
        mean=torch.linalg.vecdot(gain, white_r, dim=-2),
        variance=remaining,
        covariance=updated,
        score=torch.linalg.vecdot(white_phi, white_r, dim=-2),
        precision=column_energy(white_phi),
        surprise=energy(white_r.squeeze(-1)),
    )
    return posterior, failed | not_finite(posterior.mean)


def iterative_posterior(
    r: Tensor, phi: PilotOperator, variance: Tensor, pilots: Tensor, shared: Tensor | None = None
) -> Posterior:
    """The same from products with Φ alone, for `pilots` [B] rows in use.

    The prior is diag(variance) plus the outer product of each row of `shared` [B,K,N].
    The mean comes from conjugate gradients. The variances treat the other bins' errors as
    extra noise, at the level that is self-consistent for a large random Φ.
    """

    def prior(v: Tensor) -> Tensor:
        if shared is None:
            return variance * v
        return variance * v + (torch.linalg.vecdot(shared, v.unsqueeze(-2)).unsqueeze(-2) @ shared).squeeze(-2)

    dual = conjugate_gradient(lambda z: z + phi.apply(prior(phi.adjoint(z))), r, CG_ITERATIONS).x
    score = phi.adjoint(dual)
    marginal = variance if shared is None else variance + column_energy(shared)
    visible, rows = marginal * phi.column_energy, pilots.clamp_min(1).unsqueeze(-1)
    level = 1 + visible.sum(-1, keepdim=True) / rows
    for _ in range(MEAN_FIELD_ITERATIONS):
        level = 1 + (visible / (1 + visible / level)).sum(-1, keepdim=True) / rows
    kept = 1 / (1 + visible / level)
    surprise = torch.linalg.vecdot(r, dual).real.clamp_min(NEGLIGIBLE)
    return Posterior(prior(score), marginal * kept, None, score, phi.column_energy * kept / level, surprise)
