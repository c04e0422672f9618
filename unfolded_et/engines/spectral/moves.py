"""Real unknowns beside the channel, such as the soundings' syncs, in a window's likelihood zᴴK⁻¹z."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.spectral.blocks import TERMS_AT_ONCE
from unfolded_et.sensing.tensors import real_product


class Moves(NamedTuple):
    """A step δ [B,P,W] adds Jδ to the snapshots' pilots."""

    columns: Tensor  # [B, P, W, A, M] J

    def times(self, step: Tensor) -> Tensor:
        moved = step.mT.unsqueeze(2) @ _in_reals(self.columns.flatten(-2)).transpose(1, 2)
        return torch.view_as_complex(moved.view(*self.columns[:, 0].shape, 2))

    def slope(self, dual: Tensor) -> Tensor:
        """2 Re Jᴴ `dual`."""
        return 2 * real_product(self.columns.flatten(-2), dual.flatten(-2).unsqueeze(1))

    def newton_step(self, dual: Tensor, covariance: Tensor) -> Tensor:
        """Down that slope, under δ's `covariance` [B, P W, P W]."""
        slope = self.slope(dual)
        return -(covariance @ slope.flatten(1).unsqueeze(-1)).view_as(slope)

    def curvature(self, inverse: Tensor, links: Tensor) -> Tensor:
        """2 Re JᴴK⁻¹J [B,P,W,P,W], from the blocks' `inverse` [B,W,W,A M]. It is zero but for these `links` [B]."""
        columns = self.columns.flatten(-2)
        found = columns.real.new_zeros(*columns.shape[:3], *columns.shape[1:3])
        # The terms are as many as the blocks' entries, so a few links' at a time are all that the cache holds.
        for part in links.nonzero()[:, 0].split(max(1, TERMS_AT_ONCE // inverse[0].numel())):
            own, blocks = columns[part], inverse[part]
            left = _in_reals(own).transpose(1, 2)
            sums = [left @ _in_reals(blocks * right.unsqueeze(1)).mT for right in own.unbind(1)]
            found[part] = 2 * torch.stack(sums, 3).transpose(1, 2)
        return found


def _in_reals(values: Tensor) -> Tensor:
    """[..., n] -> [..., 2 n]. The product of two such rows is Re aᴴb."""
    return torch.view_as_real(values).flatten(-2)
