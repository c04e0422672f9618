"""A periodogram of each bin over time. Unlike the filter, it finds a Doppler shift however wrong the last guess was."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import LINES
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.planes import Planes

FASTEST = 0.26  # cycles an epoch; beyond, a shift is followed from there
MEMORY = 0.86  # what a line keeps of its past in each epoch
STANDS_OUT, SKIRT = 2.5, 0.08  # of a line's noise, and of the peak
POOLED = 0.15  # the say of a delay's spectrum in each of its bins', and of the link's in that


def lines(like: Tensor) -> Tensor:
    """[V] in radians an epoch."""
    return 2 * math.pi * torch.linspace(-FASTEST, FASTEST, LINES, dtype=like.dtype, device=like.device)


def later(bank: Tensor, epochs: Tensor) -> Tensor:
    """The `bank` [B,2,V,M,F] so many `epochs` [B,1,1] on."""
    step = Planes.phasor(lines(bank)[:, None] * epochs) * MEMORY**epochs
    return (Planes.unpacked(bank) * step[..., None]).packed()


class Moments(NamedTuple):
    """Of a Doppler spectrum, in radians an epoch."""

    centre: Tensor
    width: Tensor


class Spectra(NamedTuple):
    own: Moments  # [B,M,D]
    of_delay: Moments  # [B,1,D]
    of_link: Moments  # [B,1,1]
    peak: Tensor  # [B,M,D] the strongest line's power, about
    floor: Tensor  # and the weakest's


def _moments(weights: Tensor) -> Moments:
    """[B,V,...]."""
    powers = torch.stack([lines(weights) ** order for order in range(3)])
    total, first, second = (powers @ weights.flatten(2)).unflatten(2, weights.shape[2:]).unbind(1)
    centre = first / total
    return Moments(centre, ((second / total - centre.square()).relu() + 1e-3).sqrt())


def heard(
    bank: Tensor, pattern: Pattern, turn: Planes, forecast: Planes, miss: Planes, noise: Tensor, cut: bool
) -> tuple[Tensor, Spectra]:
    """The `bank` with one more sounding, in which the `forecast` stands in for the tones that had no pilot.

    The `noise` [B,M,D] of a bin includes what it sees of its neighbours' errors.
    """
    layout, boost = pattern.layout, pattern.layout.width / pattern.count
    filled = forecast * layout.inside + miss * boost
    if cut:
        filled, turn, noise = filled.each(Tensor.detach), turn.each(Tensor.detach), noise.detach()
    summed = Planes.unpacked(bank) * turn[:, None] + filled[:, None] * (1 - MEMORY)
    return summed.packed(), _spectra(summed, layout, noise * boost * (1 - MEMORY) / (1 + MEMORY))


def _spectra(bank: Planes, layout: Layout, noise: Tensor) -> Spectra:
    """From the `bank` [B,V,M,F]. Only what stands out of the `noise` of a line, and of its skirts, counts."""
    lined = layout.to_delays(bank).power() / (noise * layout.width / layout.tones)[:, None]
    floor, peak = lined.amin(1), lined.amax(1)
    # Every bin that stands out has about the same say.
    shape = ((lined - (STANDS_OUT + SKIRT * peak)[:, None]).relu() / (peak + 1.4)[:, None]).square()
    shape = shape * peak.log1p()[:, None]
    nearby = shape + 0.4 * (shape.roll(1, -1) + shape.roll(-1, -1))
    of_link = nearby.sum((2, 3), keepdim=True) + (-8 * lines(noise).square()).exp()[:, None, None] / 10
    of_delay = nearby.sum(2, keepdim=True) + POOLED * of_link / of_link.sum(1, keepdim=True)
    return Spectra(_moments(nearby + POOLED * of_delay), _moments(of_delay), _moments(of_link), peak, floor)
