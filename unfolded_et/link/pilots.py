"""From a slot's received grid to each stream's soundings.

Axes in this package: B links, A antennas, P streams, S OFDM symbols, K subcarriers, M pilots of one sounding.
"""

from abc import ABC, abstractmethod
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require

FAINTEST = 0.04  # of its symbol's mean pilot power; a fainter pilot would add more noise than it tells
LONGEST_CODE = 4, 12  # in symbols and in tones
ORTHOGONAL = 1e-3  # the largest correlation between two codes
CANCELLATIONS = 2  # each shrinks the leakage by the channel's turn over half a code


class Sounding(NamedTuple):
    """What some streams' pilots say of their channels at one time."""

    time: float  # in symbols from the slot's first
    tones: Tensor  # [M]
    values: Tensor  # [B, P, A, M]
    noise_gain: Tensor  # [P] the values' mean noise power, over a resource element's


class PilotGroup(ABC):
    """Streams whose pilots lie on the same resource elements."""

    streams: list[int]

    @abstractmethod
    def soundings(self, y: Tensor) -> list[Sounding]:
        """Those in a received slot [B,A,S,K], in the order of time."""

    def leakage(self, channels: Tensor) -> Tensor | float:
        """The power [B,P,A,1,1] by which noiseless soundings of `channels` [B,P,A,S,K] would be wrong."""
        return 0.0


class OwnPilots(PilotGroup):
    """One stream with resource elements to itself."""

    def __init__(self, stream: int, pilots: Tensor) -> None:
        self.streams, self._pilots = [stream], pilots
        strength = power(pilots)
        usable = strength > FAINTEST * strength.sum(-1, keepdim=True) / strength.count_nonzero(-1).unsqueeze(-1)
        self._tones = {symbol: row.nonzero()[:, 0] for symbol, row in enumerate(usable) if row.any()}

    def soundings(self, y: Tensor) -> list[Sounding]:
        def sounding(symbol: int, tones: Tensor) -> Sounding:
            pilots = self._pilots[symbol, tones]
            return Sounding(symbol, tones, y[:, None, :, symbol, tones] / pilots, (1 / power(pilots)).mean()[None])

        return [sounding(symbol, tones) for symbol, tones in self._tones.items()]


class SharedPilots(PilotGroup):
    """Streams told apart by codes that are orthogonal over each cell of neighbouring pilots, as in a CDM group.

    Despreading gives one value per cell. It is exact only if no channel changes within the cell, so the changes
    are interpolated from the neighbouring cells and taken out.
    """

    def __init__(self, streams: list[int], pilots: Tensor) -> None:
        self.streams = streams
        used = pilots.bool().any(0)
        self._symbols, self._tones = used.any(1).nonzero()[:, 0], used.any(0).nonzero()[:, 0]
        self._pilots = self._on_pilots(pilots).unsqueeze(1)  # [P, 1, pilot symbols, pilot tones]
        cell = _smallest_cell(self._pilots[:, 0])
        if cell is None:
            raise InputError(
                f"streams {streams} (counted through all transmitters) send pilots on the same resource elements "
                "without orthogonal codes; give each its own DMRS port or its own positions"
            )
        self._cell = cell
        self._energy = _cell_sums(power(self._pilots), cell)
        self._times = self._symbols.cpu().view(-1, cell[0]).double().mean(-1)
        # A centre between two tones is no column of the grid; the cancellation moves the value to the lower one.
        self._centres = self._tones.view(-1, cell[1]).sum(-1) // cell[1]
        self._over_time = _interpolation(self._times, self._symbols, 1).to(pilots)
        self._over_band = _interpolation(self._centres, self._tones, 2).to(pilots).mT
        self._to_times = _interpolation(torch.arange(pilots.shape[1]), self._times, 1).to(pilots)

    def soundings(self, y: Tensor) -> list[Sounding]:
        values, gain = self._separated(self._on_pilots(y).unsqueeze(1)), (1 / self._energy).mean((1, 3))
        return [
            Sounding(time, self._centres, values[..., row, :], gain[:, row])
            for row, time in enumerate(self._times.tolist())
        ]

    def leakage(self, channels: Tensor) -> Tensor:
        wanted = self._to_times @ channels[..., self._centres]
        return power(self._separated(self._sent(self._on_pilots(channels))) - wanted).mean((-2, -1), keepdim=True)

    def _on_pilots(self, grid: Tensor) -> Tensor:
        return grid[..., self._symbols.unsqueeze(-1), self._tones]

    def _sent(self, channels: Tensor) -> Tensor:
        return (self._pilots * channels).sum(1, keepdim=True)

    def _despread(self, received: Tensor) -> Tensor:
        return _cell_sums(self._pilots.conj() * received, self._cell) / self._energy

    def _separated(self, received: Tensor) -> Tensor:
        values = self._despread(received)
        for _ in range(CANCELLATIONS):
            values = values + self._despread(received - self._sent(self._over_time @ values @ self._over_band))
        return values


def pilot_groups(pilots: Tensor) -> list[PilotGroup]:
    """For the `pilots` [P,S,K] that each stream sends, zero elsewhere."""
    used = pilots.bool().flatten(1).cpu().float()
    for stream, row in enumerate(used):
        require(bool(row.any()), f"stream {stream} has no pilots; give the resource grid a pilot_pattern with some")
    count, labels = connected_components((used @ used.mT).numpy())
    groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [SharedPilots(g, pilots[g]) if len(g) > 1 else OwnPilots(g[0], pilots[g[0]]) for g in groups]


def _cell_sums(grid: Tensor, cell: tuple[int, int]) -> Tensor:
    return grid.unflatten(-1, (-1, cell[1])).sum(-1).unflatten(-2, (-1, cell[0])).sum(-2)


def _smallest_cell(pilots: Tensor) -> tuple[int, int] | None:
    """The symbols and tones over which `pilots` [P, symbols, tones] are orthogonal. Of equals, the briefest."""
    products = pilots.unsqueeze(1) * pilots.conj()
    others = ~torch.eye(len(pilots), dtype=torch.bool, device=pilots.device)
    cells = product(range(1, LONGEST_CODE[0] + 1), range(1, LONGEST_CODE[1] + 1))
    for cell in sorted(cells, key=lambda cell: cell[0] * cell[1]):
        if pilots.shape[1] % cell[0] == 0 and pilots.shape[2] % cell[1] == 0:
            norms = _cell_sums(power(pilots), cell).sqrt()
            if (_cell_sums(products, cell).abs() < ORTHOGONAL * norms.unsqueeze(1) * norms)[others].all():
                return cell
    return None


def _interpolation(known: Tensor, wanted: Tensor, degree: int) -> Tensor:
    """The matrix [wanted, known] of a spline through the `known` positions."""
    spline = make_interp_spline(known.numpy(force=True), np.eye(len(known)), min(degree, len(known) - 1))
    return torch.from_numpy(spline(wanted.numpy(force=True)))
