"""Small tensor helpers that every layer of the package uses."""

import torch
from torch import Tensor

# In working units the noise has power one, so this is far below anything measurable.
NEGLIGIBLE = 1e-12


def power(z: Tensor) -> Tensor:
    """|z|², with the finite gradient at zero that `abs` lacks."""
    return (z * z.conj()).real


def energy(z: Tensor) -> Tensor:
    """‖z‖² over the last axis."""
    return torch.linalg.vecdot(z, z).real


def positive(value: Tensor) -> Tensor:
    """Lift zeros to the smallest normal number, whatever the units."""
    return value.clamp_min(torch.finfo(value.dtype).tiny)


def phase(z: Tensor) -> Tensor:
    """The angle of z, zero (with a zero gradient) where z is negligible."""
    return torch.where(power(z.detach()) > NEGLIGIBLE, z, 1).angle()


def phasor(angle: Tensor) -> Tensor:
    """exp(j angle)."""
    return torch.complex(angle.cos(), angle.sin())


def plus_diagonal(matrix: Tensor | None, diagonal: Tensor) -> Tensor:
    """matrix [B,N,N] + diag(diagonal [B,N]); None stands for zeros."""
    diagonal = diagonal.to(diagonal.dtype.to_complex())
    return diagonal.diag_embed() if matrix is None else matrix + diagonal.expand(matrix.shape[:-1]).diag_embed()


def pick(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Per problem: `chosen` [B, ...] where `mask` [B] is set, else `other`."""
    return torch.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def may_be_set(mask: Tensor) -> bool:
    """False only when no entry is set and that can be seen without waiting for an accelerator."""
    return not mask.is_cpu or bool(mask.any())
