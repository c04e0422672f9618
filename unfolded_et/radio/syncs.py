"""A sounding's *sync*: the phase, timing offset and gains with which it received the link's channel.

A sync is a vector [3 + 2 C]: the common phase in radians at the band's centre, the delay in bins and the log of
the gain, and then the phase and the log gain of each of C receive chains. C is zero unless they are followed.
"""

import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp, delayed, delayed_variance
from unfolded_et.sensing.operators import PilotOperator, SubsampledDFT
from unfolded_et.sensing.tensors import may_be_set, power

PHASE, DELAY, GAIN, COMMON = range(4)
CHAIN_PHASES, CHAIN_GAINS = slice(COMMON, None, 2), slice(COMMON + 1, None, 2)


def gains(sync: Tensor) -> Tensor:
    """The complex gain of each chain, or of all: [..., C or 1]."""
    turn, rise = sync[..., PHASE, None], sync[..., GAIN, None]
    if has_chains(sync):
        turn, rise = turn + sync[..., CHAIN_PHASES], rise + sync[..., CHAIN_GAINS]
    return torch.polar(rise.exp(), turn)


def has_chains(sync: Tensor) -> bool:
    """Whether the chains may differ."""
    return sync.shape[-1] > COMMON and may_be_set(sync[..., COMMON:].flatten(1).any(-1))


def on_operator(sync: Tensor, phi: PilotOperator, grid: Grid | None, tones: Tones) -> PilotOperator:
    """The operator from the link's own channel to the pilots of a sounding with this `sync` [B,P]."""
    gain = gains(sync)
    if gain.shape[-1] > 1:
        # Pilots that mix the antennas have only the common gain.
        by_entry = isinstance(phi, SubsampledDFT)
        gain = gain.gather(-1, phi.index // phi.grid[1]) if by_entry else gains(sync[:, :COMMON])  # type: ignore[attr-defined]
    phi, delay = phi.scaled(gain), sync[:, DELAY]
    return phi.delayed(delay, grid, tones) if grid and may_be_set(delay.bool()) else phi


def on_entries(sync: Tensor, channel: Tensor, tones: Tones) -> Tensor:
    """A `channel` [..., A, K] as received."""
    ramp = delay_ramp(sync[..., DELAY], channel.shape[-1], tones)
    return channel * (gains(sync).unsqueeze(-1) * ramp.unsqueeze(-2))


def on_bins(sync: Tensor, bins: Tensor, grid: Grid | None, tones: Tones) -> Tensor:
    """A channel [..., N] as received."""
    gain = gains(sync)
    if gain.shape[-1] == 1:
        bins = bins * gain
    else:
        by_antenna = torch.fft.ifft(bins.unflatten(-1, (gain.shape[-1], -1)), dim=-2)
        bins = torch.fft.fft(by_antenna * gain.unsqueeze(-1), dim=-2).flatten(-2)
    return bins if grid is None else delayed(bins, sync[..., DELAY], grid, tones)


def leaked(sync: Tensor, per_bin: Tensor, grid: Grid | None, tones: Tones) -> Tensor:
    """Powers [B,N] once the delay and unequal gains have spread them over the bins. Their sum stays."""
    if has_chains(sync):
        leakage = power(torch.fft.fft(gains(sync)))
        angles = torch.arange(antennas := leakage.shape[-1], device=per_bin.device)
        mixing = (leakage / leakage.sum(-1, keepdim=True))[:, (angles.unsqueeze(-1) - angles) % antennas]
        per_bin = (mixing @ per_bin.unflatten(-1, (antennas, -1))).flatten(-2)
    return per_bin if grid is None else delayed_variance(per_bin, sync[:, DELAY], grid, tones)


def error_on_bins(error: Tensor, bins: Tensor) -> Tensor:
    """The variance [B,N] that gains with this `error` [B, C or 1] add to a channel [B,N].

    A common error stays in each bin. Once the chains' own errors count, it spreads over all angles.
    """
    shared = error.amin(-1, keepdim=True)
    if (chains := error.shape[-1]) == 1 or not may_be_set((error > shared).any(-1)):
        return shared * power(bins)
    by_antenna = power(torch.fft.ifft(bins.unflatten(-1, (chains, -1)), dim=-2, norm="ortho"))
    return (by_antenna * error.unsqueeze(-1)).mean(-2).repeat(1, chains)
