"""Real unknowns beside the channel, such as the soundings' syncs, in a window's likelihood zᴴK⁻¹z."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import real_product


class Moves(NamedTuple):
    """A step δ [B,P,W] adds Jδ to the snapshots' pilots."""

    columns: Tensor  # [B, P, W, A, M] J

    def times(self, step: Tensor) -> Tensor:
        return (self.columns * step[..., None, None]).sum(1)

    def slope(self, dual: Tensor) -> Tensor:
        """2 Re Jᴴ `dual`."""
        return 2 * real_product(self.columns.flatten(-2), dual.flatten(-2).unsqueeze(1))

    def newton_step(self, dual: Tensor, covariance: Tensor) -> Tensor:
        """Down that slope, under δ's `covariance` [B, P W, P W]."""
        slope = self.slope(dual)
        return -(covariance @ slope.flatten(1).unsqueeze(-1)).view_as(slope)

    def curvature(self, inverse: Tensor) -> Tensor:
        """2 Re JᴴK⁻¹J [B, P W, P W], from the blocks' `inverse` [B,A,M,W,W]."""
        left, rights = self.columns.conj(), self.columns.permute(1, 0, 3, 4, 2).unsqueeze(-2)
        sums = [torch.einsum("bpiam,bamij->bpij", left, inverse * right).real for right in rights]
        return 2 * torch.cat(sums, -1).flatten(1, 2)
