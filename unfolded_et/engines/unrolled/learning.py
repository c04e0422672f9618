"""Each bin's power, Doppler shift and spread, learned from its own estimates and from those of its like."""

import math

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import BinValues
from unfolded_et.engines.unrolled.doppler import Spectra
from unfolded_et.engines.unrolled.dynamics import FIRST_SPREAD, spread_of
from unfolded_et.engines.unrolled.forecast import Forecast, Innovation
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.planes import Planes

SPREADS = (-5.0, 2.5)  # the range of the log spread
LINE_WIDTH = 0.11  # radians an epoch; a steady path seems so wide in the periodogram
HIGHEST_LEVEL = 1e13
# Not learned: they pay off only over hundreds of epochs, and training looks back a few.
USUAL_MOTION, STRAIN_RATE = 0.8, 0.12  # the derivatives' power over the bin's, and the widening beyond it


def beside(values: Tensor) -> Tensor:
    """The mean of the two delays next to each."""
    return (values.roll(1, -1) + values.roll(-1, -1)) / 2


def by_delay(values: Tensor) -> Tensor:
    """The sum [B,1,D] over the modes, and a little over the delays beside."""
    total = values.sum(1, keepdim=True)
    return total + beside(total)


def by_link(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def _towards(values: Tensor, target: Tensor, odds: Tensor, correction: Tensor) -> Tensor:
    return torch.lerp(values, target, (correction + (odds + 1e-6).log()).sigmoid())


def _level(level: Tensor, size: Tensor, explained: Tensor, forecast: Forecast, v: BinValues, c: Constants) -> Tensor:
    """A step on the likelihood: an estimate's `size` should be the share of the level that has been explained."""
    cover = forecast.sensing.cover
    rate = cover * (v.level_rate + (c.level_rate + forecast.mode_young**4).log()).sigmoid()
    growth = (1 + rate * ((size + c.level_floor) / (explained + c.level_floor) - 1)) * (cover * v.level / 8).exp()
    # Pooling in the logarithm would starve a lone path, and in the power it would smear it.
    root = (level * growth).sqrt()
    return _towards(root, beside(root), cover * c.level_pooling, v.level_pooling).square()


def _widening(forecast: Forecast, news: Innovation, v: BinValues, c: Constants) -> Tensor:
    """The step in the log spread. A filter that is too slow misses by more than it expects, and the same way twice."""
    signal = forecast.signal[..., : forecast.pattern.layout.delays]
    say = (1 - news.noise / news.expected) * signal / (signal + 2 * news.expected)
    say = say * (1 - forecast.mode_unheard) * forecast.plausible(c)
    miss = 2 * (news.raw / (news.raw + news.expected) - c.expected_miss) + c.whiteness * news.before.dot(news.surprise)
    # Once a forecast has faded altogether, a wider spread explains no more.
    faded = (forecast.missed - forecast.spilled)[..., : signal.shape[-1]] / (signal + 1e-3 * news.noise)
    miss = miss - miss.relu() * faded.clamp(0, 1).square()
    own = c.spread_own * say * miss / (say + 1) * (v.spread_rate / 2).exp()
    of_delay = c.spread_delay * by_delay(say * miss) / (by_delay(say) + 3)
    return own + of_delay + c.spread_link * by_link(say * miss) / (by_link(say) + 3)


def _by_periodogram(
    shift: Tensor, spread: Tensor, before: Tensor, spectra: Spectra, hurry: Tensor, v: BinValues, c: Constants
) -> tuple[Tensor, Tensor]:
    """It is coarse, so it has a say only where the spread was wide `before`, or the filter is far off."""
    sources = (spectra.of_delay, c.to_delay, v.to_delay), (spectra.own, c.to_own, v.to_own)
    for found, odds, correction in sources:
        off = (found.centre - shift).square() + before.square()
        shift = _towards(shift, found.centre, hurry * odds * off / (off + 0.01), correction)
    wide = c.width * (spectra.own.width.square() - LINE_WIDTH**2).relu()
    target = (wide + 1e-3).log() / 2 - math.log(FIRST_SPREAD)
    return shift, _towards(
        spread, target, hurry * c.to_width * (wide + before.square()) / (wide + before.square() + 0.005), v.to_width
    )


def learned(
    memory: Memory, forecast: Forecast, news: Innovation, spectra: Spectra, v: BinValues, c: Constants
) -> Memory:
    """The corrected `memory` with the values for its next forecast."""
    layout, cover, hurry = forecast.pattern.layout, forecast.sensing.cover, 1 + c.hurry * forecast.mode_young
    mean, level = Planes.unpacked(memory.mean), memory.level + 1e-6 * news.noise
    value, speed = mean[:, 0], mean[:, 1]
    unexplained = (memory.covariance.diagonal(0, 1, 2).movedim(-1, 1) / level[:, None]).clamp(0.0, 1 - 1e-4)
    # An estimate holds a bin's power only on the tones that have been heard, and a little beyond.
    fullest = level * c.reach * (memory.known * layout.inside).sum(-1, keepdim=True).clamp_min(1) / layout.tones
    size, turning = value.power() / fullest, (value.conj() * speed).im / fullest

    following = _level(level, size, 1 - unexplained[:, 0], forecast, v, c)
    widening = hurry * _widening(forecast, news, v, c) + cover * v.spread / 16
    # Misses alone let the spread dwindle and the derivatives grow in its stead, undamped where no pilot lies.
    strain = mean[:, 1:].power().mean(1) / (fullest * USUAL_MOTION * (size + 1))
    widening = widening + cover * STRAIN_RATE * strain.square().log1p()
    # Whoever sweeps the modes in turn expects a channel that lasts for the sweep.
    widening = widening + (memory.heard < 2) * c.patience * (cover.mean(1, keepdim=True) + 1e-3).log()
    own_turn = c.shift_own * turning / (size + 1) * (v.shift_rate / 2).exp()
    quickening = hurry * (own_turn + c.shift_delay * by_delay(turning) / (by_delay(size) + 3)) + v.shift / 16
    quickening = cover * quickening
    before = spread_of(memory)
    shift, spread = memory.shift + quickening * before, memory.spread + widening
    # A mode that is heard only now and then has images all over its periodogram.
    steady = cover * ((1 + forecast.age) / (1 + forecast.mode_age)) ** 4
    shift, spread = _by_periodogram(shift, spread, before, spectra, steady * hurry, v, c)

    def pulled(values: Tensor, correction: Tensor) -> Tensor:
        """Weak bins take after the strong ones of their delay, and those after the link's."""
        weight = (1 - unexplained[:, 1]) * (memory.level / news.noise).log1p() + 1e-4
        of_delay = (by_delay(weight * values) + by_link(weight * values) / by_link(weight)) / (by_delay(weight) + 1)
        return _towards(values, of_delay, c.pull / (1.1 - unexplained[:, 1]), correction)

    # The trajectory stays as it was estimated, in spite of its new coordinates. What was never learned of a bin
    # changes with its level.
    speed = (speed - Planes(-value.im, value.re) * (c.carry_over * quickening)) * (-c.carry_over * widening).exp()
    ratio = (1 + (following / level - 1)[:, None] * unexplained).sqrt()
    fade = ratio[:, 0].clamp_max(1) * (1 - cover * (-v.fade - 6).sigmoid())
    return memory._replace(
        mean=(Planes.cat([mean[:, :1], speed[:, None], mean[:, 2:]], 1) * fade[:, None]).packed(),
        covariance=memory.covariance * ratio[:, None] * ratio[:, :, None],
        level=following.clamp_max(HIGHEST_LEVEL),
        shift=pulled(shift, v.shift_pull).clamp(-3, 3),
        spread=pulled(spread, v.spread_pull).clamp(*SPREADS),
    )
