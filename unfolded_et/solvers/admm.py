"""ET-ADMM, unrolled."""

import math
from collections.abc import Collection
from typing import Literal, get_args

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.sensing.checks import check_complex, check_finite, check_positive, check_shape, per_problem
from unfolded_et.sensing.operators import PilotOperator, as_operator
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, pick
from unfolded_et.sensing.tracing import constant, has_values
from unfolded_et.settings import require, require_within
from unfolded_et.solvers.compiled.dispatch import compiled_admm
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.failure import any_failed, not_finite
from unfolded_et.solvers.prox import Prox, checked_prox, shrink
from unfolded_et.solvers.quotient import quotient
from unfolded_et.solvers.result import LAYERS_PER_LOOK, WindowResult
from unfolded_et.solvers.shrinkage import raised
from unfolded_et.solvers.window import LinearStep, Window, block_cholesky_step, matrix_free_step, woodbury_step

FACTOR_BOUNDS = {"lam_s": 6.0, "lam_d": 6.0, "mu": 4.0, "rho": 5.0, "weight_exponent": 1.5}
# "auto" factors a system of up to this many unknowns, and iterates on a larger one.
DIRECT_LIMIT = 1024

Method = Literal["auto", "direct", "cg"]


class ETADMM(nn.Module):
    """Minimise, over a window x_1..x_L (eq:persistent-problem),

        Σ ‖y_τ - Φ_τ x_τ‖² / (2σ_τ²) + λ_s ‖x_τ‖₁ + λ_d ‖w_τ ⊙ d_τ‖₁ + ½ d_τᴴ R_τ d_τ,

    where d_1 = x_1 - anchor and d_τ = x_τ - F_τ x_{τ-1}. Each layer is one ADMM iteration whose
    λ_s, λ_d, μ, ρ and exponent on w are the analytic values times factors that start at one.

    See eq:admm-z, eq:admm-u, eq:block-system.

    Args:
        layers: The number of iterations, or their limit if `tol` is above zero.
        tol: Relative tolerance on both residuals, tested per problem; 0 runs every layer.
        abs_tol: Absolute tolerance per entry; `tol` / 100 by default.
        method: "direct" factors the linear system, "cg" never forms it, "auto" goes by size.
        cg_iterations: Conjugate-gradient steps per layer.
        trainable: Any of "lam_s", "lam_d", "mu", "rho", "weight_exponent". The others stay frozen.
        tied: Share one factor among all layers.
        prox: A module, or one per layer. `module(v, threshold)`, both [B,L,N], stands in for the soft
            threshold: first on x, then on d.
    """

    def __init__(
        self,
        layers: int = 30,
        lam_s: float = 0.6,
        lam_d: float = 1.7,
        mu: float = 0.4,
        rho: float = 5.0,
        tol: float = 0.0,
        *,
        abs_tol: float | None = None,
        method: Method = "auto",
        cg_iterations: int = 15,
        trainable: Collection[str] = (),
        tied: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__()
        self.layers, self.lam_s, self.lam_d, self.mu, self.rho = layers, lam_s, lam_d, mu, rho
        self.tol, self.abs_tol = tol, tol / 100 if abs_tol is None else abs_tol
        self.method, self.cg_iterations = method, cg_iterations
        require_within(self, 1, math.inf, "layers", "cg_iterations")
        require_within(self, 0, math.inf, "lam_s", "lam_d", "mu", "tol", "abs_tol")
        require_within(self, 0, math.inf, "rho", strict=True)
        require(method in get_args(Method), f"method is {method!r}; use auto, direct or cg")
        self.factors = Factors(FACTOR_BOUNDS, layers, trainable, tied)
        self.prox = checked_prox(prox, layers)
        self._analytic = torch.tensor([lam_s, lam_d, mu, rho, 1.0], dtype=torch.float64)[:, None].repeat(1, layers)

    def analytic_schedule(self) -> Tensor:
        """The paper's λ_s, λ_d, μ, ρ and weight exponent: [5, layer]."""
        return self._analytic

    def schedule(self, like: Tensor) -> Tensor:
        """The values in use, [5, layer], in the real precision and on the device of `like`."""
        factors = self.factors.table(like)
        return factors * constant(self._analytic, factors)

    @own_settings
    def forward(
        self,
        y: Tensor,
        phi: Tensor | PilotOperator,
        noise_var: Tensor | float,
        anchor: Tensor,
        weights: Tensor,
        *,
        transition: Tensor | complex | None = None,
        transition_matrix: Tensor | None = None,
        ridge: Tensor | None = None,
        warm_start: Tensor | None = None,
    ) -> WindowResult:
        """y [B,L,M], phi [B,L,M,N], noise_var [B] or [B,L], anchor [B,N], weights [B,L,N] -> solution [B,L,N].

        Args:
            transition: Diagonal F between neighbouring epochs, broadcast to [B,L-1,N]. Default: 1.
            transition_matrix: Full F instead, broadcast to [B,L-1,N,N].
            ridge: R = μ diag(ridge), broadcast to [B,L,N]. Default: 1.
            warm_start: [B,L,N]. Default: zeros.
        """
        check_complex("y", y)
        check_shape("y", y.shape, "BLM")
        batch, length, rows = y.shape
        check_shape("phi", phi.shape, "BLMN", B=batch, L=length, M=rows)
        bins = phi.shape[-1]
        noise_var = per_problem(noise_var, y)
        check_shape("noise_var", noise_var.shape, "B" if noise_var.ndim < 2 else "BL", B=batch, L=length)
        check_shape("anchor", anchor.shape, "BN", B=batch, N=bins)
        check_shape("weights", weights.shape, "BLN", B=batch, L=length, N=bins)
        require(transition is None or transition_matrix is None, "give transition or transition_matrix, not both")
        if isinstance(phi, Tensor):
            precision = torch.promote_types(y.dtype, phi.dtype)
            y, phi = y.to(dtype=precision), phi.to(dtype=precision)
            check_finite("phi", phi)

        def fitted(name: str, value: Tensor | complex | None, *shape: int, real: bool = False) -> Tensor:
            tensor = value if isinstance(value, Tensor) else y.new_full((), 1 if value is None else value)
            if value is not None:
                check_positive(name, tensor, name != "noise_var") if real else check_finite(name, tensor)
            try:
                return (tensor.real.to(dtype=y.real.dtype) if real else tensor.to(dtype=y.dtype)).expand(shape)
            except RuntimeError:
                raise InputError(f"{name} has shape {list(tensor.shape)}; it must broadcast to {list(shape)}") from None

        if transition_matrix is not None:
            transition_matrix = fitted("transition_matrix", transition_matrix, batch, length - 1, bins, bins)
        window = Window(
            y=fitted("y", y, *y.shape),
            phi=as_operator(phi),
            noise_var=fitted("noise_var", noise_var.reshape(batch, -1), batch, length, real=True),
            offset=pad(fitted("anchor", anchor, batch, bins).unsqueeze(1), (0, 0, 0, length - 1)),
            weights=fitted("weights", weights, batch, length, bins, real=True),
            ridge=fitted("ridge", ridge, batch, length, bins, real=True),
            transition=fitted("transition", transition, batch, length - 1, bins),
            transition_matrix=transition_matrix,
        )
        return self.solve(window, None if warm_start is None else fitted("warm_start", warm_start, *weights.shape))

    def solve(self, window: Window, warm_start: Tensor | None = None) -> WindowResult:
        """`forward` without its checks.

        A problem that fails is solved again in double precision. If that is no help, it
        keeps its warm start or its anchor, and counts as not converged.
        """
        result = compiled_admm(self, window, warm_start) or self._iterate_apart(window, warm_start)
        failed = not_finite(result.solution)
        # A user's module may work in one precision only.
        can_widen = window.y.dtype == torch.complex64 and self.solves_directly(window) and self.prox is None
        if can_widen and has_values(failed) and may_be_set(failed):
            wider = None if warm_start is None else warm_start.to(torch.cdouble)
            again = self._iterate_apart(window.in_double(), wider)
            result = WindowResult(*(pick(failed, new.to(old), old) for new, old in zip(again, result, strict=True)))
            failed = not_finite(result.solution)
        if not any_failed(failed):
            return result
        start = window.offset[:, :1].expand_as(window.offset) if warm_start is None else warm_start
        return result._replace(solution=pick(failed, start, result.solution), converged=result.converged & ~failed)

    def _iterate_apart(self, window: Window, warm_start: Tensor | None) -> WindowResult:
        """`_iterate`, with failed problems out of the graph: their NaN would reach the factors that all share."""
        result = self._iterate(window, warm_start)
        solution = result.solution
        if not (solution.requires_grad and self.solves_directly(window)):
            return result
        if not has_values(solution) or not may_be_set(failed := not_finite(solution)):
            return result
        # The last term leaves a graph to go back through, even if no problem is left.
        solution = solution.detach() + 0 * self.schedule(solution).sum()
        if may_be_set(sound := ~failed):
            again = self._iterate(window.at(sound), None if warm_start is None else warm_start[sound])
            solution = solution.index_put((sound,), again.solution)
        return result._replace(solution=solution)

    def _iterate(self, window: Window, warm_start: Tensor | None) -> WindowResult:
        zeros = torch.zeros_like(window.offset)
        x = z = zeros if warm_start is None else warm_start
        u = zeros if warm_start is None else window.difference(x) - window.offset
        # The duals are kept unscaled, so that they stay valid when ρ changes between layers.
        dual_z = dual_u = zeros
        iterations = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        converged = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        solution, residuals = x, window.noise_var.new_zeros(len(x), 2)
        schedule = self.schedule(x)
        shared = self._shares_one_system()
        for layer, (lam_s, lam_d, mu, rho, exponent) in enumerate(schedule.T, 1):
            if layer == 1 or not shared:
                coupling = mu * window.ridge + rho
                linear_step = self._linear_step(window, coupling, rho)
            x = linear_step(
                rho * z - dual_z + window.difference_adjoint(coupling * window.offset + rho * u - dual_u), x
            )
            differences = window.difference(x)
            change = differences - window.offset
            previous_z, z = z, self._shrunk(window, layer - 1, x + quotient(dual_z, rho), quotient(lam_s, rho))
            threshold = quotient(lam_d, rho) * raised(window.weights, exponent)
            previous_u, u = u, self._shrunk(window, layer - 1, change + quotient(dual_u, rho), threshold)
            dual_z, dual_u = dual_z + rho * (x - z), dual_u + rho * (change - u)
            if self.tol > 0 or layer == self.layers:
                solution = pick(converged, solution, x)
                with torch.no_grad():
                    primal = _norm(x - z, change - u)
                    dual = rho * _norm(z - previous_z, window.difference_adjoint(u - previous_u))
                    primal_scale = _norm(x, differences).maximum(_norm(z, u)).maximum(_norm(window.offset))
                    dual_scale = _norm(dual_z + window.difference_adjoint(dual_u))
                    floor = self.abs_tol * math.sqrt(x[0].numel())
                    residuals = pick(converged, residuals, torch.stack([primal, dual], -1))
                    iterations = torch.where(converged, iterations, layer)
                    primal_met = primal <= math.sqrt(2) * floor + self.tol * primal_scale
                    converged = converged | (primal_met & (dual <= floor + self.tol * dual_scale))
                if self.tol > 0 and layer % LAYERS_PER_LOOK == 0 and not may_be_clear(converged):
                    break
        return WindowResult(solution, iterations, converged, *residuals.unbind(-1))

    def _shrunk(self, window: Window, layer: int, v: Tensor, threshold: Tensor) -> Tensor:
        if window.axes is None:
            return shrink(self.prox, layer, v, threshold)
        shaped = (part.expand(v.shape).reshape(-1, *window.axes) for part in (v, threshold))
        return shrink(self.prox, layer, *shaped).reshape(v.shape)

    def _shares_one_system(self) -> bool:
        """Whether every layer has the same μ and ρ, so that one factorisation serves them all."""
        _, _, mu, rho, _ = self.factors.raw()
        if len(mu) == 1:
            return True
        if torch.is_grad_enabled() and (mu.requires_grad or rho.requires_grad):
            return False
        return self.factors.is_uniform("mu") and self.factors.is_uniform("rho")

    def solves_directly(self, window: Window) -> bool:
        length, rows, bins = window.phi.shape[1:]
        size = length * rows if window.transition_matrix is None else bins
        return self.method == "direct" or (self.method == "auto" and size <= DIRECT_LIMIT)

    def _linear_step(self, window: Window, coupling: Tensor, rho: Tensor) -> LinearStep:
        if not self.solves_directly(window):
            return matrix_free_step(window, coupling, rho, self.cg_iterations)
        return (woodbury_step if window.transition_matrix is None else block_cholesky_step)(window, coupling, rho)


def _norm(*parts: Tensor) -> Tensor:
    """The norm [B] of windows [B,L,N] laid end to end."""
    return energy(torch.cat(parts, 1).flatten(1)).sqrt()
