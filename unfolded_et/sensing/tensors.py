"""Small tensor helpers that every layer of the package uses."""

import math

import torch
from torch import Tensor

# In working units the noise has power one, so this is far below anything measurable.
NEGLIGIBLE = 1e-12
LONG_ROW = 1024


def power(z: Tensor) -> Tensor:
    """|z|², with the finite gradient at zero that `abs` lacks."""
    return (z * z.conj_physical()).real


def energy(z: Tensor) -> Tensor:
    """‖z‖² over the last axis."""
    return real_product(z, z)


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb over the last axis. On long rows, real arithmetic takes less than half the time."""
    if a.shape[-1] < LONG_ROW or not a.is_complex():
        return torch.linalg.vecdot(a, b).real
    return (torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())).sum((-2, -1))


def any_along(mask: Tensor) -> Tensor:
    """`mask.any(-1)`, which on a large mask is ten times slower."""
    return mask.view(torch.uint8).amax(-1).view(torch.bool)


def column_energy(matrix: Tensor) -> Tensor:
    """Squared column norms, [..., M, N] -> [..., N]."""
    if not matrix.is_complex():
        return matrix.square().sum(-2)
    # Real arithmetic spares a conjugated copy of the matrix.
    return torch.view_as_real(matrix.resolve_conj()).square().sum(-3).sum(-1)


def lifted(value: Tensor) -> Tensor:
    """Clear of zero, in working units, so that it can divide or have its log taken."""
    return value + NEGLIGIBLE


def affine(weight: Tensor, x: Tensor, offset: Tensor) -> Tensor:
    """weight [O,C] @ x [B,C,N] + offset [O] or [B,O]. With the many places last, this is far quicker than `linear`."""
    return torch.baddbmm(offset.to(x).unsqueeze(-1), weight.to(x).expand(x.shape[0], -1, -1), x)


def positive(value: Tensor) -> Tensor:
    """Lift zeros to the smallest normal number, whatever the units."""
    return value.clamp_min(torch.finfo(value.dtype).tiny)


def phase(z: Tensor) -> Tensor:
    """The angle of z, zero (with a zero gradient) where z is negligible."""
    return torch.where(power(z.detach()) > NEGLIGIBLE, z, 1).angle()


def wrapped(angle: Tensor, period: Tensor | float = 2 * math.pi) -> Tensor:
    """The angle within half a `period` of zero."""
    return angle - period * (angle / period).round()


def phasor(angle: Tensor) -> Tensor:
    """exp(j angle)."""
    return torch.complex(angle.cos(), angle.sin())


def plus_diagonal(matrix: Tensor | None, diagonal: Tensor) -> Tensor:
    """matrix [B,N,N] + diag(diagonal [B,N]); None stands for zeros."""
    diagonal = diagonal.to(torch.promote_types(diagonal.dtype, torch.complex64))
    return diagonal.diag_embed() if matrix is None else matrix + diagonal.expand(matrix.shape[:-1]).diag_embed()


def pick(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Per problem: `chosen` [B, ...] where `mask` [B] is set, else `other`."""
    return torch.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def may_be_set(mask: Tensor) -> bool:
    """Whether any entry is set. It waits for an accelerator, which costs less than the work that a branch spares.

    On the `meta` device, which has no values, any may be.
    """
    return mask.is_meta or (any(mask.tolist()) if mask.ndim == 1 else bool(mask.any()))


def may_be_clear(mask: Tensor) -> bool:
    """`may_be_set` for the opposite of `mask`."""
    return mask.is_meta or not (all(mask.tolist()) if mask.ndim == 1 else mask.all())


def recorded_epochs(x: Tensor) -> Tensor:
    """[...] for trajectories x [...,T,N]: their length without the lost packets at the end, and at least one."""
    return (x.any(-1) * torch.arange(1, x.shape[-2] + 1, device=x.device)).amax(-1).clamp_min(1)


def mean_power(x: Tensor) -> Tensor:
    """[...] of trajectories x [...,T,N], over the packets that are not lost."""
    return power(x).mean((-2, -1)) * (x.shape[-2] / x.any(-1).sum(-1).clamp_min(1).to(x.real.dtype))
