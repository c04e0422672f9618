"""The evenly spaced tones under a grid's columns, and the delays that they tell apart."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_et.sensing.tensors import phasor, power

OVERSAMPLING = 2  # delays per DFT bin; with one, the band would be periodic and every path would leak


@dataclass(frozen=True, eq=False)
class Band:
    """The evenly spaced tones on which a grid's columns lie."""

    places: Tensor  # [K] each column's tone, counted from the lowest
    tones: int  # L
    delays: int  # that many make up the unambiguous range
    spacing: int  # of the tones, in the numbers of `subcarrier_index`
    in_order: bool  # column k is tone k

    def entries(self, index: Tensor) -> Tensor:
        """Positions on a grid [rows, K] as positions on [rows, L], both flattened."""
        columns = len(self.places)
        return index if self.in_order else index // columns * self.tones + self.places[index % columns]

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

    @property
    def turn_per_bin(self) -> float:
        """The radians from one tone to the next of a delay of one bin, as `delay_ramp` has it."""
        columns = len(self.places)
        return 2 * math.pi * (columns - 1) / (columns * max(self.tones - 1, 1))

    @property
    def bins_per_delay(self) -> float:
        return self.tones / self.delays

    def slopes(self, real: torch.dtype) -> Tensor:
        """[L]: the radians by which one bin of delay turns each tone back."""
        return (
            torch.arange(self.tones, dtype=real, device=self.places.device) - (self.tones - 1) / 2
        ) * self.turn_per_bin

    @cached_property
    def leakage(self) -> Tensor:
        """[delays, K]: the share of each delay's power in each of the columns' DFT bins."""
        cycles = torch.arange(self.delays, device=self.places.device).unsqueeze(-1) * self.places % self.delays
        return power(torch.fft.ifft(phasor(cycles.float() * (-2 * math.pi / self.delays))))


@lru_cache(16)
def band_of(subcarriers: int, subcarrier_index: tuple[int, ...] | None, device: torch.device) -> Band:
    numbers = np.arange(subcarriers) if subcarrier_index is None else np.array(subcarrier_index) - min(subcarrier_index)
    spacing = max(int(np.gcd.reduce(numbers)), 1)
    places = numbers // spacing
    tones = int(places.max()) + 1
    in_order = np.array_equal(places, np.arange(tones))
    return Band(torch.from_numpy(places).to(device), tones, OVERSAMPLING * next_fast_len(tones), spacing, in_order)
