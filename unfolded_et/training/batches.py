"""Sound training trajectories under random receiver conditions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.simulator import log_uniform
from unfolded_et.channels.sounding import PAPER_PILOT_SHARE, PilotKind, Sounding, whole
from unfolded_et.sensing.grid import Grid, delayed
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.settings import require, require_within
from unfolded_et.tracking.inputs import Observation
from unfolded_et.training.sources import SEED_RANGE, ChannelSource

LOST_PACKETS = 0.15


@dataclass(frozen=True)
class Conditions:
    """What training draws from. Ranges are [lowest, highest]; a share is a probability.

    `nominal_share` of the trajectories get the nominal SNR, and of the batches the nominal pilot
    count, in place of a draw. Validation is at the nominal values, with the first pilot kind.
    """

    snr_db: tuple[float, float] = (-3.0, 33.0)
    pilot_share: tuple[float, float] = (0.1, 0.6)  # M / N
    nominal_snr_db: float = 10.0
    nominal_pilot_share: float = PAPER_PILOT_SHARE
    nominal_share: float = 0.4
    pilot_kinds: tuple[PilotKind, ...] = ("gaussian", "gaussian", "gaussian", "gaussian", "random", "comb")
    fixed_noise_share: float = 0.3
    cold_share: float = 0.6
    lossy_share: float = 0.08  # batches that lose packets
    jumpy_share: float = 0.12  # trajectories whose phase, timing and gain jump from packet to packet

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "nominal_share", "fixed_noise_share", "cold_share", "lossy_share", "jumpy_share")
        for share in (*self.pilot_share, self.nominal_pilot_share):
            require(0 < share <= 1, f"a pilot share is {share}; give pilots over bins, above 0 and at most 1")
        require(len(self.pilot_kinds) > 0, "pilot_kinds is empty; name gaussian, random or comb")

    def nominal(self, bins: int) -> Sounding:
        return Sounding(max(1, round(self.nominal_pilot_share * bins)), self.nominal_snr_db, self.pilot_kinds[0])


class Batch(NamedTuple):
    x: Tensor  # [B, T, N]
    x0: Tensor  # [B, N]; zeros start cold
    pilots: Observation


def draw_batch(
    sources: Sequence[tuple[ChannelSource, float]], size: int, epochs: int, c: Conditions, rng: np.random.Generator
) -> Batch:
    """`size` trajectories from weighted `sources`. A batch shares one grid, pilot count and pilot kind."""

    def choose(among: Sequence[tuple[ChannelSource, float]]) -> ChannelSource:
        weights = np.array([weight for _, weight in among])
        return among[rng.choice(len(among), p=weights / weights.sum())][0]

    grid = choose(sources).grid
    chosen = [choose([entry for entry in sources if entry[0].grid == grid]) for _ in range(size)]
    epochs = int(min(epochs, *(source.longest for source in chosen)))
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    samples = [source.sample(epochs, rng) for source in chosen]
    x = torch.stack([_with_jumps(x, grid, rng, generator) if rng.random() < c.jumpy_share else x for x, _ in samples])
    x0 = torch.stack([known * float(rng.random() >= c.cold_share) for _, known in samples])

    share = c.nominal_pilot_share if rng.random() < c.nominal_share else log_uniform(rng, c.pilot_share)
    snr_db = np.where(
        rng.random(size) < c.nominal_share, c.nominal_snr_db, rng.uniform(min(c.snr_db), max(c.snr_db), size)
    )
    sounding = Sounding(
        pilots=max(1, round(share * x.shape[-1])),
        kind=c.pilot_kinds[rng.integers(len(c.pilot_kinds))],
        noise="fixed" if rng.random() < c.fixed_noise_share else "per-epoch",
    )
    pilots = whole(sounding.epochs(x, grid, int(rng.integers(*SEED_RANGE)), snr_db=torch.from_numpy(snr_db).float()))
    if rng.random() < c.lossy_share:
        received = torch.rand(size, epochs, 1, generator=generator) >= LOST_PACKETS
        received[:, 0] = True
        pilots = pilots._replace(y=pilots.y * received)
    return Batch(x, x0, pilots)


def _with_jumps(x: Tensor, grid: Grid, rng: np.random.Generator, generator: torch.Generator) -> Tensor:
    """x [T,N] as a receiver without a shared clock would capture it, the capture's own noise included."""

    def normal(scale: float, *shape: int) -> Tensor:
        return scale * torch.randn(shape, generator=generator)

    epochs = len(x)
    x = (
        x
        + torch.randn(x.shape, dtype=x.dtype, generator=generator)
        * (power(x).mean() * log_uniform(rng, (1e-3, 0.05))).sqrt()
    )
    # Each receive chain has its own gain control.
    chain_gain = normal(log_uniform(rng, (0.003, 0.15)), epochs, grid[0], 1).exp()
    x = torch.fft.fft(torch.fft.ifft(x.unflatten(-1, grid), dim=-2) * chain_gain, dim=-2).flatten(-2)
    gain = normal(log_uniform(rng, (0.01, 0.2)), epochs, 1).exp() * phasor(normal(math.pi, epochs, 1))
    return delayed(x * gain, normal(rng.uniform(0, 0.5), epochs), grid)
