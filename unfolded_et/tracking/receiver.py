"""What a link's receiver has done to its packets, and how that is undone and put back."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import pick, power
from unfolded_et.tracking.parts import stored


@stored("chain-record")
class ChainRecord(NamedTuple):
    """Running means. There are three kinds of jump: of each chain's phase, each chain's gain, and the common gain."""

    evidence: Tensor  # [B, 3] the size of the jumps, over what fading and noise account for
    jumpy: Tensor  # [B, 3] whether they are followed
    size: (
        Tensor  # [B, 4] the variance of the steps in phase (less quarter turns) and log gain: each chain's, and common
    )
    turning: Tensor  # [B, 3] the square of the common phase's step; then as `evidence`, for the gains' phases


@stored("receiver")
class Receiver(NamedTuple):
    """The belief is about the channel before the `gains`. Without a grid, A is one."""

    gains: Tensor  # [B, lag + 1 at most, A] each chain's complex gain in the latest packets, oldest first
    error: Tensor  # [B, A] the newest gains' error variance, over their power
    corrected: Tensor  # [B] whether any gain has ever differed from one
    chains: ChainRecord
    alarm: Tensor  # [B] the misfit above which a packet is examined
    interfered: Tensor  # [B] running share of the examined packets that met interference
    dropping: Tensor  # [B] packets in a row that did

    @property
    def gain(self) -> Tensor:
        """In the newest packet, [B,A]."""
        return self.gains[:, -1]

    def later(self) -> "Receiver":
        """For a packet still to come, whose gains will have jumped again."""
        turns, own_rises, common_rises = self.chains.jumpy.unbind(-1)
        _, own_size, _, common_size = self.chains.size.relu().unbind(-1)
        added = 2 * turns + own_size * own_rises + common_size * (own_rises | common_rises)
        return self._replace(error=self.error + added.unsqueeze(-1))

    def onto_entries(self, channel: Tensor) -> Tensor:
        """A channel [B,A,K] as received."""
        return channel * self.gain.unsqueeze(-1)

    def onto_entry_variance(self, variance: Tensor, channel: Tensor) -> Tensor:
        """The `variance` of a `channel`, both [B,A,K], as received."""
        return (variance + self.error.unsqueeze(-1) * power(channel)) * power(self.gain).unsqueeze(-1)

    def onto_bins(self, bins: Tensor) -> Tensor:
        """A channel [B,N] as received."""
        return pick(self.corrected, amplified(bins, self.gain), bins)

    def onto_bin_variance(self, variance: Tensor, bins: Tensor) -> Tensor:
        """The `variance` of independent errors in `bins`, both [B,N], as received."""
        by_antenna = torch.fft.ifft(bins.unflatten(-1, (self.gain.shape[-1], -1)), dim=-2, norm="ortho")
        from_gains = (power(by_antenna) * (self.error * power(self.gain)).unsqueeze(-1)).mean(-2)
        strength = power(self.gain).mean(-1, keepdim=True)
        return self.spread(variance) * strength + from_gains.repeat(1, self.gain.shape[-1])

    def spread(self, per_bin: Tensor) -> Tensor:
        """Powers [B,N] once unequal gains have leaked them between the angles. Their sum stays."""
        leakage, antennas = power(torch.fft.fft(self.gain)), self.gain.shape[-1]
        angles = torch.arange(antennas, device=per_bin.device)
        mixing = (leakage / leakage.sum(-1, keepdim=True))[:, (angles.unsqueeze(-1) - angles) % antennas]
        return pick(self.corrected, (mixing @ per_bin.unflatten(-1, (antennas, -1))).flatten(-2), per_bin)


def amplified(bins: Tensor, gain: Tensor) -> Tensor:
    """The channel [..., N] with each antenna times its `gain` [..., A]."""
    by_antenna = torch.fft.ifft(bins.unflatten(-1, (gain.shape[-1], -1)), dim=-2)
    return torch.fft.fft(by_antenna * gain.unsqueeze(-1), dim=-2).flatten(-2)
