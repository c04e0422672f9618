"""Find the tones and the packets that interference has jammed."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.radio.matching import Expectation
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import lifted, power

LOUD = 20.0  # a jammed tone's or packet's power over the usual
RAREST, COMMONEST, LOUD_RATE = 1e-4, 0.3, 0.1  # the running share of the jammed
SPURRED = 0.01  # the chance that a sounding has a spur that the earlier ones lacked
TAME = 2.0  # times the usual power; a louder tone could sway a match
PACKET_WORTH = 3.5  # a packet's power counts as so many independent draws, since the whole channel may fade


def typical(powers: Tensor, counted: Tensor) -> Tensor:
    """The mean [..., B, 1] of exponential `powers` [..., B, M], from the median of those that are `counted` [B,M]."""
    middle = (counted.sum(-1, keepdim=True) // 2).clamp_max(counted.shape[-1] - 1)
    ranked = powers.masked_fill(~counted, math.inf).sort().values
    return ranked.gather(-1, middle.expand(*ranked.shape[:-1], 1)).nan_to_num(posinf=0) / math.log(2)


def is_jammed(ratio: Tensor, share: Tensor, worth: float = 1.0) -> Tensor:
    """Whether a power, `ratio` times the usual, is likelier to be one of the `share` that are LOUD."""
    return worth * ratio * (1 - 1 / LOUD) - math.log(LOUD) + share.clamp(RAREST, COMMONEST).logit() > 0


def _tones_of(pilots: Pilots) -> Tensor | None:
    """Each one's column [B,M], unless they mix the tones."""
    phi = pilots.phi
    return phi.index % phi.grid[1] if isinstance(phi, SubsampledDFT | BeamSounding) else None


def _by_tone(powers: Tensor, tone: Tensor, present: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The means [n,B,K] of the `present` pilots' `powers` [n,B,M] on each `tone`, and the tones [B,K] that have any."""
    terms = torch.cat([powers, torch.ones_like(powers[:1])]) * present
    sums = terms.new_zeros(len(terms), *like.shape).scatter_add(-1, tone.expand_as(terms), terms)
    return sums[:-1] / sums[-1].clamp_min(1), sums[-1] > 0


def taming(pilots: Pilots, present: Tensor, like: Tensor) -> Tensor:
    """Factors [B,M] on the pilots, under which a tone counts the less the further it stands out. `like` is [B,K]."""
    powers = power(pilots.y.detach())
    if (tone := _tones_of(pilots)) is None:
        return (TAME * typical(powers, present) / lifted(powers)).clamp_max(1)
    (means,), heard = _by_tone(powers.unsqueeze(0), tone, present, like)
    return (TAME * typical(means, heard) / lifted(means)).clamp_max(1).gather(-1, tone)


def jammed_tones(pilots: Pilots, missed: Tensor, present: Tensor, expected: Expectation, shares: Tensor) -> Tensor:
    """The tones [B,K] on which the `present` pilots [B,M] have `missed` their forecast far more than on the others."""
    if (tone := _tones_of(pilots)) is None:
        return torch.zeros_like(shares, dtype=torch.bool)
    means, heard = _by_tone(power(torch.stack([missed, pilots.y.detach()])), tone, present, shares)
    usual, strength = typical(means, heard)
    usual = usual.maximum(expected.uneven * strength).maximum(expected.noise.unsqueeze(-1))
    # The median of few tones is itself unsure, which makes large ratios commoner.
    tones = heard.sum(-1, keepdim=True).clamp_min(1)
    worth = tones * math.log(2) ** 2
    return is_jammed(worth * (means[0] / (usual * worth)).log1p(), shares.maximum(SPURRED / tones))


def jammed_rows(pilots: Pilots, packet: Tensor, tones: Tensor) -> Tensor:
    """The pilots [B,M] of a jammed `packet` [B,1], or on jammed `tones` [B,K]."""
    tone = _tones_of(pilots)
    return packet.expand(pilots.y.shape) if tone is None else packet | tones.gather(-1, tone)


def heard_tones(pilots: Pilots, present: Tensor, like: Tensor) -> Tensor:
    """For the packet and for each tone, whether any pilot is `present`: as `like` [B, 1 + K]."""
    counts = torch.zeros_like(like[:, 1:])
    if (tone := _tones_of(pilots)) is not None:
        counts = counts.scatter_add(-1, tone, present.to(counts))
    return pad(counts, (1, 0), value=1).bool() & pilots.heard.unsqueeze(-1)
