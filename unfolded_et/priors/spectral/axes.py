"""The delays and Doppler shifts that the spectra are held on.

Axes in this package: B links, W slots of the window, A antennas or spatial modes, R antennas or beams
that a sounding hears, L tones of the band, M tones of one sounding or their channels,
D delays, V Doppler lines.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_et.sensing.tensors import phasor, power

OVERSAMPLING = 2  # delays per DFT bin; with one, the band would be periodic and every path would leak
LINES = 45  # odd, so that one is at rest
CENTRE_SPACING = 0.42  # of the Doppler lines near zero, over that of an even grid


@dataclass(frozen=True, eq=False)
class Band:
    """The evenly spaced tones on which a grid's columns lie."""

    places: Tensor  # [K] each column's tone, counted from the lowest
    tones: int  # L
    delays: int  # that many make up the unambiguous range

    def to_tones(self, amplitudes: Tensor) -> Tensor:
        """The response [..., delays] at tones 0, 1, ... of paths with `amplitudes` [..., D]."""
        return torch.fft.fft(amplitudes, self.delays)

    def to_delays(self, response: Tensor) -> Tensor:
        """The adjoint of `to_tones`, over the whole range."""
        return torch.fft.ifft(response, self.delays, norm="forward")

    def ramp(self, frame: Tensor) -> Tensor:
        """The factors [..., 1, L] of a `frame` [..., 2]: a phase at the band's centre, and a delay."""
        turn, delay = frame.unsqueeze(-1).unbind(-2)
        tone = torch.arange(self.tones, dtype=frame.dtype, device=frame.device) - (self.tones - 1) / 2
        return phasor(turn - delay * tone * (2 * math.pi / self.delays)).unsqueeze(-2)

    @cached_property
    def leakage(self) -> Tensor:
        """[delays, K]: the share of each delay's power in each of the columns' DFT bins."""
        cycles = torch.arange(self.delays, device=self.places.device).unsqueeze(-1) * self.places % self.delays
        return power(torch.fft.ifft(phasor(cycles.float() * (-2 * math.pi / self.delays))))


@lru_cache(16)
def band_of(subcarriers: int, subcarrier_index: tuple[int, ...] | None, device: torch.device) -> Band:
    numbers = np.arange(subcarriers) if subcarrier_index is None else np.array(subcarrier_index) - min(subcarrier_index)
    places = numbers // max(np.gcd.reduce(numbers), 1)
    tones = int(places.max()) + 1
    return Band(torch.from_numpy(places).to(device), tones, OVERSAMPLING * next_fast_len(tones))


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
