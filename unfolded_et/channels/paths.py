"""Links as path gains and delays, which can be rendered on any tones."""

from typing import NamedTuple

import torch
from torch import Tensor


class Paths(NamedTuple):
    gains: Tensor  # [B, A, P, T] link, antenna, path, epoch
    delays: Tensor  # [B, P] seconds

    def on_tones(self, frequency: Tensor) -> Tensor:
        """Channels [B,T,A,K] of unit mean energy, at `frequency` [K] or [B,1,K] in Hz from the carrier."""
        response = torch.exp(-2j * torch.pi * self.delays[..., None] * frequency)
        channels = torch.einsum("bapt,bpk->btak", self.gains, response)
        return channels / channels.abs().square().sum((2, 3), keepdim=True).mean(1, keepdim=True).sqrt()

    def longest_delay(self, neglected: float) -> Tensor:
        """[B] the delay beyond which each link has at most the share `neglected` of its energy."""
        delays, order = self.delays.sort()
        energy = self.gains.abs().square().sum((1, 3)).gather(-1, order).cumsum(-1)
        last = (energy < (1 - neglected) * energy[:, -1:]).sum(-1, keepdim=True)
        return delays.gather(-1, last)[:, 0]
