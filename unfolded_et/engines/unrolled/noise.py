"""The noise in each mode, from the delays that the forecast's error leaves empty."""

import math
from typing import NamedTuple

from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.sensing import FAINT
from unfolded_et.sensing.planes import Planes

SPUR = 25.0  # a tone whose miss has so many times the usual power is cut back
# A mean of exponential draws, weighted by 1 / (1 + (draw / 3)²), is so much of the plain one.
TRIMMED = 0.8
LOG_MEAN = 1.78  # and their geometric mean is so many times less
MOST_MISTAKEN = 2.5  # the log of how far a noise_var is doubted on new tones, where paths may fill every delay
RANGE = (-14.0, 20.0)  # of the log noise, in working units


class Noise(NamedTuple):
    now: Tensor  # [B,M,1] the power in this sounding
    usual: Tensor  # [B,M,1] the log of what the next is expected to have


def without_spurs(forecast: Forecast, miss: Planes) -> Planes:
    """The innovation [B,M,F], with little left on tones that stand far out of the rest."""
    size = (miss.power() / (forecast.noise + forecast.missed.mean(-1, keepdim=True))).sum(1, keepdim=True)
    size = size / (forecast.sensing.coverage.sum(1, keepdim=True) + FAINT)
    usual = forecast.pattern.mean((size + 0.3).log()).exp()
    return miss * (1 + (size / (SPUR * usual)) ** 4).rsqrt()


def _periodogram(forecast: Forecast, z: Planes) -> Tensor:
    """[B,M,F]. A taper keeps strong paths from leaking into the empty delays. A mode not heard has the usual noise."""
    pattern = forecast.pattern
    taper = (math.pi * pattern.mask.cumsum(-1) / (pattern.count + 1)).sin().square() * pattern.mask
    heard = pattern.layout.to_every_delay(z * taper).power() / (taper.square().mean(-1, keepdim=True) + 1e-9)
    return (heard + FAINT * forecast.noise) / (forecast.sensing.coverage + FAINT)


def at_most(forecast: Forecast, z: Planes) -> Tensor:
    """[B,M,1]: the noise that the pilots z [B,M,F] allow by themselves, or the usual if that is more."""
    spectrum = _periodogram(forecast, z)
    return (LOG_MEAN * spectrum.log().mean(-1, keepdim=True).exp()).maximum(forecast.noise)


def estimated(
    memory: Memory, forecast: Forecast, miss: Planes, controller: Controller, c: Constants, is_map: bool = False
) -> Noise:
    """From the innovation [B,M,F] at the radio's gain. A map's variance is a mere guess, unlike a `noise_var`."""
    phi, usual = forecast.sensing, forecast.noise
    # What spills into all delays alike cannot be told from noise.
    floor = (forecast.spilled + usual).reciprocal().mean(-1, keepdim=True).reciprocal()
    spectrum = _periodogram(forecast, miss) / floor
    # Each alias of a delay holds the same values, and has the same say.
    empty = (usual / (usual + forecast.missed)).square() + 0.01

    def mean(values: Tensor, weight: Tensor) -> Tensor:
        return (values * weight).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)

    first = found = LOG_MEAN * mean(spectrum.log(), empty).exp()
    for _ in range(2):
        weight = empty / (1 + (spectrum / (3 * found)).square())
        found = mean(spectrum, weight) / TRIMMED
    change, freedom = found.log(), forecast.pattern.count * phi.coverage * weight.mean(-1, keepdim=True) / 2
    common, unheard = phi.mean(change), phi.mean(forecast.mode_unheard)
    own, told = (change - common) * phi.cover, (memory.told > 0).to(change)
    excess, level = log(spectrum.mean(-1, keepdim=True) / found), memory.noise.mean(1, keepdim=True)
    by_mode = own / 2, log(freedom), (first / found).log(), excess, (memory.noise - level) / 2
    misinformed = told * (level - (memory.told + 1e-9).log()) / 2
    of_link = common / 2, phi.mean(own.square()).log1p(), phi.mean(excess), told, misinformed
    values = controller.noise(*(each.mT for each in by_mode), *of_link, forecast.clues)
    trust_common, trust_own, bias, rate = (each.mT for each in values.split(1, 1))

    def believed(step: Tensor, samples: Tensor, trust: Tensor) -> Tensor:
        """A heavy-tailed prior: large steps are taken whole. On new tones they may be paths, if they go up."""
        doubt = 0.02 + 0.5 * forecast.young**4 + 0.1 * step.square()
        odds = doubt * samples * trust.exp() * (1 - unheard * (0.8 + 0.19 * told) * (4 * step).sigmoid())
        return step * odds / (1 + odds)

    step = believed(common, freedom.sum(1, keepdim=True), trust_common)
    if not is_map:
        step = step - told * unheard * (step - MOST_MISTAKEN).relu()
    step = step + believed(own, freedom, trust_own)
    rate = (rate + (c.noise_rate + 4 * forecast.young**4).log()).sigmoid()
    # One burst must not set the level for the soundings after it.
    lasting = step / (1 + step.relu() * (1 - forecast.young**2) / 2)
    now = (usual * (step + bias / 4).exp()).maximum(forecast.least_noise)
    return Noise(now, (usual.log() + rate * lasting).clamp(*RANGE))
