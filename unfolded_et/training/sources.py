"""Where training trajectories come from: the simulator, Sionna or a user's files."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.channels.protocol import trajectories_of
from unfolded_et.channels.simulator import SparseScenario, Trajectories, log_uniform
from unfolded_et.channels.sionna_channels import SionnaScenario
from unfolded_et.files.channel_file import read_channel_file
from unfolded_et.sensing.grid import Grid, Tones, to_bins
from unfolded_et.sensing.tensors import mean_power, positive, power, recorded_epochs
from unfolded_et.settings import require
from unfolded_et.twin.state import MAP_ERROR

Split = Literal["validate", "test"]
# Protocols use seeds far below these, so that no reported channel is ever trained on.
SEED_RANGE = (2**20, 2**31)


class ChannelSource(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def layout(self) -> tuple[tuple[int, ...] | None, Tones]:
        """Its `array` and `subcarrier_index`."""

    @property
    def longest(self) -> float:
        """The most epochs that it can give."""

    def sample(self, epochs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """A training trajectory [T,N] and a map [N] of its start."""

    def held_back(self, split: Split, count: int, rng: np.random.Generator) -> Trajectories:
        """At most `count` trajectories that training never sees."""


@dataclass(frozen=True)
class SimulatorSource:
    """Sparse channels like the tracking protocol's, drawn fresh, with events at random times and phases.

    Ranges are [lowest, highest].
    """

    name: str = "simulator"
    weight: float = 1.0
    grid: tuple[int, int] = (16, 8)
    paths: tuple[int, int] = (10, 10)
    changing_share: tuple[float, float] = (0.3, 0.3)
    change_std: tuple[float, float] = (0.06, 0.06)
    swap_rate: float = 0.04
    blockage_rate: float = 0.025

    @property
    def layout(self) -> tuple[None, None]:
        return None, None

    @property
    def longest(self) -> float:
        return math.inf

    def sample(self, epochs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        def random_epochs(rate: float) -> tuple[int, ...]:
            return tuple((np.flatnonzero(rng.random(epochs) < rate) + 1).tolist())

        paths = int(rng.integers(min(self.paths), max(self.paths) + 1))
        drawn = SparseScenario(
            grid=self.grid,
            epochs=epochs,
            paths=paths,
            changing_paths=math.ceil(paths * log_uniform(rng, self.changing_share) - 1e-6),
            change_std=log_uniform(rng, self.change_std),
            swap_epochs=random_epochs(self.swap_rate),
            swapped_paths=min(paths, int(rng.integers(1, 4))),
            blockage_epochs=random_epochs(self.blockage_rate),
            blocked_paths=round(paths * rng.uniform(0.3, 0.7)),
            blockage_gain=rng.uniform(0.1, 0.4),
            blockage_turn=rng.uniform(-math.pi, math.pi),
        ).draw(1, int(rng.integers(*SEED_RANGE)))
        assert drawn.x0 is not None
        return drawn.x[0], drawn.x0[0]

    def held_back(self, split: Split, count: int, rng: np.random.Generator) -> Trajectories:
        x, x0 = zip(*(self.sample(SparseScenario.epochs, rng) for _ in range(count)), strict=True)
        return Trajectories(torch.stack(x), torch.stack(x0), self.grid)


@dataclass(frozen=True)
class SionnaSource:
    """A pool of `trajectories` Sionna channels, drawn once."""

    name: str = "sionna"
    weight: float = 1.0
    trajectories: int = 512
    seed: int = SEED_RANGE[0]
    scenario: SionnaScenario = field(default_factory=SionnaScenario)

    @property
    def grid(self) -> Grid:
        return self.scenario.grid

    @property
    def layout(self) -> tuple[tuple[int, ...] | None, None]:
        return self.scenario.array, None

    @property
    def longest(self) -> float:
        return self.scenario.epochs

    @cached_property
    def _pool(self) -> Tensor:
        return to_bins(self.scenario.draw(self.trajectories, self.seed))

    def sample(self, epochs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        return _excerpt(self._pool, epochs, rng)

    def held_back(self, split: Split, count: int, rng: np.random.Generator) -> Trajectories:
        channels = self.scenario.draw(count, int(rng.integers(*SEED_RANGE)))
        return Trajectories(to_bins(channels), None, self.grid, *self.layout)


class FileSource:
    """A user's channels, with `held_share` each for validation and test: of a file's trajectories, or of the files."""

    def __init__(
        self,
        path: Path,
        axes: str | None,
        variable: str | None,
        held_share: float,
        seed: int,
        skip_columns: tuple[int, ...] | None = None,
        wifi_turns: int | None = None,
    ) -> None:
        file = read_channel_file(path, axes, variable)
        truth, _ = trajectories_of(path, file, skip_columns, wifi_turns)
        x = (truth.x * positive(mean_power(truth.x) * truth.x.shape[-1]).rsqrt()[:, None, None]).to(torch.complex64)
        units, count = x.split(file.counts or 1), len(file.counts or x)
        held = max(1, round(held_share * count))
        few = f"{path} has {count} {'files' if file.counts else 'trajectories'}, too few to train, validate and test"
        require(count > 2 * held, f"{few}; name a folder of recordings, or cut a long one into several")
        order = np.random.default_rng(seed).permutation(count)
        places = {"validate": order[:held], "test": order[held : 2 * held], "fit": order[2 * held :]}
        self.parts = {split: torch.cat([units[place] for place in own]) for split, own in places.items()}
        self.path, self.name, self.grid, self.longest = path, name_of(path), truth.grid, x.shape[1]
        self.layout = truth.array, truth.subcarrier_index

    def sample(self, epochs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        return _excerpt(self.parts["fit"], epochs, rng)

    def held_back(self, split: Split, count: int, rng: np.random.Generator) -> Trajectories:
        return Trajectories(self.parts[split][:count], None, self.grid, *self.layout)


def name_of(path: Path) -> str:
    """Of a file, a folder or a pattern, for the charts."""
    return path.resolve().stem if path.is_dir() else path.stem if path.exists() else path.resolve().parent.name


def _excerpt(pool: Tensor, epochs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A random stretch of a random trajectory of `pool` [B,T,N], forwards or backwards, and a map of its start."""
    x = pool[int(rng.integers(len(pool)))]
    x = x[: recorded_epochs(x)]
    x = pad(x.flip(0) if rng.random() < 0.5 else x, (0, 0, 0, max(0, epochs - len(x))))
    start = int(rng.integers(len(x) - epochs + 1))
    known = x[max(start - int(rng.integers(2)), 0)]
    spread = torch.lerp(power(known), power(known).mean(), float(rng.random()))
    error = torch.randn(len(known), dtype=x.dtype, generator=torch.Generator().manual_seed(int(rng.integers(2**31))))
    return x[start : start + epochs], known + error * (MAP_ERROR * spread).sqrt()
