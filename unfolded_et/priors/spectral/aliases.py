"""The error that a fixed comb hides.

A path beyond the delays that the comb resolves gives the very pilots of an early one, so no fit can find it.
But delays do not end abruptly: a link that leaves no stretch of the resolved range empty probably goes on beyond it.
"""

import math

import torch
from torch import Tensor

from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import power

STRETCH = 0.25  # of the resolved range
BEYOND = 3.0  # the power beyond that range over the emptiest stretch's, as it averages on UMa tuning links
STARTS = 24  # the places at which such a stretch is tried


@torch.no_grad()
def aliased_variance(system: WindowSystem) -> Tensor:
    """[B,A,L] by antenna. It is zero on the comb's own tones, where a path and its alias agree."""
    profile, stride, band = system.cells.sum(1), system.layout.stride, system.band

    def counting(size: int) -> Tensor:
        return torch.arange(size, dtype=profile.dtype, device=profile.device)

    position = counting(profile.shape[-1]).unsqueeze(-1) * (stride / band.delays)
    by_stretch = profile @ ((position - counting(STARTS) / STARTS) % 1 < STRETCH).to(profile)
    beyond = BEYOND * by_stretch.take_along_dim(by_stretch.sum(1, keepdim=True).argmin(-1, keepdim=True), -1)
    turn = (counting(band.tones) - system.layout.offsets[0]) * (2 * math.pi / stride)
    return (power(system.modes) @ beyond) * (2 - 2 * turn.cos())
