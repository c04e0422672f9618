"""The unitary transform between antenna-subcarrier channels and angle-delay bins."""

import math

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import may_be_set, phasor, power

Grid = tuple[int, int]  # antennas, subcarriers


def to_bins(channel: Tensor) -> Tensor:
    """[..., antenna, subcarrier] -> [..., N], flattened antenna-major."""
    return torch.fft.ifft(torch.fft.fft(channel, dim=-2, norm="ortho"), dim=-1, norm="ortho").flatten(-2)


def to_channel(bins: Tensor, grid: Grid) -> Tensor:
    """[..., N] -> [..., antenna, subcarrier]."""
    return torch.fft.fft(torch.fft.ifft(bins.unflatten(-1, grid), dim=-2, norm="ortho"), dim=-1, norm="ortho")


def delay_ramp(delay: Tensor, subcarriers: int) -> Tensor:
    """Phase slope [..., subcarrier] of a delay [...] in bins, turning about the band's centre."""
    edge = math.pi * (subcarriers - 1) / subcarriers
    return phasor(
        delay.unsqueeze(-1) * torch.linspace(edge, -edge, subcarriers, dtype=delay.dtype, device=delay.device)
    )


def delayed(bins: Tensor, delay: Tensor, grid: Grid) -> Tensor:
    """The channel [..., N] arriving `delay` [...] bins later."""
    if not may_be_set(delay.bool()):
        return bins
    spectrum = torch.fft.fft(bins.unflatten(-1, grid)) * delay_ramp(delay, grid[1]).unsqueeze(-2)
    return torch.fft.ifft(spectrum).flatten(-2)


def delayed_variance(variance: Tensor, delay: Tensor, grid: Grid) -> Tensor:
    """Per-bin variance [..., N] of independent errors after `delayed`."""
    if not may_be_set(delay.bool()):
        return variance
    leakage = torch.fft.fft(power(torch.fft.ifft(delay_ramp(delay, grid[1]))))
    mixed = torch.fft.ifft(torch.fft.fft(variance.unflatten(-1, grid)) * leakage[..., None, :])
    # A mixture cannot fall below its smallest part; the FFT's rounding can.
    return mixed.real.flatten(-2).maximum(variance.amin(-1, keepdim=True))
