"""Each bin's power, Doppler shift and spread, learned from its own estimates and from those of its like."""

import math

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import BinValues
from unfolded_et.engines.unrolled.doppler import Spectra
from unfolded_et.engines.unrolled.dynamics import FIRST_SPREAD, spread_of
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.planes import Planes

SPREADS = (-5.0, 2.5)  # the range of the log spread


def beside(values: Tensor) -> Tensor:
    """The mean of the two delays next to each."""
    return (values.roll(1, -1) + values.roll(-1, -1)) / 2


def by_delay(values: Tensor) -> Tensor:
    """The sum [B,1,D] over the modes, and a little over the delays beside."""
    total = values.sum(1, keepdim=True)
    return total + beside(total)


def by_link(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def learned(
    memory: Memory,
    layout: Layout,
    v: BinValues,
    spectra: Spectra,
    too_slow: Tensor,
    both: Tensor,
    young: Tensor,
    c: Constants,
) -> Memory:
    """One step on the likelihood: a state's estimate should have the power that the pilots have explained.

    `heard_share` is that of the padded tones, which is all of a bin's power that an estimate can have.
    """
    noise, excess = memory.sounding_noise, 2 * both * too_slow
    heard_share = c.reach * (memory.known * layout.inside).sum(-1, keepdim=True).clamp_min(1) / layout.tones
    mean, level = Planes.unpacked(memory.mean), memory.level + 1e-6 * noise
    value, speed = mean[:, 0], mean[:, 1]
    unexplained = (memory.covariance.diagonal(0, 1, 2).movedim(-1, 1) / level[:, None]).clamp(0, 1 - 1e-4)
    explained = (1 - unexplained).unbind(1)
    scale = (level * heard_share).reciprocal()
    size, turning = value.power() * scale, (value.conj() * speed).im * scale

    rate = (v.level_rate + (c.level_rate + young**4).log()).sigmoid()
    growth = (1 + rate * ((size + c.level_floor) / (explained[0] + c.level_floor) - 1)) * (v.level / 8).exp()
    pooling = (v.level_pooling + c.level_pooling.log()).sigmoid()
    # Pooling in the logarithm would starve a lone path, and in the power it would smear it.
    root = (level * growth).sqrt()
    following = torch.lerp(root, beside(root), pooling).square()
    # What was never learned of a bin changes with its level.
    ratio = (1 + (following / level - 1)[:, None] * unexplained).sqrt()

    hurry = 1 + c.hurry * young
    own = c.spread_own * excess / (both + 1) * (v.spread_rate / 2).exp()
    shared = c.spread_delay * by_delay(excess) / (by_delay(both) + 3) + c.spread_link * by_link(excess) / (by_link(both) + 3)  # fmt: skip
    own_turn = c.shift_own * turning / (size + 1) * (v.shift_rate / 2).exp()
    shared_turn = c.shift_delay * by_delay(turning) / (by_delay(size) + 3)
    widening, quickening = hurry * (own + shared) + v.spread / 16, hurry * (own_turn + shared_turn) + v.shift / 16

    def pulled(values: Tensor, correction: Tensor) -> Tensor:
        """Weak bins take after the strong ones of their delay, and those after the link's."""
        weight = explained[1] * (memory.level / noise).log1p() + 1e-4
        of_link = by_link(weight * values) / by_link(weight)
        of_delay = (by_delay(weight * values) + of_link) / (by_delay(weight) + 1)
        return torch.lerp(values, of_delay, (correction + (c.pull / (explained[1] + 0.1)).log()).sigmoid())

    # The periodogram is coarse, so it has a say only where the spread is wide, or the filter far off.
    shift, spread = memory.shift + quickening * spread_of(memory), memory.spread + widening
    clear = spectra.peak / (spectra.peak + 3 * spectra.floor + 5)

    def towards(values: Tensor, target: Tensor, odds: Tensor, correction: Tensor) -> Tensor:
        return torch.lerp(values, target, (correction + (odds + 1e-4).log()).sigmoid())

    for found, odds, correction in (
        (spectra.of_delay, c.to_delay, v.to_delay),
        (spectra.own, c.to_own * clear, v.to_own),
    ):
        off = (found.centre - shift).square() + spread_of(memory).square()
        shift = towards(shift, found.centre, hurry * odds * off / (off + 0.01), correction)
    wide = (
        torch.lerp(spectra.of_delay.width.expand_as(clear), spectra.own.width, clear).square() - 0.012
    ).relu() * c.width
    spread = towards(
        spread, (wide + 1e-3).log() / 2 - math.log(FIRST_SPREAD), hurry * c.to_width * wide / (wide + 0.02), v.to_width
    )

    # The trajectory stays as it was estimated, in spite of its new coordinates.
    speed = (speed - Planes(-value.im, value.re) * (c.carry_over * quickening)) * (-c.carry_over * widening).exp()
    fade = ratio[:, 0].clamp_max(1) * (v.fade + 6).sigmoid()
    return memory._replace(
        mean=(Planes.cat([mean[:, :1], speed[:, None], mean[:, 2:]], 1) * fade[:, None]).packed(),
        covariance=memory.covariance * ratio[:, None] * ratio[:, :, None],
        level=following.clamp_max(1e13),
        shift=pulled(shift, v.shift_pull).clamp(-3, 3),
        spread=pulled(spread, v.spread_pull).clamp(*SPREADS),
    )
