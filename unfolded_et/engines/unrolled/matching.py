"""Measure a sounding's phase, timing offset and gain against the forecast."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.planes import Planes, on_each

MOST_GAIN = 4.0  # in nepers, from one sounding to the next


class Measured(NamedTuple):
    """Values are [B,1,1], or [B,A,1] where each antenna has its own."""

    phase: Tensor  # at `pivot`
    timing: Tensor
    gain: Tensor
    pivot: Tensor  # the slope at which an error in the timing leaves the phase alone
    phase_variance: Tensor  # and the gain's
    timing_variance: Tensor
    misfit: Tensor  # what is left, over what was expected


def searched(pattern: Pattern, product: Planes, reach: Tensor) -> Tensor:
    """The best timing offset [B,1,1] on a grid, under a prior of variance `reach`.

    The `product` [B,G,F] is of the pilots and a matched filter, in G groups that have a phase each.
    """
    layout, steps = pattern.layout, 2 * pattern.layout.tones
    padded = product.each(Tensor.detach).each(partial(pad, pad=(0, layout.tones)))
    height = 2 * steps**0.5 * layout.to_every_delay(padded).power().sqrt().sum(1, keepdim=True)
    signed = (torch.arange(steps, device=reach.device) + layout.tones) % steps - layout.tones
    bins = signed * layout.width / steps
    score = height / (1 + height.amax(-1, keepdim=True) / 100) - 2.5 * (bins.square() / (4 * reach.detach())).log1p()
    score = score - 1e3 * (2 * bins.abs() > layout.width * pattern.resolved)
    return bins[score.argmax(-1, keepdim=True)]


def measured(
    pattern: Pattern, z: Planes, foreseen: Planes, weight: Tensor, found: Tensor, axes: tuple[int, ...] = (1, 2)
) -> Measured:
    """One Gauss-Newton step on the likelihood of the pilots z [B,M,F], from the timing that has been `found`.

    The `weight` [B,M,D] is one over each bin's expected miss. A phase and a gain are fitted across the `axes`.
    """
    layout = pattern.layout
    timed = z * Planes.phasor(found * layout.slope)
    heard, own, tilted = on_each(layout.to_delays, timed, foreseen, foreseen * layout.slope)

    def total(values: Tensor) -> Tensor:
        return (values * weight).sum(axes, keepdim=True)

    information = total(own.power()) + 1e-3
    pivot = total(own.dot(tilted)) / information
    tilted = tilted - own * pivot
    fit = (own.conj() * heard).each(total) * information.reciprocal()
    size, tilt = fit.power() + 1e-6, total(tilted.power()) + 1e-3
    pull = ((tilted.conj() * heard).each(total) * fit.conj()).im
    newton = -pull.sum(1, keepdim=True) / ((size * tilt).sum(1, keepdim=True) + 1)
    miss = heard - own * fit
    misfit = (total(own.power() * miss.power() * weight) / pattern.share + 1) / (information + 1)
    scale = (1 + misfit) / (4 * size.clamp_max(1))
    gain = (size.log() / 2).clamp(-MOST_GAIN, MOST_GAIN)
    phase = fit.angle() - found * pivot
    return Measured(phase, found + newton.clamp(-1, 1), gain, pivot, scale / information, scale / tilt, misfit)
