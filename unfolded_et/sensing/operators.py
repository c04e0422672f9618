"""The pilot matrix Φ, as the solvers see it. `...` stands for any batch axes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp, to_bins, to_channel
from unfolded_et.sensing.tensors import column_energy, energy, phasor, power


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

    def apply(self, x: Tensor) -> Tensor:
        return self.apply_each(x.unsqueeze(-2)).squeeze(-2)

    @abstractmethod
    def apply_each(self, x: Tensor) -> Tensor:
        """Φx for several x at once: [..., K, N] -> [..., K, M]."""

    @property
    @abstractmethod
    def column_energy(self) -> Tensor:
        """Squared column norms, [..., N]."""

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

    def apply_each(self, x: Tensor) -> Tensor:
        return x @ self.matrix.mT

    def adjoint(self, r: Tensor) -> Tensor:
        # Conjugating the vectors spares a conjugated copy of the matrix.
        return (r.conj_physical().unsqueeze(-2) @ self.matrix).squeeze(-2).conj_physical()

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
class EntrySounding(PilotOperator):
    """Pilots that read single entries of R rows by K subcarriers, where a row is an antenna or a beam.

    Products never form Φ.
    """

    index: Tensor  # [..., M] flat row-major positions among R x K
    gain: Tensor  # [..., M] complex; zero for a missing pilot
    grid: Grid

    @property
    @abstractmethod
    def rows(self) -> int:
        """R."""

    @abstractmethod
    def _entries(self, x: Tensor) -> Tensor:
        """All that could be read of several channels: [..., S, N] -> [..., S, R, K]."""

    @abstractmethod
    def _across_array(self, row: Tensor, angle: Tensor) -> Tensor:
        """What each `row` [..., M, 1] hears of each `angle` bin [..., 1, S]."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.index.shape, self.grid[0] * self.grid[1])

    def spread(self, values: Tensor) -> Tensor:
        """`values` [..., M] summed into their places, [..., R, K]."""
        flat = values.new_zeros(*values.shape[:-1], self.rows * self.grid[1])
        return flat.scatter_add(-1, self.index, values).unflatten(-1, (self.rows, -1))

    def apply_each(self, x: Tensor) -> Tensor:
        index = self.index.unsqueeze(-2).expand(*x.shape[:-1], -1)
        return self._entries(x).flatten(-2).gather(-1, index) * self.gain.unsqueeze(-2)

    def columns(self, index: Tensor) -> Tensor:
        subcarriers, entry, column = self.grid[1], self.index.unsqueeze(-1), index.unsqueeze(-2)
        turns = ((entry % subcarriers) * (column % subcarriers) % subcarriers).to(self.gain.dtype.to_real())
        across_band = phasor(-2 * torch.pi / subcarriers * turns) * (self.gain.unsqueeze(-1) / subcarriers**0.5)
        return self._across_array(entry // subcarriers, column // subcarriers) * across_band

    @cached_property
    def _matrix(self) -> Tensor:
        return self.columns(torch.arange(self.shape[-1], device=self.index.device))

    def dense(self) -> Tensor:
        return self._matrix

    def at(self, key: int | slice | tuple[int | slice, ...]) -> Self:
        return replace(self, index=self.index[key], gain=self.gain[key])

    def reordered(self, order: Tensor) -> Self:
        return replace(self, index=self.index.gather(-1, order), gain=self.gain.gather(-1, order))

    def scaled(self, gain: Tensor) -> Self:
        return replace(self, gain=self.gain * gain)

    def delayed(self, delay: Tensor, grid: Grid, tones: Tones = None) -> Self:
        return self.scaled(delay_ramp(delay, grid[1], tones).gather(-1, self.index % grid[1]))

    def match_delays(self, x: Tensor, y: Tensor, ramps: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        expected = self.apply(x)
        match = self.spread(expected.conj() * y).sum(-2) @ ramps.mH
        return match, energy(expected).unsqueeze(-1).expand(match.shape)

    def band_position(self) -> Tensor:
        return self.index % self.grid[1] * self.rows + self.index // self.grid[1]

    @classmethod
    def stacked(cls, epochs: Sequence[Self]) -> Self:
        names = (field.name for field in fields(cls) if field.name != "grid")
        parts: dict[str, Any] = {name: stack_rows([getattr(epoch, name) for epoch in epochs]) for name in names}
        return replace(epochs[0], **parts)


@dataclass(frozen=True)
class SubsampledDFT(EntrySounding):
    """Pilots that read single antenna-subcarrier entries. Products cost N log N."""

    @property
    def rows(self) -> int:
        return self.grid[0]

    def _entries(self, x: Tensor) -> Tensor:
        return to_channel(x, self.grid)

    def _across_array(self, row: Tensor, angle: Tensor) -> Tensor:
        turns = (row * angle % self.rows).to(self.gain.dtype.to_real())
        return phasor(2 * torch.pi / self.rows * turns) / self.rows**0.5

    def adjoint(self, r: Tensor) -> Tensor:
        return to_bins(self.spread(r * self.gain.conj()))

    def projected(self, x: Tensor) -> Tensor:
        """The part of x [..., N] on the entries that are read."""
        return to_bins(to_channel(x, self.grid) * (self.spread(power(self.gain)) > 0))

    @cached_property
    def column_energy(self) -> Tensor:
        *batch, _, bins = self.shape
        return (energy(self.gain) / bins).unsqueeze(-1).expand(*batch, bins)

    def spectral_norm_squared(self) -> Tensor:
        return self.spread(power(self.gain)).amax((-2, -1))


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
