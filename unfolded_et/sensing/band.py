"""The evenly spaced tones under a grid's columns, and the delays that they tell apart."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_et.sensing.tensors import phasor

OVERSAMPLING = 2  # delays per DFT bin; with one, the band would be periodic and every path would leak
PAIRS_AT_ONCE = 2**20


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

    def ramp(self, sync: Tensor) -> Tensor:
        """The factors [..., 1, L] of a `sync` [..., 2]: a phase at the band's centre, and a delay."""
        turn, delay = sync.unsqueeze(-1).unbind(-2)
        tone = torch.arange(self.tones, dtype=sync.dtype, device=sync.device) - (self.tones - 1) / 2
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

    def to_bin_powers(self, powers: Tensor) -> Tensor:
        """What paths with these `powers` [..., delays] leak into each of the columns' DFT bins, [..., K]."""
        by_column, by_tone, counts = self._lags
        terms = torch.fft.fft(powers)[..., by_tone] * counts / len(self.places)
        correlation = terms.new_zeros(*terms.shape[:-1], len(self.places)).index_add(-1, by_column, terms)
        return torch.fft.ifft(correlation).real.relu()

    def to_delay_powers(self, powers: Tensor) -> Tensor:
        """The adjoint of `to_bin_powers`."""
        by_column, by_tone, counts = self._lags
        terms = torch.fft.ifft(powers)[..., by_column] * counts / len(self.places)
        correlation = terms.new_zeros(*terms.shape[:-1], self.delays).index_add(-1, by_tone, terms)
        return torch.fft.fft(correlation).real.relu()

    @cached_property
    def _lags(self) -> tuple[Tensor, ...]:
        """The distances that occur between two columns, around the circle and in tones, and how often.

        The second changes only where either column begins a run of adjacent tones, so only those are looked at.
        """
        places = self.places.numpy(force=True)
        columns, starts = len(places), np.flatnonzero(places - np.roll(places, 1) != 1)
        found = []
        for apart in np.array_split(np.arange(columns)[:, None], 1 + columns * len(starts) // PAIRS_AT_ONCE):
            cuts = np.sort(np.hstack([starts + 0 * apart, (starts + apart) % columns]))
            keys, which = np.unique(
                apart * self.delays + (places[cuts] - places[cuts - apart]) % self.delays, return_inverse=True
            )
            counts = np.bincount(which.ravel(), np.diff(cuts, append=cuts[:, :1] + columns).ravel())
            found.append((*np.divmod(keys, self.delays), counts.astype(np.float32)))
        by_column, by_tone, counts = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return tuple(torch.from_numpy(part).to(self.places.device) for part in (by_column, by_tone, counts))


@lru_cache(16)
def band_of(subcarriers: int, subcarrier_index: tuple[int, ...] | None, device: torch.device) -> Band:
    numbers = np.arange(subcarriers) if subcarrier_index is None else np.array(subcarrier_index) - min(subcarrier_index)
    spacing = max(int(np.gcd.reduce(numbers)), 1)
    places = numbers // spacing
    tones = int(places.max()) + 1
    in_order = np.array_equal(places, np.arange(tones))
    return Band(torch.from_numpy(places).to(device), tones, OVERSAMPLING * next_fast_len(tones), spacing, in_order)
