"""Pilots that are heard through analog beams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp
from unfolded_et.sensing.operators import PilotOperator, stack_rows, top_eigenvalue
from unfolded_et.sensing.tensors import energy, phasor, positive, power


def dft_codebook(array: tuple[int, ...], like: Tensor) -> Tensor:
    """The orthonormal DFT beams [A,A] of an `array`, last axis fastest, with the type and device of `like`."""
    axes = (torch.fft.fft(torch.eye(size, dtype=torch.cdouble, device="cpu"), norm="ortho") for size in array)
    return reduce(torch.kron, (axis.contiguous() for axis in axes)).to(like)


def best_beams(codebook: Tensor, modes: Tensor, count: int, variance: Tensor, noise: Tensor) -> Tensor:
    """`count` different rows [B,count] of the `codebook` [B or 1, C, A]. Each in turn removes the most error.

    The errors of the `modes` [B,A,M] are independent, with this `variance` [B,M,D] against the `noise` [B,1,1].
    """
    shares = power(codebook @ modes) / positive(energy(codebook)).unsqueeze(-1)
    chosen, taken = [], energy(codebook).expand(len(modes), -1) == 0
    for _ in range(count):
        removed = (shares @ variance.square() / (shares @ variance + noise)).sum(-1)
        chosen.append(best := removed.masked_fill(taken, -1).argmax(-1, keepdim=True))
        taken, heard = taken.scatter(-1, best, True), shares.take_along_dim(best.unsqueeze(-1), 1)
        variance = variance - heard.mT * variance.square() / (heard @ variance + noise)
    return torch.cat(chosen, -1)


@dataclass(frozen=True)
class BeamSounding(PilotOperator):
    """Pilots that read single entries of `beams` @ H. Products cost R N and never form Φ."""

    index: Tensor  # [..., M] flat beam-major positions among R x K
    gain: Tensor  # [..., M] complex; zero for a missing pilot
    grid: Grid
    beams: Tensor  # [..., R, A]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.index.shape, self.grid[0] * self.grid[1])

    @cached_property
    def _patterns(self) -> Tensor:
        """What each beam hears of each angle bin, [..., R, A]."""
        return torch.fft.ifft(self.beams, norm="ortho")

    def spread(self, values: Tensor) -> Tensor:
        """`values` [..., M] summed into their places, [..., beam, subcarrier]."""
        places = self.beams.shape[-2], self.grid[1]
        flat = values.new_zeros(*values.shape[:-1], places[0] * places[1])
        return flat.scatter_add(-1, self.index, values).unflatten(-1, places)

    def apply(self, x: Tensor) -> Tensor:
        return self.apply_each(x.unsqueeze(-2)).squeeze(-2)

    def apply_each(self, x: Tensor) -> Tensor:
        heard = torch.fft.fft(self._patterns.unsqueeze(-3) @ x.unflatten(-1, self.grid), norm="ortho").flatten(-2)
        return heard.gather(-1, self.index.unsqueeze(-2).expand(*heard.shape[:-1], -1)) * self.gain.unsqueeze(-2)

    def adjoint(self, r: Tensor) -> Tensor:
        return (self._patterns.mH @ torch.fft.ifft(self.spread(r * self.gain.conj()), norm="ortho")).flatten(-2)

    @cached_property
    def column_energy(self) -> Tensor:
        by_angle = (self.spread(power(self.gain)).mean(-1, keepdim=True) * power(self._patterns)).sum(-2)
        return by_angle.repeat_interleave(self.grid[1], -1)

    def spectral_norm_squared(self) -> Tensor:
        # Different subcarriers' rows are orthogonal, which leaves one small Gram matrix for each.
        size = self.spread(power(self.gain)).mT.clamp_min(torch.finfo(self.gain.dtype).tiny).sqrt()
        gram = size.unsqueeze(-1) * (self.beams @ self.beams.mH).unsqueeze(-3) * size.unsqueeze(-2)
        return top_eigenvalue(gram).amax(-1)

    def columns(self, index: Tensor) -> Tensor:
        antennas, subcarriers = self.grid
        row, column = self.index.unsqueeze(-1), index.unsqueeze(-2)
        places = row // subcarriers * antennas + column // subcarriers
        across_array = self._patterns.flatten(-2).gather(-1, places.flatten(-2)).view(places.shape)
        across_band = ((row % subcarriers) * (column % subcarriers) % subcarriers).to(self.gain.dtype.to_real())
        scale = self.gain.unsqueeze(-1) / subcarriers**0.5
        return across_array * phasor(-2 * torch.pi / subcarriers * across_band) * scale

    @cached_property
    def _matrix(self) -> Tensor:
        return self.columns(torch.arange(self.shape[-1], device=self.index.device))

    def dense(self) -> Tensor:
        return self._matrix

    def at(self, key: int | slice | tuple[int | slice, ...]) -> "BeamSounding":
        batch = (key if isinstance(key, tuple) else (key,))[: self.index.ndim - 1]
        return BeamSounding(self.index[key], self.gain[key], self.grid, self.beams[batch])

    def reordered(self, order: Tensor) -> "BeamSounding":
        return replace(self, index=self.index.gather(-1, order), gain=self.gain.gather(-1, order))

    def scaled(self, gain: Tensor) -> "BeamSounding":
        return replace(self, gain=self.gain * gain)

    def delayed(self, delay: Tensor, grid: Grid, tones: Tones = None) -> "BeamSounding":
        return self.scaled(delay_ramp(delay, grid[1], tones).gather(-1, self.index % grid[1]))

    def match_delays(self, x: Tensor, y: Tensor, ramps: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        expected = self.apply(x)
        match = self.spread(expected.conj() * y).sum(-2) @ ramps.mH
        return match, energy(expected).unsqueeze(-1).expand(match.shape)

    def band_position(self) -> Tensor:
        subcarriers = self.grid[1]
        return self.index % subcarriers * self.beams.shape[-2] + self.index // subcarriers

    @classmethod
    def stacked(cls, epochs: Sequence[Self]) -> "BeamSounding":
        index, gain, beams = (stack_rows([getattr(e, name) for e in epochs]) for name in ("index", "gain", "beams"))
        return cls(index, gain, epochs[0].grid, beams)
