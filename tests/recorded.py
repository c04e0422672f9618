"""Off-grid links and their pilot files, for the tests that work without the truth."""

import math

import numpy as np
import torch

from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.grid import delayed, to_bins

GRID = (4, 16)


def paths(count=2, epochs=20, doppler=0.01, jumps=False, number=4):
    """Channels [B,T,N] of `number` paths, with Doppler shifts up to `doppler` cycles per epoch."""
    draws = torch.Generator().manual_seed(0)
    antenna, tone, epoch = torch.arange(GRID[0])[:, None], torch.arange(GRID[1]), torch.arange(epochs)[:, None, None]
    angle, delay, shift, phase = torch.rand(4, count, number, 1, 1, 1, generator=draws)
    turns = angle * antenna - 0.2 * delay * tone + doppler * (2 * shift - 1) * epoch + phase
    x = to_bins(torch.exp(2j * math.pi * turns).sum(1))
    turn, lateness = torch.rand(2, count, epochs, generator=draws)
    return delayed(x * torch.exp(2j * math.pi * turn).unsqueeze(-1), 2 * lateness - 1, GRID) if jumps else x


def sounded(x, kind="random", **more):
    return Trajectories(x, None, GRID).sounded(Sounding(kind=kind, **more), seed=1)


def saved(path, pilots):
    np.savez(path, **{name: np.asarray(value) for name, value in pilots._asdict().items() if value is not None})
    return str(path)
