"""Training trajectories of which only the pilots are known."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.evaluation.recording import Recording, arrived, open_recording
from unfolded_et.sensing.tensors import mean_power, recorded_epochs
from unfolded_et.settings import require
from unfolded_et.training.sources import Split, name_of
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors

LEAST_RUN, LONGEST_RUN = 4, 50  # epochs of the runs into which a file of too few trajectories is cut
LEAST_RUNS = 3


class PilotBatch(NamedTuple):
    x0: Tensor  # [B, N] zeros: every excerpt starts cold
    pilots: Observation


class PilotSource:
    """A user's pilot file, split by trajectory: `held_share` each for validation and for test."""

    def __init__(
        self, path: Path, variable: str | None, held_share: float, seed: int, wifi_turns: int | None = None
    ) -> None:
        self.path = path
        self.name, self.pilots = name_of(path), open_recording(path, variable, wifi_turns=wifi_turns).pilots
        heard = arrived(self.pilots).any(-1)
        count, self.longest = heard.shape
        if count < LEAST_RUNS:
            self.longest = min(LONGEST_RUN, max(LEAST_RUN, self.longest // math.ceil(LEAST_RUNS / count)))
        starts = range(0, heard.shape[1] - self.longest + 1, self.longest)
        runs = [(b, t) for b in range(count) for t in starts if heard[b, t : t + self.longest].sum() > 1]
        held = max(1, round(held_share * len(runs)))
        too_few = f"{path} gives {len(runs)} runs of several epochs, too few to train, validate and test"
        require(len(runs) > 2 * held, f"{too_few}; record more trajectories, or longer ones")
        runs = [runs[place] for place in np.random.default_rng(seed).permutation(len(runs))]
        self.parts = {"validate": runs[:held], "test": runs[held : 2 * held], "fit": runs[2 * held :]}

    def draw(self, size: int, epochs: int, rng: np.random.Generator) -> PilotBatch:
        """Random stretches of random training runs."""
        runs, epochs = self.parts["fit"], min(epochs, self.longest)
        chosen = (runs[place] for place in rng.choice(len(runs), size, replace=size > len(runs)))
        ends = ((b, t, int(recorded_epochs(self.pilots.y[b, t : t + self.longest]))) for b, t in chosen)
        pilots = self._stacked([(b, t + int(rng.integers(max(end - epochs, 0) + 1))) for b, t, end in ends], epochs)
        return PilotBatch(pilots.y.new_zeros(size, pilots.bins), pilots)

    def held_back(self, split: Split, count: int, rng: np.random.Generator) -> Recording:
        return Recording(self._stacked(self.parts[split][:count], self.longest))

    def _stacked(self, starts: Sequence[tuple[int, int]], epochs: int) -> Observation:
        """Stretches from (trajectory, epoch) `starts`, at unit power and in single precision."""
        pilots = map_tensors(lambda part: torch.stack([part[b, t : t + epochs] for b, t in starts]), self.pilots)
        level = mean_power(pilots.y).unsqueeze(-1)
        level = torch.where(level > 0, level, 1)
        noise_var = None if pilots.noise_var is None else (pilots.noise_var / level).float()
        pilots = pilots._replace(y=pilots.y * level.rsqrt().unsqueeze(-1), noise_var=noise_var)
        return map_tensors(lambda part: part.to(torch.cfloat) if part.is_complex() else part, pilots)
