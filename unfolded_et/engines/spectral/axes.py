"""The Doppler shifts that the spectra are held on.

Axes in this package: B links, W snapshots of the window, A antennas or spatial modes, R antennas or beams
that a sounding hears, L tones of the band, M tones of one sounding or their components,
D delays, V Doppler lines.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import phasor

LINES = 45  # odd, so that one is at rest
CENTRE_SPACING = 0.42  # of the Doppler lines near zero, over that of an even grid


class DopplerLines(NamedTuple):
    """Denser near zero, where slow links keep all their power."""

    shift: Tensor  # [V] cycles per epoch
    width: Tensor  # [V] the distance to its neighbours

    def turns(self, times: Tensor) -> Tensor:
        """Each line's phasor [..., V] at `times` [...] in epochs."""
        return phasor(times.unsqueeze(-1) * (2 * math.pi * self.shift))


@lru_cache(8)
def doppler_lines(real: torch.dtype, device: torch.device) -> DopplerLines:
    even = (torch.arange(LINES, dtype=real, device=device) + 0.5) * (2 / LINES) - 1
    outward = (1 - CENTRE_SPACING) * even.abs()
    return DopplerLines(even * (CENTRE_SPACING + outward) / 2, (CENTRE_SPACING + 2 * outward) / LINES)
