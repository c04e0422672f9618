"""Draw what radios do to channels and to their pilots.

A link's draws depend on the seed and on its position `first` + b only, and each effect has a random stream of its
own. So working in chunks changes nothing, and switching one effect on leaves the others as they were.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.radio import Radio
from unfolded_et.sensing.grid import Grid, Tones, delay_ramp, to_bins, to_channel
from unfolded_et.sensing.tensors import mean_power, positive, recorded_epochs
from unfolded_et.twin.inputs import Observation

# Apart from the pilots' stream, and from that of a channel drawn with the same seed.
STEP_STREAM, INTERFERENCE_STREAM, CONVERTER_STREAM = 8, 9, 11


class Steps(NamedTuple):
    """The factors on each packet's channel that no receiver can foresee. A steady CFO and drift are not among them."""

    common: Tensor  # [B,T,K] phase, gain and timing
    chains: Tensor  # [B,T,A]


def foreseeable(x: Tensor, steps: Steps | None, t: int, ahead: int, predicted: Tensor) -> Tensor:
    """[B,N]: the received channel x [B,T,N] at t + `ahead`, up to the radio's common random steps since t.

    Under random phases no pilots show how fast the channel turns as a whole, so there the truth takes the phase of
    what was `predicted` [B,N]. The chains' own steps stay in, as a prediction's variance counts them.
    """
    if steps is None:
        return x[:, t + ahead]
    common = steps.common[:, t] / steps.common[:, t + ahead]
    later = to_bins(to_channel(x[:, t + ahead], (steps.chains.shape[-1], common.shape[-1])) * common.unsqueeze(-2))
    centre = steps.common[..., (common.shape[-1] - 1) // 2] * steps.common[..., common.shape[-1] // 2]
    turns = (centre.imag.abs() > 1e-3 * centre.abs()).any(-1)
    phase = torch.where(turns, torch.linalg.vecdot(later, predicted.detach()).angle(), 0)
    return later * (1j * phase).exp().unsqueeze(-1)


def receive(
    x: Tensor, grid: Grid, tones: Tones, radios: Sequence[Radio], seed: int, first: int = 0
) -> tuple[Tensor, Steps | None]:
    """The channels x [B,T,N] as each packet arrives through its link's radio, and the random steps in that."""
    if not any(radio.changes_channel for radio in radios):
        return x, None
    links = []
    for b, (link, radio) in enumerate(zip(x, radios, strict=True)):
        rng = np.random.default_rng([seed, first + b, STEP_STREAM])
        steady, common, chains = (factor.to(x) for factor in _factors(radio, len(link), grid, tones, rng))
        if radio.changes_channel:
            link = to_bins(to_channel(link, grid) * chains.unsqueeze(-1) * (steady * common).unsqueeze(-2))
        links.append((link, common, chains))
    x, common, chains = map(torch.stack, zip(*links, strict=True))
    return x, Steps(common, chains)


def _factors(
    radio: Radio, epochs: int, grid: Grid, tones: Tones, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """One link's steady factor [T,K], and its random ones [T,K] and [T,A]."""
    rates, phase, walk, timing, gain, chain_gain, chain_phase, dimming = rng.spawn(8)

    def on_tones(factor: np.ndarray, delay: np.ndarray) -> Tensor:
        return torch.from_numpy(factor).unsqueeze(-1) * delay_ramp(torch.from_numpy(delay), grid[1], tones)

    cfo, drift = radio.cfo_cycles * rates.uniform(-1, 1), radio.timing_drift_bins * rates.choice((-1.0, 1.0))
    steady = on_tones(_turned(cfo * np.arange(epochs)), drift * np.arange(epochs))

    cycles = radio.random_phase * phase.random(epochs)
    cycles += radio.phase_noise_rad / math.tau * walk.standard_normal(epochs).cumsum()
    dimmed = radio.dim_db * (dimming.random(epochs) < radio.dim_share)
    size = _amplitude(radio.gain_jitter_db * gain.standard_normal(epochs) + dimmed)
    common = on_tones(size * _turned(cycles), radio.timing_jitter_bins * timing.uniform(-1, 1, epochs))

    uniform = chain_phase.random((epochs, grid[0]))
    turns = {"none": 0 * uniform, "quarter": np.floor(4 * uniform) / 4, "any": uniform}[radio.chain_turns]
    chains = _amplitude(radio.chain_gain_jitter_db * chain_gain.standard_normal(uniform.shape)) * _turned(turns)
    return steady, common, torch.from_numpy(chains)


def neighbours_of(x: Tensor, grid: Grid, rows: slice = slice(None)) -> Tensor:
    """For these `rows` of x [B,T,N], another link's channel: the one before, so that later ones play no part."""

    def neighbour(b: int) -> Tensor:
        other = x[b - 1 if b else min(1, len(x) - 1)]
        if not torch.equal(other, x[b]):
            return other[torch.arange(len(other), device=x.device) % recorded_epochs(other)]
        # Alternating signs move every path to another direction. Reversing and conjugating an array would not.
        signs = 1 - 2 * (torch.arange(grid[0], device=x.device) % 2)
        return to_bins(to_channel(other.flip(0), grid) * signs.unsqueeze(-1))

    return torch.stack([neighbour(b) for b in range(len(x))[rows]])


def interfere(
    pilots: Observation,
    x: Tensor,
    steps: Steps | None,
    neighbours: Tensor | None,
    radios: Sequence[Radio],
    seed: int,
    first: int = 0,
) -> tuple[Observation, Tensor | None]:
    """The `pilots` of the received x [B,T,N] with the radios' interference and `noise_var`, and that interference.

    It is drawn on the whole grid, as bins [B,T,N], so that any pilots or beams can hear it.
    """
    thermal, grid = pilots.noise_var, pilots.grid
    assert thermal is not None and grid is not None
    told = pilots._replace(noise_var=thermal * thermal.new_tensor([[_told_over_thermal(radio)] for radio in radios]))
    if not any(radio.interferes for radio in radios):
        return _converted(told, radios, seed, first), None
    # A matrix with unit columns gathers the power of all bins into its fewer rows.
    floor = thermal.to(x.device) * (1 if pilots.phi is None else pilots.y.shape[-1] / x.shape[-1])
    added = x.new_zeros(*x.shape[:2], *grid)
    for b, radio in enumerate(radios):
        sequence, spur, bursts = np.random.default_rng([seed, first + b, INTERFERENCE_STREAM]).spawn(3)
        signal = mean_power(x[b]).sqrt()
        if radio.neighbour_db is not None:
            assert neighbours is not None
            heard = _scrambled(to_channel(neighbours[b], grid), sequence)
            heard = heard if steps is None else heard * steps.chains[b].unsqueeze(-1)
            added[b] += heard * floor[b, :, None, None].sqrt() * 10 ** (radio.neighbour_db / 20)
        if radio.spur_db is not None:
            sounded = torch.arange(grid[1]) if pilots.pilot_index is None else pilots.pilot_index[b] % grid[1]
            tone = int(spur.choice(sounded.unique().cpu().numpy()))
            # It keeps its direction, and is locked to no packet's phase.
            cycles = spur.random(grid[0]) + spur.random((x.shape[1], 1))
            added[b, :, :, tone] += torch.from_numpy(_turned(cycles)).to(x) * signal * 10 ** (radio.spur_db / 20)
        if radio.burst_share > 0:
            for t in np.flatnonzero(bursts.random(x.shape[1]) < radio.burst_share).tolist():
                white = bursts.standard_normal((grid[0], 2 * grid[1])).view(np.complex128) / math.sqrt(2)
                added[b, t] += torch.from_numpy(white).to(x) * signal * 10 ** (radio.burst_db / 20)
    # A lost packet stays all zeros.
    added = to_bins(added) * x.any(-1, keepdim=True)
    through_pilots = [pilots.epoch(t).operator().apply(added[:, t].to(pilots.y)) for t in range(x.shape[1])]
    return _converted(told._replace(y=pilots.y + torch.stack(through_pilots, 1)), radios, seed, first), added


def _converted(pilots: Observation, radios: Sequence[Radio], seed: int, first: int) -> Observation:
    """With the clipping, and without the lost packets."""
    links = list(pilots.y)
    for b, radio in enumerate(radios):
        sequence, losses = np.random.default_rng([seed, first + b, CONVERTER_STREAM]).spawn(2)
        if radio.clipping_db is not None:
            assert pilots.grid is not None
            # Pilots that mix the antennas pass one converter.
            chains = links[b].real * 0 if pilots.pilot_index is None else pilots.pilot_index[b] // pilots.grid[1]
            heard = links[b] != 0 if pilots.mask is None else pilots.mask[b]
            links[b] = _clipped(links[b], chains.long().masked_fill(~heard, -1), radio.clipping_db, sequence)
        if radio.lost_share > 0:
            arrived = (losses.random(len(links[b])) >= radio.lost_share) | (np.arange(len(links[b])) == 0)
            links[b] = links[b] * torch.from_numpy(arrived).to(links[b].device).unsqueeze(-1)
    return pilots._replace(y=torch.stack(links))


def _clipped(y: Tensor, chains: Tensor, full_scale_db: float, rng: np.random.Generator) -> Tensor:
    """Pilots [T,M] under a QPSK sequence, once each of the `chains` [T,M] has limited its waveform's I and Q.

    The limiter's loss of gain is restored, since no receiver could tell it from the channel's.
    """
    sequence, clipped = torch.from_numpy(_turned(rng.integers(4, size=y.shape) / 4)).to(y), y.clone()
    for t, chain in product(range(len(y)), chains[chains >= 0].unique()):
        if not (own := chains[t] == chain).any():
            continue
        waveform = torch.view_as_real(torch.fft.ifft((y[t] * sequence[t])[own]))
        limit = waveform.square().mean().sqrt() * 10 ** (full_scale_db / 20)
        limited = waveform.clamp(-limit, limit)
        limited = limited * waveform.square().sum() / positive((limited * waveform).sum())
        clipped[t, own] = torch.fft.fft(torch.view_as_complex(limited)) * sequence[t, own].conj()
    return clipped


def _scrambled(channel: Tensor, rng: np.random.Generator) -> Tensor:
    """A channel [T,A,K] at unit mean power, under a QPSK symbol for each epoch and tone."""
    symbols = _turned((rng.integers(4, size=(len(channel), 1, channel.shape[-1])) + 0.5) / 4)
    return channel * positive(mean_power(channel.flatten(1))).rsqrt() * torch.from_numpy(symbols).to(channel)


def _told_over_thermal(radio: Radio) -> float:
    counted = 0 if radio.neighbour_db is None or radio.noise_var == "thermal" else 10 ** (radio.neighbour_db / 10)
    return (1 + counted) * 10 ** (radio.noise_var_error_db / 10)


def _turned(cycles: np.ndarray) -> np.ndarray:
    return np.exp(1j * math.tau * cycles)


def _amplitude(level_db: np.ndarray) -> np.ndarray:
    return 10 ** (level_db / 20)
