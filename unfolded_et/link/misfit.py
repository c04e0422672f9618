"""The error that a slot's own pilots show in an estimate, and that no tracker's variance counts."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfolded_et.link.pilots import Sounding
from unfolded_et.link.slots import Estimate
from unfolded_et.sensing.tensors import positive, power

NEAR = 7  # pilots over which a residual's power is averaged
RATE = 0.3  # of the running residual
BY_CHANCE = 3.0  # standard deviations
LEAST_COHERENCE = 0.5  # of a channel between neighbouring pilots


@torch.no_grad()
def misfit(estimate: Estimate, soundings: list[Sounding], usual: Tensor | None, slot: int) -> tuple[Tensor, Tensor]:
    """The variance [B,P,A,S,K] to add, and the next `usual` residual [B,A,M] of all the soundings' pilots."""
    channels = [estimate.at(each.time).channel for each in soundings]
    pairs = list(zip(soundings, channels, strict=True))
    tones, order = torch.cat([each.tones for each in soundings]).sort(stable=True)
    left = [(each.values - each.under(channel)) * each.symbols[:, :1].sgn().conj() for each, channel in pairs]
    residual = torch.cat(left, -1)[..., order]
    usual = torch.zeros_like(residual) if usual is None else usual
    sent = torch.cat([power(each.symbols).sum(1) for each in soundings], -1).mean(-1, keepdim=True)
    nearest = torch.searchsorted(tones, torch.arange(estimate.variance.shape[-1], device=tones.device))
    bias = _recurring(residual, usual, NEAR * len(soundings) | 1)[:, nearest.clamp_max(len(tones) - 1)] / sent
    # The tracker knows which tones suffer most from a disturbance, such as the band's edges. Those also hide most
    # of it from the residual, since the estimate follows them.
    shape = (estimate.variance / positive(estimate.variance.mean(-1, keepdim=True))).clamp_min(1).square()
    stray = torch.stack([_incoherent(*pair) for pair in pairs]).mean(0).relu().unsqueeze(-1) / sent
    return shape * bias[:, None, None, None] + stray[:, None, None, None], usual.lerp(
        residual, max(RATE, 1 / (slot + 1))
    )


def _recurring(residual: Tensor, usual: Tensor, width: int) -> Tensor:
    """The power [B,M] that comes back in every slot, as a symbol's interference with itself does.

    A tracker takes it for noise, which more slots would average out.
    """
    parts = torch.stack([(residual * usual.conj()).real, power(residual), power(usual)], 1).mean(2)
    shared, new, old = avg_pool1d(parts, width, 1, width // 2, count_include_pad=False).unbind(1)
    looks = 2 * residual.shape[1] * min(width, residual.shape[2])
    return (shared - (new / looks).sqrt() * old.sqrt()).relu()


def _incoherent(sounding: Sounding, channels: Tensor) -> Tensor:
    """The power [B] that is too rough along the band to be a channel's; negative if there is none.

    Under another sequence than was sent, the pilots are white. The estimate's error is then the channel's power and
    its own.
    """
    (_, antennas, pilots), streams = sounding.values.shape, channels.shape[1]
    if pilots <= 2 * streams:
        return torch.zeros_like(sounding.noise)
    own = channels[..., sounding.tones]
    # Two far paths can cancel at one distance, but not at its double too.
    products = [(own[..., lag:] * own[..., :-lag].conj()).mean((2, 3)).abs() for lag in (streams, 2 * streams)]
    coherent = (torch.maximum(*products) * power(sounding.symbols).mean(-1)).sum(-1)
    signal = power(sounding.values).mean((1, 2)) - sounding.noise * (1 + BY_CHANCE / (antennas * pilots) ** 0.5)
    return 2 * (signal - coherent / LEAST_COHERENCE)
