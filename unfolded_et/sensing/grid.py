"""The unitary transform between antenna-subcarrier channels and angle-delay bins."""

import math
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import may_be_set, phasor, power

Grid = tuple[int, int]  # antennas, subcarriers
Tones = tuple[int, ...] | None  # each subcarrier's tone number; None for evenly spaced and rising


def to_bins(channel: Tensor) -> Tensor:
    """[..., antenna, subcarrier] -> [..., N], flattened antenna-major."""
    return torch.fft.ifft(torch.fft.fft(channel, dim=-2, norm="ortho"), dim=-1, norm="ortho").flatten(-2)


def to_channel(bins: Tensor, grid: Grid) -> Tensor:
    """[..., N] -> [..., antenna, subcarrier]."""
    return torch.fft.fft(torch.fft.ifft(bins.unflatten(-1, grid), dim=-2, norm="ortho"), dim=-1, norm="ortho")


def entry_variance(covariance: Tensor, grid: Grid) -> Tensor:
    """The variance [B, antenna, subcarrier] of each entry of a channel whose bins have `covariance` [B,N,N]."""
    by_lag = covariance.gather(-2, _lagged_bins(grid).to(covariance.device).expand(covariance.shape)).sum(-1)
    variance = to_channel(by_lag, grid).real / covariance.shape[-1] ** 0.5
    # The terms cancel on well-known entries, down to the rounding of the average.
    return variance.maximum(torch.finfo(variance.dtype).eps * variance.mean((-2, -1), keepdim=True))


@lru_cache(2)
def _lagged_bins(grid: Grid) -> Tensor:
    """[N,N]: at (d, n), the bin that lies d further than n on both circular axes."""
    angle, delay = ((torch.arange(n, device="cpu") + torch.arange(n, device="cpu")[:, None]) % n for n in grid)
    return (angle[:, None, :, None] * grid[1] + delay[None, :, None, :]).flatten(2).flatten(0, 1)


def is_evenly_spaced(tones: Tones) -> bool:
    """Whether the tones rise in equal steps, as the DFT bins assume."""
    steps = {later - earlier for earlier, later in pairwise(tones or ())}
    return len(steps) <= 1 and min(steps, default=1) > 0


def delay_ramp(delay: Tensor, subcarriers: int, tones: Tones = None) -> Tensor:
    """Phase slope [..., subcarrier] of a delay [...] in bins, turning about the band's centre.

    The band runs from the lowest of the `tones` to the highest, however they are spaced.
    """
    edge = math.pi * (subcarriers - 1) / subcarriers
    if tones is None or subcarriers == 1:
        slope = torch.linspace(edge, -edge, subcarriers, dtype=delay.dtype, device=delay.device)
    else:
        slope = -edge * _band_positions(tones).to(delay, non_blocking=True)
    return phasor(delay.unsqueeze(-1) * slope)


@lru_cache(8)
def _band_positions(tones: tuple[int, ...]) -> Tensor:
    """From -1 at the lowest tone to 1 at the highest."""
    low, high = min(tones), max(tones)
    return torch.tensor([2 * (tone - low) / (high - low) - 1 for tone in tones], dtype=torch.float64, device="cpu")


def delayed(bins: Tensor, delay: Tensor, grid: Grid, tones: Tones = None) -> Tensor:
    """The channel [..., N] arriving `delay` [...] bins later."""
    if not may_be_set(delay.bool()):
        return bins
    spectrum = torch.fft.fft(bins.unflatten(-1, grid)) * delay_ramp(delay, grid[1], tones).unsqueeze(-2)
    return torch.fft.ifft(spectrum).flatten(-2)


def delayed_variance(variance: Tensor, delay: Tensor, grid: Grid, tones: Tones = None) -> Tensor:
    """Per-bin variance [..., N] of independent errors after `delayed`."""
    if not may_be_set(delay.bool()):
        return variance
    leakage = torch.fft.fft(power(torch.fft.ifft(delay_ramp(delay, grid[1], tones))))
    mixed = torch.fft.ifft(torch.fft.fft(variance.unflatten(-1, grid)) * leakage[..., None, :])
    # A mixture cannot fall below its smallest part; the FFT's rounding can.
    return mixed.real.flatten(-2).maximum(variance.amin(-1, keepdim=True))
