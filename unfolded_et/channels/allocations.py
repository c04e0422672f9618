"""Pilots on whichever part of the band a scheduler grants."""

import numpy as np
import torch

from unfolded_et.channels.simulator import log_uniform
from unfolded_et.twin.inputs import Observation

GRANTS = 12  # a band is granted in so many parts, at the most
FEWEST_TONES = 4  # of a part


def reallocated(pilots: Observation, rng: np.random.Generator) -> Observation:
    """`pilots` [B,T,M] on a fixed comb, masked outside a stretch of the band that changes now and then."""
    assert pilots.pilot_index is not None and pilots.grid is not None
    tone, epochs = pilots.pilot_index % pilots.grid[1], pilots.y.shape[1]
    sounded = tone.unique()
    parts = max(min(GRANTS, len(sounded) // FEWEST_TONES), 1)
    part = torch.searchsorted(sounded, tone.contiguous()) * parts // len(sounded)
    widths = rng.integers(1, parts + 1, epochs)
    starts, grant = rng.integers(parts - widths + 1), (rng.random(epochs) < log_uniform(rng, (0.1, 1.0))).cumsum()
    start, width = (torch.from_numpy(each[grant - grant[0]]).unsqueeze(-1) for each in (starts, widths))
    mask = (part >= start) & (part < start + width)
    return pilots._replace(y=pilots.y * mask, mask=mask)
