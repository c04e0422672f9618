"""Choose a support and remove shrinkage bias on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import power

REFINEMENTS = 3
FAINT, SHARPNESS = 0.2, 1.5  # in training: the size, in units of the noise, of a bin that is half in; the slope there


@dataclass(frozen=True)
class Support:
    index: Tensor  # [B, K] distinct bins
    active: Tensor  # [B, K] which of them belong to the support


def select_support(solution: Tensor, threshold: float, limit: int) -> Support:
    """The at most `limit` largest bins of `solution` [B,N] above `threshold` times its peak (eq:support-rule)."""
    strength, index = power(solution.detach()).topk(min(limit, solution.shape[-1]))
    return Support(index, (strength >= threshold**2 * strength[:, :1]) & (strength > 0))


def restrict(solution: Tensor, support: Support) -> Tensor:
    """`solution` [B,N] with every bin outside the support set to zero."""
    kept = solution.gather(-1, support.index) * support.active
    return torch.zeros_like(solution).scatter(-1, support.index, kept)


def least_squares(columns: Tensor, r: Tensor) -> Tensor:
    """columns⁺ r for columns [B,M,K] and r [B,M], where columns may be zero or repeat.

    CUDA's `lstsq` is wrong on rank-deficient input. A ridge well above rounding level keeps the
    answer at minimum norm on every device, and refining it removes the ridge's bias.
    """
    gram = columns.mH @ columns
    scale = gram.detach().diagonal(0, -2, -1).real.amax(-1)[..., None, None]
    limits = torch.finfo(r.dtype)
    # Columns so short that the inverse would overflow count as zero.
    ridge = torch.where(scale > limits.tiny**0.8, 3 * limits.eps**0.5 * scale, 1)
    inverse = torch.linalg.inv_ex(gram + ridge * torch.eye(gram.shape[-1], dtype=ridge.dtype, device=r.device))[0]
    gains = first = inverse @ (columns.mH @ r.unsqueeze(-1))
    bias = ridge * inverse
    for _ in range(REFINEMENTS):
        gains = torch.baddbmm(first, bias, gains)
    return gains.squeeze(-1)


def debias(r: Tensor, phi: PilotOperator, support: Support) -> Tensor:
    """The least-squares fit of r [B,M] on the support, as [B,N] (eq:debias)."""
    gains = least_squares(phi.columns(support.index) * support.active.unsqueeze(-2), r)
    return r.new_zeros(len(r), phi.shape[-1]).scatter(-1, support.index, gains * support.active)


def relaxed_debias(r: Tensor, phi: PilotOperator, solution: Tensor, threshold: float, limit: int) -> Tensor:
    """The support rule and the refit for training: a support has no gradient, so each bin is in it by a share.

    That share rises smoothly where the bin's size passes the rule's bar, and a ridge holds its gain to it.
    """
    strength, index = power(solution).topk(min(2 * limit, solution.shape[-1]))
    size = (strength + FAINT**2 / 100).log()
    bar = (threshold**2 * strength[:, :1] + FAINT**2).log()
    if size.shape[-1] > limit:
        bar = bar.maximum(size[:, limit - 1 : limit + 1].mean(-1, keepdim=True))
    share = (SHARPNESS * (size - bar)).sigmoid()
    columns = phi.columns(index)
    system = share[..., None] * (columns.mH @ columns) + torch.diag_embed(1.001 - share)
    gains = torch.linalg.solve(system, share * (columns.mH @ r[..., None])[..., 0])
    return torch.zeros_like(solution).scatter(-1, index, gains)
