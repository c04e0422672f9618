"""The pilot matrix Φ, as the solvers see it. `...` stands for any batch axes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp
from unfolded_et.sensing.tensors import column_energy, energy, lifted, phasor, power, product


class LinearOperator(ABC):
    """A batch of M x N matrices, as far as FISTA needs them."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(..., M, N)."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Φx: [..., N] -> [..., M]."""

    @abstractmethod
    def adjoint(self, r: Tensor) -> Tensor:
        """Φᴴr: [..., M] -> [..., N]."""

    @abstractmethod
    def spectral_norm_squared(self) -> Tensor:
        """‖Φ‖₂², [...]."""


class PilotOperator(LinearOperator):
    """Matrices from angle-delay bins to pilots. See eq:pilot."""

    @abstractmethod
    def apply_each(self, x: Tensor) -> Tensor:
        """Φx for several x at once: [..., K, N] -> [..., K, M]."""

    @property
    @abstractmethod
    def column_energy(self) -> Tensor:
        """Squared column norms, [..., N]."""

    def overlaps(self) -> Tensor:
        """|φᵢᴴφ|² / ‖φ‖⁴ between the longest column φ and each of the others, [..., N - 1 or N]."""
        size, longest = self.column_energy.max(-1, keepdim=True)
        return (power(self.adjoint(self.columns(longest).squeeze(-1))) / lifted(size.square())).scatter(-1, longest, 0)

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """The columns at `index` [..., K], as [..., M, K]."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The matrix itself, [..., M, N]."""

    @abstractmethod
    def at(self, key: int | slice | tuple[int | slice, ...]) -> "PilotOperator":
        """Index the batch axes and then the rows, as on a tensor."""

    @abstractmethod
    def reordered(self, order: Tensor) -> "PilotOperator":
        """The rows at `order` [..., M]."""

    @abstractmethod
    def scaled(self, gain: Tensor) -> "PilotOperator":
        """Each row times its `gain` [..., M or 1]."""

    @abstractmethod
    def delayed(self, delay: Tensor, grid: Grid, tones: Tones = None) -> "PilotOperator":
        """The operator that measures a channel `delay` [...] bins late."""

    @abstractmethod
    def match_delays(self, x: Tensor, y: Tensor, ramps: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """zᴴy and ‖z‖², both [..., S], for the pilots z of x under each of `ramps` [S, subcarrier]."""

    def band_position(self) -> Tensor | None:
        """Each row's place along the band, [..., M], where a row has one."""
        return None

    @classmethod
    def stacked(cls, epochs: Sequence[Self]) -> "PilotOperator":
        """`stack_epochs` for operators of this type."""
        return DenseOperator(stack_rows([epoch.dense() for epoch in epochs]))


@dataclass(frozen=True)
class DenseOperator(PilotOperator):
    matrix: Tensor  # [..., M, N]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape)

    def apply(self, x: Tensor) -> Tensor:
        return self.apply_each(x.unsqueeze(-2)).squeeze(-2)

    def apply_each(self, x: Tensor) -> Tensor:
        return product(x, self.matrix.mT)

    def adjoint(self, r: Tensor) -> Tensor:
        # Conjugating the vectors spares a conjugated copy of the matrix.
        return product(r.conj_physical().unsqueeze(-2), self.matrix).squeeze(-2).conj_physical()

    @property
    def column_energy(self) -> Tensor:
        # The compiler cannot follow a cached property.
        return column_energy(self.matrix) if torch.compiler.is_compiling() else self._column_energy

    @cached_property
    def _column_energy(self) -> Tensor:
        return column_energy(self.matrix)

    def spectral_norm_squared(self) -> Tensor:
        rows, bins = self.shape[-2:]
        return top_eigenvalue(self.matrix @ self.matrix.mH if rows <= bins else self.matrix.mH @ self.matrix)

    def columns(self, index: Tensor) -> Tensor:
        return self.matrix.gather(-1, index.unsqueeze(-2).expand(*self.shape[:-1], -1))

    def dense(self) -> Tensor:
        return self.matrix

    def at(self, key: int | slice | tuple[int | slice, ...]) -> "DenseOperator":
        return DenseOperator(self.matrix[key])

    def reordered(self, order: Tensor) -> "DenseOperator":
        return DenseOperator(self.matrix.take_along_dim(order.unsqueeze(-1), -2))

    def scaled(self, gain: Tensor) -> "DenseOperator":
        return DenseOperator(self.matrix * gain.unsqueeze(-1).to(self.matrix.dtype))

    def delayed(self, delay: Tensor, grid: Grid, tones: Tones = None) -> "DenseOperator":
        ramp = delay_ramp(delay, grid[1], tones)[..., None, None, :]
        return DenseOperator(torch.fft.fft(torch.fft.ifft(self.matrix.unflatten(-1, grid)) * ramp).flatten(-2))

    def match_delays(self, x: Tensor, y: Tensor, ramps: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        spectrum = torch.fft.fft(x.unflatten(-1, grid)).unsqueeze(-3)
        by_subcarrier = (torch.fft.ifft(self.matrix.unflatten(-1, grid)) * spectrum).sum(-2)
        expected = ramps @ by_subcarrier.mT
        return torch.linalg.vecdot(expected, y.unsqueeze(-2)), energy(expected)


@dataclass(frozen=True)
class SubsampledDFT(PilotOperator):
    """Pilots that read single antenna-subcarrier entries. Products cost N log N and never form Φ."""

    index: Tensor  # [..., M] flat antenna-major positions
    gain: Tensor  # [..., M] complex; zero for a missing pilot
    grid: Grid

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.index.shape, self.grid[0] * self.grid[1])

    @cached_property
    def _mirrored(self) -> Tensor:
        """`index` with the antennas reversed, which turns the transforms of both axes into one 2-D FFT."""
        return _mirror(self.grid).to(self.index.device, non_blocking=True).take(self.index)

    def _spread(self, values: Tensor) -> Tensor:
        """`values` [..., M] summed into their mirrored places, [..., antenna, subcarrier]."""
        batch = values.shape[:-1]
        flat = values.new_zeros(*batch, self.grid[0] * self.grid[1]).scatter_add(-1, self._mirrored, values)
        return flat.view(*batch, *self.grid)

    def _mirrored_channel(self, x: Tensor) -> Tensor:
        return torch.fft.fft2(x.reshape(*x.shape[:-1], *self.grid), norm="ortho").flatten(-2)

    def apply(self, x: Tensor) -> Tensor:
        return self._mirrored_channel(x).gather(-1, self._mirrored) * self.gain

    def apply_each(self, x: Tensor) -> Tensor:
        index = self._mirrored.unsqueeze(-2).expand(*x.shape[:-1], -1)
        return self._mirrored_channel(x).gather(-1, index) * self.gain.unsqueeze(-2)

    def adjoint(self, r: Tensor) -> Tensor:
        return torch.fft.ifft2(self._spread(r * self.gain.conj()), norm="ortho").flatten(-2)

    def projected(self, x: Tensor) -> Tensor:
        """The part of x [..., N] on the entries that are read."""
        is_read = self._spread(power(self.gain)) > 0
        return torch.fft.ifft2(torch.fft.fft2(x.unflatten(-1, self.grid)) * is_read).flatten(-2)

    @cached_property
    def column_energy(self) -> Tensor:
        *batch, _, bins = self.shape
        return (energy(self.gain) / bins).unsqueeze(-1).expand(*batch, bins)

    def overlaps(self) -> Tensor:
        spread = torch.fft.fft2(self._spread(self.gain * self.gain.conj_physical())).abs().flatten(-2)
        own, others = spread.split_with_sizes([1, spread.shape[-1] - 1], -1)
        return (others / lifted(own)).square()

    def spectral_norm_squared(self) -> Tensor:
        return self._largest_load

    @cached_property
    def _largest_load(self) -> Tensor:
        return self._spread(power(self.gain)).amax((-2, -1))

    def columns(self, index: Tensor) -> Tensor:
        antennas, subcarriers = self.grid
        row, column = self.index.unsqueeze(-1), index.unsqueeze(-2)
        real = self.gain.dtype.to_real()
        across_array = ((row // subcarriers) * (column // subcarriers) % antennas).to(real) / antennas
        across_band = ((row % subcarriers) * (column % subcarriers) % subcarriers).to(real) / subcarriers
        scale = self.gain.unsqueeze(-1) / self.shape[-1] ** 0.5
        return phasor(2 * torch.pi * (across_array - across_band)) * scale

    @cached_property
    def _matrix(self) -> Tensor:
        return self.columns(torch.arange(self.shape[-1], device=self.index.device))

    def dense(self) -> Tensor:
        return self._matrix

    def at(self, key: int | slice | tuple[int | slice, ...]) -> "SubsampledDFT":
        return SubsampledDFT(self.index[key], self.gain[key], self.grid)

    def reordered(self, order: Tensor) -> "SubsampledDFT":
        return SubsampledDFT(self.index.gather(-1, order), self.gain.gather(-1, order), self.grid)

    def scaled(self, gain: Tensor) -> "SubsampledDFT":
        return SubsampledDFT(self.index, self.gain * gain, self.grid)

    def delayed(self, delay: Tensor, grid: Grid, tones: Tones = None) -> "SubsampledDFT":
        return self.scaled(delay_ramp(delay, grid[1], tones).gather(-1, self.index % grid[1]))

    def match_delays(self, x: Tensor, y: Tensor, ramps: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        expected = self.apply(x)
        by_subcarrier = self._spread(expected.conj() * y).sum(-2)
        match = by_subcarrier @ ramps.mH
        return match, energy(expected).unsqueeze(-1).expand(match.shape)

    def band_position(self) -> Tensor:
        antennas, subcarriers = self.grid
        return self.index % subcarriers * antennas + self.index // subcarriers

    @classmethod
    def stacked(cls, epochs: Sequence[Self]) -> "SubsampledDFT":
        return cls(stack_rows([e.index for e in epochs]), stack_rows([e.gain for e in epochs]), epochs[0].grid)


@lru_cache(8)
def _mirror(grid: Grid) -> Tensor:
    """For each flat position [N], that of antenna -a on the same subcarrier."""
    return torch.arange(grid[0] * grid[1], device="cpu").view(grid).flip(0).roll(1, 0).flatten()


def as_operator(phi: Tensor | PilotOperator) -> PilotOperator:
    return phi if isinstance(phi, PilotOperator) else DenseOperator(phi)


def stack_rows(values: Sequence[Tensor]) -> Tensor:
    """Stack per-epoch [B, M, ...] tensors into [B, L, M, ...], padding short epochs with zero rows."""
    rows = max(value.shape[1] for value in values)
    return torch.stack([pad(v, [0, 0] * (v.ndim - 2) + [0, rows - v.shape[1]]) for v in values], 1)


def stack_epochs(operators: Sequence[PilotOperator]) -> PilotOperator:
    """Stack per-epoch operators [B, M, N] into a window [B, L, M, N]."""
    kind, *others = {type(operator) for operator in operators}
    return (PilotOperator if others else kind).stacked(operators)


def top_eigenvalue(gram: Tensor) -> Tensor:
    """Of Gram matrices [..., M, M]."""
    return torch.linalg.eigvalsh(gram)[..., -1]
