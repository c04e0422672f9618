"""Pilots that are heard through analog beams."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import torch
from torch import Tensor

from unfolded_et.sensing.operators import EntrySounding, top_eigenvalue
from unfolded_et.sensing.tensors import energy, positive, power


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
class BeamSounding(EntrySounding):
    """Pilots that read single entries of `beams` @ H. Products cost R N."""

    beams: Tensor  # [..., R, A]

    @property
    def rows(self) -> int:
        return self.beams.shape[-2]

    @cached_property
    def _patterns(self) -> Tensor:
        """What each beam hears of each angle bin, [..., R, A]."""
        return torch.fft.ifft(self.beams, norm="ortho")

    def _entries(self, x: Tensor) -> Tensor:
        return torch.fft.fft(self._patterns.unsqueeze(-3) @ x.unflatten(-1, self.grid), norm="ortho")

    def _across_array(self, row: Tensor, angle: Tensor) -> Tensor:
        places = row * self.grid[0] + angle
        return self._patterns.flatten(-2).gather(-1, places.flatten(-2)).view(places.shape)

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

    def at(self, key: int | slice | tuple[int | slice, ...]) -> Self:
        batch = (key if isinstance(key, tuple) else (key,))[: self.index.ndim - 1]
        return replace(super().at(key), beams=self.beams[batch])
