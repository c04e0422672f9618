"""UET-FISTA, unrolled."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor, nn

from unfolded_et.host import own_settings
from unfolded_et.sensing.checks import check_complex, check_finite, check_positive, check_shape, per_problem
from unfolded_et.sensing.operators import LinearOperator, PilotOperator, as_operator
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import energy, may_be_clear, pick
from unfolded_et.sensing.tracing import constant
from unfolded_et.settings import require_within
from unfolded_et.solvers.compiled.dispatch import compiled_fista
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.failure import any_failed, not_finite
from unfolded_et.solvers.prox import Point, Prox, checked_prox, shrink
from unfolded_et.solvers.quotient import quotient
from unfolded_et.solvers.result import LAYERS_PER_LOOK, SolverResult
from unfolded_et.solvers.shrinkage import raised

FACTOR_BOUNDS = {"lam": 5.0, "mu": 6.0, "weight_exponent": 1.5, "step": 1.8, "momentum": 0.7}
# Per-bin coefficients are built for this many layers at once: few operations, bounded memory.
LAYERS_PER_BLOCK = 16

# z -> (z after a step down the smooth terms' gradient, the threshold that goes with that step)
Descent = Callable[[Point], tuple[Point, Tensor]]


class Problem(Protocol[Point]):
    """eq:online-problem, with a way to descend its smooth part."""

    def descents(self, schedule: Tensor) -> Iterator[Descent[Point]]:
        """One for each layer's λ, μ, weight exponent and step factor, [4, layer]."""


def nesterov_momenta(layers: int) -> list[float]:
    """(β_q - 1) / β_{q+1} for each layer, from β_0 = 1."""
    momenta, beta = [], 1.0
    for _ in range(layers):
        following = (1 + math.sqrt(1 + 4 * beta**2)) / 2
        momenta.append((beta - 1) / following)
        beta = following
    return momenta


class UETFISTA(nn.Module):
    """Minimise ‖r - Φu‖² / (2σ²) + λ ‖w ⊙ u‖₁ + (μ/2) ‖u‖² over u (eq:online-problem).

    Each layer is one FISTA iteration whose λ, μ, exponent on w, step and momentum are the
    analytic values times factors that start at one.

    See eq:smooth-gradient, eq:lipschitz, eq:uet-fista.

    Args:
        layers: The number of iterations, or their limit if `tol` is above zero.
        tol: Each problem stops once its relative change in u is at most this; 0 runs every layer.
        trainable: Any of "lam", "mu", "weight_exponent", "step", "momentum". The others stay frozen.
        tied: Share one factor among all layers.
        prox: A module, or one per layer. `module(v, threshold)`, both [B,N], stands in for the soft threshold.
    """

    def __init__(
        self,
        layers: int = 100,
        lam: float = 1.7,
        mu: float = 0.4,
        tol: float = 0.0,
        *,
        trainable: Collection[str] = (),
        tied: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__()
        self.layers, self.lam, self.mu, self.tol = layers, float(lam), float(mu), float(tol)
        require_within(self, 1, math.inf, "layers")
        require_within(self, 0, math.inf, "lam", "mu", "tol")
        self.factors = Factors(FACTOR_BOUNDS, layers, trainable, tied)
        self.prox = checked_prox(prox, layers)
        # No buffer: `.float()` would round it, and double-precision runs would stop being exact.
        self._analytic = torch.tensor(
            [[lam, mu, 1.0, 1.0, momentum] for momentum in nesterov_momenta(layers)], dtype=torch.float64
        ).T.contiguous()

    def analytic_schedule(self) -> Tensor:
        """The paper's λ, μ, weight exponent, step times L, and momentum: [5, layer]."""
        return self._analytic

    def schedule(self, like: Tensor) -> Tensor:
        """The values in use, [5, layer], in the real precision and on the device of `like`."""
        factors = self.factors.table(like)
        return (factors * constant(self._analytic, factors))[:, : self.layers]

    @own_settings
    def forward(
        self, r: Tensor, phi: Tensor | PilotOperator, noise_var: Tensor | float, weights: Tensor
    ) -> SolverResult:
        """r [B,M], phi [B,M,N], noise_var [B], weights [B,N] -> solution [B,N], before debiasing."""
        check_complex("r", r)
        check_shape("r", r.shape, "BM")
        check_shape("phi", phi.shape, "BMN", B=r.shape[0], M=r.shape[1])
        noise_var = per_problem(noise_var, r)
        check_shape("noise_var", noise_var.shape, "B", B=r.shape[0])
        check_shape("weights", weights.shape, "BN", B=r.shape[0], N=phi.shape[-1])
        check_finite("r", r)
        if isinstance(phi, Tensor):
            precision = torch.promote_types(r.dtype, phi.dtype)
            r, phi = r.to(dtype=precision), phi.to(dtype=precision)
            check_finite("phi", phi)
        check_positive("noise_var", noise_var)
        check_positive("weights", weights, or_zero=True)
        real = r.real.dtype
        result = self.solve(r, as_operator(phi), noise_var.to(dtype=real), weights.to(dtype=real))
        if not any_failed(failed := not_finite(result.solution)):
            return result
        solution = result.solution.masked_fill(failed[:, None], 0)
        return SolverResult(solution, result.iterations, result.converged & ~failed)

    def solve(
        self, r: Tensor, phi: LinearOperator, noise_var: Tensor, weights: Tensor, ridge: Tensor | None = None
    ) -> SolverResult:
        """`forward` without its checks. `ridge` [B, N or 1] multiplies μ bin by bin."""
        if (result := compiled_fista(self, r, phi, noise_var, weights, ridge)) is not None:
            return result
        current = r.new_zeros(weights.shape)
        iterations = torch.zeros(len(r), dtype=torch.int64, device=r.device)
        converged = torch.zeros(len(r), dtype=torch.bool, device=r.device)
        for layer, following in enumerate(self.iterates(_Lipschitz(r, phi, noise_var, weights, ridge), current), 1):
            previous, current = current, pick(converged, current, following) if self.tol > 0 else following
            if self.tol > 0 or layer == self.layers:
                iterations = torch.where(converged, iterations, layer)
                converged = energy((current - previous).detach()) <= self.tol**2 * energy(current.detach())
                if self.tol > 0 and layer % LAYERS_PER_LOOK == 0 and not may_be_clear(converged):
                    break
        return SolverResult(current, iterations, converged)

    def iterates(self, problem: Problem[Point], start: Point) -> Iterator[Point]:
        """Each layer's u. The `problem` supplies the metric and the step."""
        current = extrapolated = start
        schedule = self.schedule(start.re if isinstance(start, Planes) else start)
        for layer, (descend, momentum) in enumerate(zip(problem.descents(schedule[:4]), schedule[4], strict=True)):
            previous, current = current, shrink(self.prox, layer, *descend(extrapolated))
            extrapolated = current + (current - previous) * momentum
            yield current


@dataclass(frozen=True)
class _Lipschitz:
    """The paper's step, 1 / L, for any operator."""

    r: Tensor
    phi: LinearOperator
    noise_var: Tensor
    weights: Tensor
    ridge: Tensor | None

    def descents(self, schedule: Tensor) -> Iterator[Descent[Tensor]]:
        norm, noise_var = self.phi.spectral_norm_squared().unsqueeze(-1), self.noise_var.unsqueeze(-1)
        # Any bound above the true curvature gives a safe step, and these keep the step and the gain in range.
        least = torch.finfo(norm.dtype).tiny ** 0.8
        curvature = torch.where(norm > 0, quotient(norm.clamp_min(least), noise_var).clamp_min(least), 1)
        for block in schedule.split(LAYERS_PER_BLOCK, 1):
            lam, mu, exponent, step_factor = block[..., None, None]
            if self.ridge is not None:
                mu = mu * self.ridge
            step = quotient(step_factor, curvature + mu)
            # A step beyond 1/L suits sparse iterates, but the ridge term alone would overshoot.
            keep = (1 - step * mu).clamp_min(0)
            threshold = step * (lam * raised(self.weights, exponent))
            for values in zip(keep, quotient(step, noise_var), threshold, strict=True):
                yield partial(self._descend, *values)

    def _descend(self, keep: Tensor, gain: Tensor, threshold: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return keep * z + gain * self.phi.adjoint(self.r - self.phi.apply(z)), threshold
