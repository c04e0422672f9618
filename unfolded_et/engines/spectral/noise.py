"""The noise's level in each of a window's soundings and spatial modes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.spectral.belief import Link
from unfolded_et.engines.spectral.intake import HIGHEST_SNR
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import lifted, may_be_set, positive, power

EULER, LOG_VARIANCE = 0.5772, math.pi**2 / 6  # the log of an exponential draw: minus its mean, and its variance
SURE, UNSURE = 0.08, 0.5  # the bias of a log level: where the pilots hold only noise, and where none does
SIGNIFICANT, OUTSTANDING = 2.0, 3.0  # standard deviations: of a pooled spread, and of one sounding
FEWEST_PILOTS = 16
EMPTY_SHARE = 0.3  # of a sounding's delays and directions, at the least
EMPTIEST = 0.25  # the share of a mode's components that hold only what is white
LEAST_KEPT = 0.1  # of a mode's power, in one move to the noise
WHITE_SNAPSHOTS = 3  # it takes so many soundings to tell what is white in time
LOUDEST = 14.0  # the log of a noise level over the stated one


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
    is_empty = count.sum(2, keepdim=True) < 1e-3
    typical = by_sounding.masked_fill(is_empty, math.nan).nanmedian(1, True).values.nan_to_num()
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


def with_noise_levels(link: Link, system: WindowSystem, pilots: Tensor, stated: bool) -> Link:
    """One step on the levels. A pilot's look at the noise is what all the others leave of it.

    Power that is white in delay and in time fits the spectra as well as the noise, and is moved to the noise. Else
    the spectra would learn a neighbour.
    """
    window, noise = link.window, system.window_noise
    with torch.no_grad():
        precision, heard = positive(system.own_precision), (system.filled > 0).expand(system.shape)
        expected = (system.noise * precision).reciprocal()
        unforeseen = power(system.by_blocks(pilots)) / precision * expected
        white = _white_level(unforeseen, heard)
        expected = expected.maximum(white)
        present = (noise * white[..., 0] / window.noise.unsqueeze(-1)).log()
        level = log_levels(Looks(unforeseen / expected, heard * white / expected), present, stated)
        least = (system.mode_power.mean(-1, keepdim=True) / (HIGHEST_SNR * window.noise)).log().clamp(-LOUDEST, 0)
        stepped = window._replace(level=level.maximum(least.unsqueeze(-1)).clamp_max(LOUDEST))
        risen = (stepped.noise_by_mode - noise).median(1).values.minimum((white[:, 0, :, 0] - 1) * noise.mean(1)).relu()
        kept = (1 - risen / system.mode_power).clamp_min(LEAST_KEPT)
    if may_be_set(risen.any(-1)):
        link = link._replace(spectra=link.spectra._replace(power=link.spectra.power + kept.log()))
    return link._replace(window=stepped)


def _white_level(unforeseen: Tensor, heard: Tensor) -> Tensor:
    """[B,1,A,1]: what stays `unforeseen` even in a mode's emptiest components, over the present noise."""
    count = heard.sum(1)
    white = ((unforeseen * heard).sum(1) / count).nanquantile(EMPTIEST, -1, keepdim=True).nan_to_num().clamp_min(1)
    return torch.where(count.amax(-1, keepdim=True) >= WHITE_SNAPSHOTS, white, 1).unsqueeze(1)
