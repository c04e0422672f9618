"""Many small Hermitian positive definite systems at once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.sensing.tensors import column_energy
from unfolded_et.solvers.compiled.dispatch import compiled_inverses, compiled_products
from unfolded_et.solvers.failure import cautious_cholesky

TERMS_AT_ONCE = 2**20  # few operations for an accelerator to launch, in bounded memory


def invert(matrices: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """K⁻¹ [B,W,W,n] of n matrices K [B,W,W,n], and kᴴK⁻¹k [B,Q,n] of `queries` k [B,Q,W,n].

    The second comes from the Cholesky factor, since it is nearly cancelled by a prior variance and
    the inverse has lost the digits for that. It has no gradient.
    """
    return _Inverse.apply(matrices, queries.detach())


def multiply(table: Tensor, index: Tensor, vectors: Tensor) -> Tensor:
    """n matrices times n vectors [..., B, W, n] -> [..., B, R, n]. Entry i, j of each is table[:, index[i, j]]."""
    sets = vectors.reshape(-1, *vectors.shape[-3:]).transpose(0, 1)
    products = compiled_products(table, index, sets)
    if products is None:
        parts = index.split(max(1, TERMS_AT_ONCE // max(sets.numel(), 1)))
        products = torch.cat([(table[:, None, rows] * sets.unsqueeze(2)).sum(-2) for rows in parts], 2)
    return products.transpose(0, 1).reshape(*vectors.shape[:-2], len(index), -1)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrices: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
        found = compiled_inverses(matrices, queries)
        inverses, explained = found if found and _are_inverses(matrices, found[0]) else _by_cholesky(matrices, queries)
        context.save_for_backward(inverses)
        context.mark_non_differentiable(explained)
        return inverses, explained

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        inverse, gradient = (part.movedim(-1, 1).contiguous() for part in (context.saved_tensors[0], gradients[0]))
        return -(inverse @ gradient @ inverse).movedim(1, -1), None


def _are_inverses(matrices: Tensor, inverses: Tensor) -> bool:
    """The kernel goes on past a negative pivot, and each one takes at least 2 from the trace of K K⁻¹."""
    given, found = (
        torch.view_as_real(part.resolve_conj()).flatten(-2).numpy(force=True) for part in (matrices, inverses)
    )
    parts = np.einsum("bijn,bijn->bn", given, found)
    return bool((parts[:, ::2] + parts[:, 1::2] > matrices.shape[1] - 1).all())


def _by_cholesky(matrices: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    factor = cautious_cholesky(matrices.movedim(-1, 1))[0]
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    explained = column_energy(whitener @ queries.permute(0, 3, 2, 1))
    return (whitener.mH @ whitener).movedim(1, -1).contiguous(), explained.mT
