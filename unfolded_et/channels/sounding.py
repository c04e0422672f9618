"""Sound true channels with seeded pilots."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require, require_within
from unfolded_et.tracking.inputs import Observation

PAPER_PILOT_SHARE = 34 / 128
PilotKind = Literal["gaussian", "random", "comb"]
# Keeps the pilots' random numbers apart from those of a channel drawn with the same seed.
PILOT_STREAM = 7


@dataclass(frozen=True)
class Sounding:
    """`kind`: Gaussian matrices with unit columns; or single grid positions, drawn at random or as an
    even comb that moves on by one position each epoch.

    With `noise: per-epoch` each epoch's pilots have the given SNR; with `fixed` the noise floor is
    constant, and the SNR holds on average over the trajectory.
    """

    pilots: int | None = None  # null: 34/128 of the bins
    snr_db: float = 10.0
    kind: PilotKind = "gaussian"
    noise: Literal["per-epoch", "fixed"] = "per-epoch"

    def __post_init__(self) -> None:
        require_within(self, -100, 200, "snr_db")
        if self.pilots is not None:
            require_within(self, 1, math.inf, "pilots")

    def rows(self, bins: int) -> int:
        rows = self.pilots or max(1, round(PAPER_PILOT_SHARE * bins))
        require(self.kind == "gaussian" or rows <= bins, f"{rows} pilots do not fit a grid of {bins}; ask for fewer")
        return rows

    def stored_bytes(self, x: Tensor) -> int:
        """About what the pilots of x [B,T,N] take once they are all drawn."""
        count, epochs, bins = x.shape
        return x.element_size() * count * epochs * self.rows(bins) * (bins if self.kind == "gaussian" else 4)

    def epochs(
        self, x: Tensor, grid: Grid, seed: int, first: int = 0, snr_db: Tensor | None = None
    ) -> Iterator[Observation]:
        """The pilots of each epoch of x [B,T,N].

        A trajectory's pilots depend on the seed and on its position `first` + b only, so that
        working in chunks changes nothing. `snr_db` [B] gives each trajectory its own SNR.
        """
        bins = x.shape[-1]
        rows = self.rows(bins)
        seeds = (np.random.SeedSequence([seed, first + b, PILOT_STREAM]).generate_state(1) for b in range(len(x)))
        generators = [torch.Generator().manual_seed(int(state[0])) for state in seeds]

        def normal(*shape: int) -> Tensor:
            # Single-precision draws, so that a file gives the same pilots in either precision.
            return torch.stack([torch.randn(shape, dtype=torch.cfloat, generator=g) for g in generators]).to(x)

        noise_share = 10 ** (-(self.snr_db if snr_db is None else snr_db) / 10)
        average = power(x).mean((1, 2)) * (bins / rows if self.kind == "gaussian" else 1)
        for t in range(x.shape[1]):
            phi = index = None
            if self.kind == "gaussian":
                phi = normal(rows, bins)
                phi = phi * torch.linalg.vecdot(phi, phi, dim=-2).real.rsqrt().unsqueeze(-2)
            elif self.kind == "random":
                index = torch.stack([torch.randperm(bins, generator=g)[:rows] for g in generators]).to(x.device)
            else:
                index = ((torch.arange(rows, device=x.device) * bins // rows + t) % bins).expand(len(x), rows)
            unsounded = Observation(x.new_zeros(len(x), rows), phi, None, index, None, grid)
            clean = unsounded.operator().apply(x[:, t])
            signal = power(clean).mean(-1) if self.noise == "per-epoch" else average
            # An all-zero epoch is a lost packet: it stays zero, and its noise level is never used.
            received = (x[:, t] != 0).any(-1)
            noise_var = torch.where(signal > 0, signal, torch.where(average > 0, average, 1)) * noise_share
            y = (clean + normal(rows) * noise_var.sqrt().unsqueeze(-1)) * received.unsqueeze(-1)
            yield unsounded._replace(y=y, noise_var=noise_var)


def whole(epochs: Iterable[Observation]) -> Observation:
    """Stack single epochs [B,...] into trajectories [B,T,...]."""
    columns = zip(*epochs, strict=True)
    return Observation._make(torch.stack(part, 1) if isinstance(part[0], Tensor) else part[0] for part in columns)
