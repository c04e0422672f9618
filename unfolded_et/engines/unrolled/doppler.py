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
    """The `bank` with one more sounding, in which the `forecast` stands in for the tones that had no pilot."""
    layout, boost = pattern.layout, pattern.layout.width / pattern.count
    filled = forecast * layout.inside + miss * boost
    if cut:
        filled, turn, noise = filled.each(Tensor.detach), turn.each(Tensor.detach), noise.detach()
    summed = Planes.unpacked(bank) * turn[:, None] + filled[:, None] * (1 - MEMORY)
    return summed.packed(), _spectra(summed, layout, 0.1 * noise * boost)


def _spectra(bank: Planes, layout: Layout, noise: Tensor) -> Spectra:
    """From the `bank` [B,V,M,F]. Squaring the lines keeps their skirts and the noise from ruling the moments."""
    lined = layout.to_delays(bank).power() / noise[:, None]
    floor, peak = lined.amin(1), lined.amax(1)
    # Every bin that stands out has about the same say.
    shape = ((lined - floor[:, None]) / (peak + 2 * floor + 1)[:, None]).square() * peak.log1p()[:, None] + 1e-4
    nearby = shape + 0.25 * (shape.roll(1, -1) + shape.roll(-1, -1))
    of_delay = nearby.sum(2, keepdim=True)
    of_delay, of_link = (each - 0.9 * each.amin(1, keepdim=True) for each in (of_delay, of_delay.sum(3, keepdim=True)))
    return Spectra(_moments(nearby), _moments(of_delay), _moments(of_link), peak, floor)
