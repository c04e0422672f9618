"""The anchored window problem, and three ways to take ADMM's linear step on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.operators import DenseOperator, PilotOperator
from unfolded_et.sensing.tensors import plus_diagonal, power
from unfolded_et.solvers.cg import conjugate_gradient
from unfolded_et.solvers.failure import cholesky_or_nan
from unfolded_et.solvers.quotient import quotient

# (the right-hand side of eq:admm-rhs without its data term, the previous x) -> x, all [B, L, N]
LinearStep = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Window:
    """The data of eq:persistent-problem, with d_τ = x_τ - F_τ x_{τ-1} - c_τ."""

    y: Tensor  # [B, L, M]
    phi: PilotOperator  # [B, L, M, N]
    noise_var: Tensor  # [B, L]
    offset: Tensor  # [B, L, N] c; the anchor is its first row
    weights: Tensor  # [B, L, N]
    ridge: Tensor  # [B, L, N] R over μ
    transition: Tensor  # [B, L-1, N] diagonal F
    transition_matrix: Tensor | None = None  # [B, L-1, N, N] replaces `transition`
    axes: tuple[int, ...] | None = None  # of the N bins, where a prox is to see them as [B L, *axes]

    def in_double(self) -> "Window":
        """The same problem in double precision."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        wider: dict[str, Any] = {k: v.to(torch.promote_types(v.dtype, torch.double)) for k, v in tensors.items()}
        return Window(phi=DenseOperator(self.phi.dense().to(torch.cdouble)), **wider)

    def at(self, problems: Any) -> "Window":
        """Some of the B problems."""
        tensors: dict[str, Any] = {k: v[problems] for k, v in vars(self).items() if isinstance(v, Tensor)}
        return Window(phi=DenseOperator(self.phi.dense()[problems]), **tensors)

    def difference(self, x: Tensor) -> Tensor:
        """D x. See eq:first-transition, eq:internal-transition, eq:affine-transition."""
        if self.transition_matrix is None:
            carried = self.transition * x[:, :-1]
        else:
            carried = (self.transition_matrix @ x[:, :-1, :, None]).squeeze(-1)
        return x - pad(carried, (0, 0, 1, 0))

    def difference_adjoint(self, d: Tensor) -> Tensor:
        """Dᴴ d."""
        if self.transition_matrix is None:
            carried = self.transition.conj() * d[:, 1:]
        else:
            carried = (self.transition_matrix.mH @ d[:, 1:, :, None]).squeeze(-1)
        return d - pad(carried, (0, 0, 0, 1))

    def data_term(self, y: Tensor) -> Tensor:
        """Ψᴴ y / σ²."""
        return self.phi.adjoint(quotient(y, self.noise_var.unsqueeze(-1)))


def _per_bin_inverse(transition: Tensor, coupling: Tensor, diagonal: Tensor) -> Tensor:
    """(Dᴴ diag(coupling) D + diag(diagonal))⁻¹ as one L x L matrix per bin, [B, N, L, L]."""
    main = coupling + diagonal + pad(power(transition) * coupling[:, 1:], (0, 0, 0, 1))
    below = (-transition * coupling[:, 1:]).mT.diag_embed(-1)
    return torch.linalg.inv_ex(main.mT.diag_embed() + below + below.mH)[0]


def _per_bin_product(matrices: Tensor, x: Tensor) -> Tensor:
    return (matrices * x.mT.unsqueeze(-2)).sum(-1).mT


def woodbury_step(window: Window, coupling: Tensor, rho: Tensor) -> LinearStep:
    """For diagonal F. Bins then couple through the pilots only, so one LM x LM factor is enough."""
    batch, length, rows = window.y.shape
    spread = _per_bin_inverse(window.transition, coupling, rho)
    phi = window.phi.dense()
    # weighted[b, l, (k, m), n] = spread[b, n, l, k] conj(phi[b, k, m, n])
    weighted = (spread.permute(0, 2, 3, 1).unsqueeze(-2) * phi.conj().unsqueeze(1)).flatten(2, 3)
    gram = (phi @ weighted.mT).flatten(1, 2)
    rounding = 2 * torch.finfo(gram.dtype).eps * gram.detach().diagonal(0, -2, -1).real.sum(-1, keepdim=True)
    factor = cholesky_or_nan(plus_diagonal(gram, window.noise_var.repeat_interleave(rows, -1) + rounding))

    def step(rhs: Tensor, previous: Tensor) -> Tensor:
        prior = _per_bin_product(spread, rhs)
        residual = (window.y - window.phi.apply(prior)).reshape(batch, -1, 1)
        half = torch.linalg.solve_triangular(factor, residual, upper=False)
        dual = torch.linalg.solve_triangular(factor.mH, half, upper=True).reshape(batch, length, rows)
        return prior + _per_bin_product(spread, window.phi.adjoint(dual))

    return step


def block_cholesky_step(window: Window, coupling: Tensor, rho: Tensor) -> LinearStep:
    """For full F: factor the block-tridiagonal eq:admm-hessian epoch by epoch."""
    assert window.transition_matrix is not None
    white, length = quotient(window.phi.dense(), window.noise_var.sqrt()[..., None, None]), window.y.shape[1]
    weighted = coupling[:, 1:, :, None] * window.transition_matrix
    blocks = white.mH @ white + (coupling + rho).diag_embed()
    blocks = blocks + pad(window.transition_matrix.mH @ weighted, (0, 0, 0, 0, 0, 1))
    factors, links = [cholesky_or_nan(blocks[:, 0])], []
    for epoch in range(1, length):
        links.append(torch.linalg.solve_triangular(factors[-1].mH, -weighted[:, epoch - 1], upper=True, left=False))
        factors.append(cholesky_or_nan(blocks[:, epoch] - links[-1] @ links[-1].mH))
    data = window.data_term(window.y)

    def step(rhs: Tensor, previous: Tensor) -> Tensor:
        x = list((rhs + data).unsqueeze(-1).unbind(1))
        for epoch in range(length):
            known = links[epoch - 1] @ x[epoch - 1] if epoch else 0
            x[epoch] = torch.linalg.solve_triangular(factors[epoch], x[epoch] - known, upper=False)
        for epoch in reversed(range(length)):
            known = links[epoch].mH @ x[epoch + 1] if epoch < length - 1 else 0
            x[epoch] = torch.linalg.solve_triangular(factors[epoch].mH, x[epoch] - known, upper=True)
        return torch.stack(x, 1).squeeze(-1)

    return step


def matrix_free_step(window: Window, coupling: Tensor, rho: Tensor, iterations: int) -> LinearStep:
    """Conjugate gradients from the previous x, preconditioned by each bin's own L x L block."""
    transition = window.transition
    if window.transition_matrix is not None:
        transition = window.transition_matrix.diagonal(0, -2, -1)
    curvature = quotient(window.phi.column_energy, window.noise_var.unsqueeze(-1))
    spread = _per_bin_inverse(transition, coupling, rho + curvature)
    data = window.data_term(window.y)

    def hessian(x: Tensor) -> Tensor:
        temporal = window.difference_adjoint(coupling * window.difference(x))
        return window.data_term(window.phi.apply(x)) + temporal + rho * x

    def step(rhs: Tensor, previous: Tensor) -> Tensor:
        return conjugate_gradient(hessian, rhs + data, iterations, previous, partial(_per_bin_product, spread)).x

    return step
