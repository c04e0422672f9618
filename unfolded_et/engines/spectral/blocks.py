"""K's blocks over time: a small Hermitian positive definite matrix for each mode and component."""

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import column_energy
from unfolded_et.solvers.failure import cautious_cholesky


def invert(matrices: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """K⁻¹ of `matrices` K [...,W,W], and kᴴK⁻¹k [...,Q] of `queries` k [...,W,Q].

    The second comes from the Cholesky factor, since it is nearly cancelled by a prior variance and
    the inverse has lost the digits for that. It has no gradient.
    """
    factor = cautious_cholesky(matrices)[0]
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitener.mH @ whitener, column_energy(whitener.detach() @ queries.detach())


def multiply(blocks: Tensor, pilots: Tensor) -> Tensor:
    """`blocks` [B,A,M,X,W] times `pilots` [..., B, W, A, M] -> [..., B, X, A, M]."""
    return torch.einsum("bamxw,...bwam->...bxam", blocks, pilots).contiguous()
