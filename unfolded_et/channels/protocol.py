"""A protocol: which channels to draw, how to sound them, and the seeds for testing and for tuning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch

from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.channels.sionna_channels import SionnaScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.files.capture import as_channels
from unfolded_et.files.channel_file import ChannelFile, check_no_offset
from unfolded_et.memory import require_memory
from unfolded_et.sensing.grid import to_bins
from unfolded_et.settings import read_named, require, require_within

LARGEST_SEED = 2**32 - 1


@dataclass(frozen=True)
class Protocol:
    """Exactly one of `sparse` and `sionna` is given."""

    sparse: SparseScenario | None = None
    sionna: SionnaScenario | None = None
    sounding: Sounding = field(default_factory=Sounding)
    trajectories: int = 200
    seed: int = 2000
    tuning_trajectories: int = 48
    tuning_seed: int = 1000
    score_from: int = 0  # the first epoch that counts, 0-based
    radio: str = "ideal"  # a shipped name or a YAML file

    def __post_init__(self) -> None:
        require((self.sparse is None) != (self.sionna is None), "give one of the sections 'sparse' and 'sionna'")
        require_within(self, 1, math.inf, "trajectories", "tuning_trajectories")
        require_within(self, 0, math.inf, "score_from")
        require_within(self, 0, LARGEST_SEED, "seed", "tuning_seed")

    def draw(self, trajectories: int, seed: int) -> Trajectories:
        scenario = self.sparse or self.sionna
        assert scenario is not None
        size = 3 * 8 * trajectories * scenario.epochs * math.prod(scenario.grid)
        require_memory(size, f"drawing {trajectories:,} trajectories", "ask for fewer trajectories or epochs")
        if isinstance(scenario, SparseScenario):
            return scenario.draw(trajectories, seed)
        return Trajectories(to_bins(scenario.draw(trajectories, seed)), None, scenario.grid, scenario.array)


def check_seed(seed: int | None) -> None:
    require(seed is None or 0 <= seed <= LARGEST_SEED, f"--seed is {seed}; give a number from 0 to {LARGEST_SEED}")


def read_protocol(name: str) -> Protocol:
    """A shipped protocol by name, or a YAML file."""
    return read_named(Protocol, "protocol", name)


def trajectories_of(
    path: Path, file: ChannelFile, skip_columns: Sequence[int] | None, wifi_turns: int | None
) -> tuple[Trajectories, str]:
    """A file's channels in angle-delay bins, and what had to be mended. They have no map, so trackers start cold."""
    check_no_offset(path, file.channels)
    kept, numbers, capture = as_channels(path, file.channels, file.subcarrier_index, skip_columns, wifi_turns)
    x, tones = to_bins(torch.from_numpy(kept)), None if numbers is None else tuple(numbers.tolist())
    return Trajectories(x, None, (kept.shape[2], kept.shape[3]), subcarrier_index=tones), str(capture)
