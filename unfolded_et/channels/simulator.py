"""Sparse on-grid channels with gain changes, path swaps and blockage: the tracking protocol."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.cyclic_shifts import as_first_port_hears
from unfolded_et.channels.impairments import Steps, foreseeable, interfere, neighbours_of, receive
from unfolded_et.channels.radio import Radio
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.sensing.grid import Grid, Tones
from unfolded_et.settings import require, require_within
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors


@dataclass(frozen=True, eq=False)
class Trajectories:
    """True channels, with what a receiver knows of them at the start. Unpacks as x, x0, grid."""

    x: Tensor  # [B, T, N] angle-delay bins
    x0: Tensor | None  # [B, N] a channel knowledge map; None starts cold
    grid: Grid
    array: tuple[int, ...] | None = None  # the antenna axis's shape
    subcarrier_index: Tones = None
    sounding: Sounding | None = None  # set where the channels were made for these pilots and no others
    radio: Radio | None = None  # and likewise for this radio
    # Set once they have come `through` a radio:
    steps: Steps | None = None
    interference: Tensor | None = None  # [B, T, N] what the antennas hear beside x

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.x0, self.grid))

    def part(self, rows: slice) -> "Trajectories":
        return map_tensors(itemgetter(rows), self)

    def later(self, t: int, ahead: int, predicted: Tensor) -> Tensor:
        """[B,N]: the truth for what was `predicted` at t, which is x at t + `ahead` up to the radio's random steps."""
        return foreseeable(self.x, self.steps, t, ahead, predicted)

    def sounded(self, sounding: Sounding, seed: int, first: int = 0) -> Observation:
        """Their pilots; see `Sounding.epochs`."""
        array, tones = self.array, self.subcarrier_index
        return whole(sounding.epochs(self.x, self.grid, seed, first, array=array, subcarrier_index=tones))

    def received(self, radio: Radio, seed: int, first: int = 0) -> "Trajectories":
        """With the phase, timing and gains that `radio` gives each packet. The map stays as it is."""
        x, steps = receive(self.x, self.grid, self.subcarrier_index, [radio] * len(self.x), seed, first)
        return replace(self, x=x, steps=steps, radio=None)

    def through(
        self,
        radio: Radio,
        sounding: Sounding,
        seed: int,
        rows: slice = slice(None),
        device: torch.device | None = None,
    ) -> tuple["Trajectories", Observation]:
        """These `rows` as `radio` receives them, and their pilots on `device`. Other rows serve as neighbours."""
        first = rows.start or 0
        part = self.part(rows).received(radio, seed, first)
        pilots = replace(part, x=part.x.to(device)).sounded(sounding, seed, first)
        neighbours = None if radio.neighbour_db is None else neighbours_of(self.x, self.grid, rows)
        pilots, interference = interfere(pilots, part.x, part.steps, neighbours, [radio] * len(part.x), seed, first)
        return replace(part, interference=interference), as_first_port_hears(pilots)


def log_uniform(rng: np.random.Generator, bounds: tuple[float, float]) -> float:
    return math.exp(rng.uniform(math.log(min(bounds)), math.log(max(bounds))))


def complex_normal(rng: np.random.Generator, size: int, variance: float = 1.0) -> np.ndarray:
    return rng.standard_normal(2 * size).view(np.complex128) * math.sqrt(variance / 2)


@dataclass(frozen=True)
class SparseScenario:
    """Epochs count from 1. The channel has unit energy just before the first.

    See eq:physical-state, eq:physical-innovation.
    """

    grid: Grid = (16, 8)
    epochs: int = 50
    paths: int = 10
    changing_paths: int = 3
    change_std: float = 0.06
    swap_epochs: tuple[int, ...] = (15, 39)
    swapped_paths: int = 2
    birth_variance: float = 0.1
    blockage_epochs: tuple[int, ...] = (28,)
    blocked_paths: int = 5
    blockage_gain: float = 0.25
    blockage_turn: float = math.pi / 2
    start_error_db: float = -20.0

    def __post_init__(self) -> None:
        require(min(self.grid) >= 1, f"grid is {list(self.grid)}; both sizes must be at least 1")
        require_within(self, 1, math.inf, "epochs")
        require_within(self, 0, self.paths, "changing_paths", "swapped_paths", "blocked_paths")
        require_within(self, 1, math.prod(self.grid) - self.swapped_paths, "paths")
        require_within(self, 0, math.inf, "change_std", "birth_variance", "blockage_gain")

    @property
    def event_epochs(self) -> list[int]:
        return sorted({epoch for epoch in self.swap_epochs + self.blockage_epochs if 1 <= epoch <= self.epochs})

    def draw(self, trajectories: int, seed: int) -> Trajectories:
        """A trajectory depends on the seed and its own position only."""
        x = torch.empty(trajectories, self.epochs + 1, math.prod(self.grid), dtype=torch.complex64)
        for index in range(trajectories):
            x[index] = torch.from_numpy(self._trajectory(np.random.default_rng([seed, index])))
        return Trajectories(x[:, 1:], x[:, 0], self.grid)

    def _trajectory(self, rng: np.random.Generator) -> np.ndarray:
        """[1 + T, N]: the map, then the epochs."""
        bins = math.prod(self.grid)
        rows = np.zeros((self.epochs + 1, bins), np.complex128)
        support = rng.choice(bins, self.paths, replace=False)
        gains, error = (draw / np.linalg.norm(draw) for draw in (complex_normal(rng, self.paths) for _ in range(2)))
        rows[0, support] = gains + error * 10 ** (self.start_error_db / 20)
        for epoch in range(1, self.epochs + 1):
            order = rng.permutation(self.paths)
            if epoch in self.blockage_epochs:
                gains[order[: self.blocked_paths]] *= self.blockage_gain
                gains *= np.exp(1j * self.blockage_turn)
            elif epoch in self.swap_epochs:
                swapped = order[: self.swapped_paths]
                support[swapped] = rng.choice(np.setdiff1d(np.arange(bins), support), len(swapped), replace=False)
                gains[swapped] = complex_normal(rng, len(swapped), self.birth_variance)
            else:
                gains[order[: self.changing_paths]] += complex_normal(rng, self.changing_paths, self.change_std**2)
            rows[epoch, support] = gains
        return rows
