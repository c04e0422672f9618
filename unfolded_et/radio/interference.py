"""The noise: a level for each sounding and spatial direction, and heavy tails that drown a tone or a packet."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.radio.matching import Expectation
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import lifted, power

EULER, LOG_VARIANCE = 0.5772, math.pi**2 / 6  # the log of an exponential draw: minus its mean, and its variance
SURE, UNSURE = 0.08, 0.5  # the bias of a log level: where the pilots hold only noise, and where none does
SIGNIFICANT, OUTSTANDING = 2.0, 3.0  # standard deviations: of a pooled spread, and of one sounding
LOUD = 20.0  # a jammed tone's or packet's power over the usual
RAREST, COMMONEST, LOUD_RATE = 1e-4, 0.3, 0.1  # the running share of the jammed
SPURRED = 0.01  # the chance that a sounding has a spur that the earlier ones lacked
TAME = 2.0  # times the usual power; a louder tone could sway a match
PACKET_WORTH = 3.5  # a packet's power counts as so many independent draws, since the whole channel may fade
FEWEST_PILOTS = 16
EMPTY_SHARE = 0.3  # of a sounding's delays and directions, at the least


class Looks(NamedTuple):
    """Values [B,W,A,M] that tell the noise of W soundings in A directions."""

    power: Tensor  # what the other pilots leave of each, over its expected variance
    noise_share: Tensor  # of that variance; zero for a value that is missing

    def sums(self) -> tuple[Tensor, Tensor]:
        """Over the last axis: of the log of the noise over the assumed, and of its weights.

        Logs are averaged, since a path that the tracker lacks must not pass for noise.
        """
        weight = self.noise_share.square()
        return (weight * ((self.power + 1e-3).log() + EULER)).sum(-1), weight.sum(-1)


def floor_of(rows: Tensor, heard: Tensor) -> Tensor:
    """The noise power [B] in a first sounding [B,R,M], from its empty delays and directions; zero if too few."""
    count = heard.sum((1, 2))
    taper = torch.hann_window(rows.shape[-1] + 2, False, dtype=rows.dtype.to_real(), device=rows.device)[1:-1]
    spectrum = power(torch.fft.fft2(rows * taper)).flatten(1) / (taper.square().mean() * count.clamp_min(1)[:, None])
    return lifted(spectrum.quantile(EMPTY_SHARE, -1) / -math.log(1 - EMPTY_SHARE)) * (count >= FEWEST_PILOTS)


def sounding_level(looks: Looks) -> Tensor:
    """The log [B] of one sounding's noise over the assumed, from its `looks` [B,A,M]."""
    total, count = (part.sum(-1) for part in looks.sums())
    return total / (count + LOG_VARIANCE)


@torch.no_grad()
def log_levels(looks: Looks, present: Tensor, stated: bool) -> Tensor:
    """One step from the `present` log of the noise over its stated power, [B,W,A].

    A level is the sum of four parts: the link's, the direction's, the sounding's and its own. Each is shrunk by the
    share of its spread that chance explains, so that white noise of the stated power keeps a level of exactly zero.
    """
    (total, count), weight = looks.sums(), looks.noise_share.square()
    measured = present + total / lifted(count)
    emptiness = (weight * looks.noise_share).sum((1, 2, 3)) / lifted(count.sum((1, 2)))
    bias = torch.lerp(emptiness.new_tensor(UNSURE), emptiness.new_tensor(SURE), emptiness).square()[:, None, None]

    def mean(values: Tensor, *axes: int) -> tuple[Tensor, Tensor]:
        """And its variance."""
        total = count.sum(axes, keepdim=True) + 1e-6
        return (count * values).sum(axes, keepdim=True) / total, LOG_VARIANCE / total + bias

    def shrunk(part: Tensor, variance: Tensor, *pooled: int) -> Tensor:
        if not pooled:
            return part * (1 - OUTSTANDING**2 * variance / lifted(part.square())).relu()
        weight = variance.reciprocal()
        members = (weight.sum(pooled, True).square() / weight.square().sum(pooled, True)).sqrt()
        excess = weight * (part.square() - (1 + SIGNIFICANT * math.sqrt(2) / members) * variance)
        spread = (excess.sum(pooled, keepdim=True) / weight.sum(pooled, keepdim=True)).relu()
        return part * spread / (spread + variance)

    # A burst must not move the link's level, so that is the median of the soundings'.
    by_sounding, sounding_variance = mean(measured, 2)
    typical = (
        by_sounding.masked_fill(count.sum(2, keepdim=True) < 1e-3, math.nan).nanmedian(1, True).values.nan_to_num()
    )
    bursts = shrunk(by_sounding - typical, sounding_variance)
    rest = measured - bursts
    whole, whole_variance = mean(rest, 1, 2)
    by_direction, direction_variance = mean(rest - whole, 1)
    by_sounding = shrunk(mean(rest - whole, 2)[0], sounding_variance, 1)
    own_variance = LOG_VARIANCE / (count + 1e-6) + bias
    own = shrunk(rest - whole - by_direction - by_sounding, own_variance, 1, 2)
    if stated:
        whole = shrunk(whole, whole_variance, 1)
    else:
        whole = torch.lerp(mean(present - bursts, 1, 2)[0], whole, 1 / (1 + whole_variance))
    return whole + shrunk(by_direction, direction_variance, 2) + bursts + by_sounding + own


def typical(powers: Tensor, counted: Tensor) -> Tensor:
    """The mean [..., B, 1] of exponential `powers` [..., B, M], from the median of those that are `counted` [B,M]."""
    middle = (counted.sum(-1, keepdim=True) // 2).clamp_max(counted.shape[-1] - 1)
    ranked = powers.masked_fill(~counted, math.inf).sort().values
    return ranked.gather(-1, middle.expand(*ranked.shape[:-1], 1)).nan_to_num(posinf=0) / math.log(2)


def is_jammed(ratio: Tensor, share: Tensor, worth: float = 1.0) -> Tensor:
    """Whether a power, `ratio` times the usual, is likelier to be one of the `share` that are LOUD."""
    return worth * ratio * (1 - 1 / LOUD) - math.log(LOUD) + share.clamp(RAREST, COMMONEST).logit() > 0


def _by_tone(powers: Tensor, tone: Tensor, present: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The means [n,B,K] of the `present` pilots' `powers` [n,B,M] on each `tone`, and the tones [B,K] that have any."""
    terms = torch.cat([powers, torch.ones_like(powers[:1])]) * present
    sums = terms.new_zeros(len(terms), *like.shape).scatter_add(-1, tone.expand_as(terms), terms)
    return sums[:-1] / sums[-1].clamp_min(1), sums[-1] > 0


def taming(pilots: Pilots, present: Tensor, like: Tensor) -> Tensor:
    """Factors [B,M] on the pilots, under which a tone counts the less the further it stands out. `like` is [B,K]."""
    phi, powers = pilots.phi, power(pilots.y.detach())
    if not isinstance(phi, SubsampledDFT | BeamSounding):
        return (TAME * typical(powers, present) / lifted(powers)).clamp_max(1)
    (means,), heard = _by_tone(powers.unsqueeze(0), tone := phi.index % phi.grid[1], present, like)
    return (TAME * typical(means, heard) / lifted(means)).clamp_max(1).gather(-1, tone)


def jammed_tones(pilots: Pilots, missed: Tensor, present: Tensor, expected: Expectation, shares: Tensor) -> Tensor:
    """The tones [B,K] on which the `present` pilots [B,M] have `missed` their forecast far more than on the others."""
    phi = pilots.phi
    if not isinstance(phi, SubsampledDFT | BeamSounding):
        return torch.zeros_like(shares, dtype=torch.bool)
    means, heard = _by_tone(power(torch.stack([missed, pilots.y.detach()])), phi.index % phi.grid[1], present, shares)
    usual, strength = typical(means, heard)
    usual = usual.maximum(expected.uneven * strength).maximum(expected.noise.unsqueeze(-1))
    # The median of few tones is itself unsure, which makes large ratios commoner.
    tones = heard.sum(-1, keepdim=True).clamp_min(1)
    worth = tones * math.log(2) ** 2
    return is_jammed(worth * (means[0] / (usual * worth)).log1p(), shares.maximum(SPURRED / tones))


def jammed_rows(pilots: Pilots, packet: Tensor, tones: Tensor) -> Tensor:
    """The pilots [B,M] of a jammed `packet` [B,1], or on jammed `tones` [B,K]."""
    phi = pilots.phi
    on_tones = isinstance(phi, SubsampledDFT | BeamSounding)
    return packet | tones.gather(-1, phi.index % phi.grid[1]) if on_tones else packet.expand(pilots.y.shape)  # type: ignore[attr-defined]


def heard_tones(pilots: Pilots, present: Tensor, like: Tensor) -> Tensor:
    """For the packet and for each tone, whether any pilot is `present`: as `like` [B, 1 + K]."""
    phi, counts = pilots.phi, torch.zeros_like(like[:, 1:])
    if isinstance(phi, SubsampledDFT | BeamSounding):
        counts = counts.scatter_add(-1, phi.index % phi.grid[1], present.to(counts))
    return pad(counts, (1, 0), value=1).bool() & pilots.heard.unsqueeze(-1)
