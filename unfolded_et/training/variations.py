"""Pilots of the kinds that users have and no flag describes: other beams, other codes, and antennas that take turns."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.simulator import complex_normal, log_uniform
from unfolded_et.channels.sounding import resounded
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.twin.inputs import Observation

WIDEST_IMBALANCE_DB = 36.0  # between ports


def varied(pilots: Observation, x: Tensor, rng: np.random.Generator) -> Observation:
    """The channels x [B,T,N] under a variation of their srs or beam `pilots`, with the same noise."""
    if pilots.beams is not None:
        draw = _preferred_beams if rng.random() < 0.35 else _random_beams
        return resounded(pilots, x, beams=draw(pilots, x, rng).to(x))
    if pilots.symbols is not None:
        symbols = _other_codes(pilots.symbols[:: pilots.ports], rng)
        return resounded(pilots, x, symbols=symbols.repeat_interleave(pilots.ports, 0))
    mask = _with_gaps(pilots, rng)
    return pilots._replace(y=pilots.y * mask, mask=mask)


def _random_beams(pilots: Observation, x: Tensor, rng: np.random.Generator) -> Tensor:
    """Phase shifters at random, new in each epoch or in a cycle that about spans the array."""
    assert pilots.beams is not None
    links, epochs, rows, antennas = pilots.beams.shape
    cycle = epochs if rng.random() < 0.6 else math.ceil(antennas / rows)
    beams = phasor(torch.from_numpy(rng.uniform(0, math.tau, (links, cycle, rows, antennas))))
    return beams[:, torch.arange(epochs) % cycle] / antennas**0.5


def _preferred_beams(pilots: Observation, x: Tensor, rng: np.random.Generator) -> Tensor:
    """Rows of the codebook as a scheduler picks them: each once, and then the strong ones more often."""
    assert pilots.beams is not None and pilots.grid is not None
    codebook, rows = dft_codebook(pilots.array or pilots.grid[:1], x), pilots.beams.shape[2]
    strength = power(codebook @ to_channel(x, pilots.grid)).sum((1, 3))
    strength = (strength / strength.mean(-1, keepdim=True) + 0.05) ** rng.uniform(0.4, 1)
    strength = strength * torch.from_numpy(rng.lognormal(0, 0.3, strength.shape))
    waited, chosen = 1e9 - torch.arange(len(codebook)).expand_as(strength).double(), []
    for _ in range(x.shape[1]):
        chosen.append(torch.where(waited > 1e8, waited, strength * waited).topk(rows).indices)
        waited = waited.scatter(1, chosen[-1], 0) + 1
    return codebook[torch.stack(chosen, 1)]


def _other_codes(symbols: Tensor, rng: np.random.Generator) -> Tensor:
    """For ports that sent these `symbols` [B,T,P,M]: any cyclic shifts, or sequences of their own, at uneven powers."""
    receivers, epochs, ports, tones = symbols.shape
    if rng.random() < 0.2:
        codes = complex_normal(rng, ports * tones * epochs).reshape(epochs, ports, tones)
    else:
        shifts = int(rng.choice([n for n in (ports, 2 * ports, 3 * ports) if n <= max(tones // 4, ports)]))
        codes = np.exp(1j * math.tau / shifts * rng.choice(shifts, (ports, 1), replace=False) * np.arange(tones))
    # Most ports lie near an end of the range, or a wide gap between two would hardly ever be drawn.
    levels = 10 ** (rng.uniform(0, WIDEST_IMBALANCE_DB) * (rng.beta(0.4, 0.4, (receivers, 1, ports, 1)) - 0.5) / 20)
    return symbols.abs() * torch.from_numpy(levels * codes / abs(codes)).to(symbols)


def _with_gaps(pilots: Observation, rng: np.random.Generator) -> Tensor:
    """A mask [B,T,M]: groups of antennas take turns in time or along the band, or pilots and tones are missing."""
    assert pilots.pilot_index is not None and pilots.grid is not None
    antennas, tones = pilots.grid
    antenna, tone = pilots.pilot_index // tones, pilots.pilot_index % tones
    groups, epoch = min(int(rng.integers(2, 5)), antennas), torch.arange(tone.shape[1])[:, None]
    tooth = torch.searchsorted(tone.unique(), tone.contiguous())
    group = antenna % groups if rng.random() < 0.5 else antenna * groups // antennas
    middle, width = rng.uniform(0.3, 0.7) * tones, log_uniform(rng, (0.01, 0.2)) * tones
    masks = (
        group == epoch % groups,
        group == (tooth + epoch * int(rng.integers(2))) % groups,
        torch.from_numpy(rng.random(tone.shape) > rng.uniform(0.02, 0.5)),
        ((tone - middle).abs() > width / 2) & torch.from_numpy(rng.random(tones) > 0.04)[tone],
    )
    return masks[rng.integers(len(masks))]
