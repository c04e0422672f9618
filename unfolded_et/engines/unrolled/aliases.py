"""Whose path is it? The pilots cannot tell a delay from its aliases, nor from another port's at a cyclic shift.

But a power delay profile rises quickly and decays slowly, so what the link has elsewhere says what is likely here.
"""

from typing import NamedTuple

from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.forecast import Forecast, Innovation
from unfolded_et.engines.unrolled.learning import by_link
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.sensing import FAINT

RISE = 3.0  # times as fast as it decays


class Ownership(NamedTuple):
    """The chances [B,M,D] that what is heard at a bin is its own, against its rivals."""

    among_delays: Tensor
    among_ports: Tensor  # and modes
    of_other_ports: Tensor  # that it is another's at a cyclic shift, which unlike another mode's no solver can tell

    @property
    def chance(self) -> Tensor:
        return self.among_delays * self.among_ports


def _new(forecast: Forecast, news: Innovation) -> Tensor:
    """[B,M,D]: the variance of new paths in a port's own range, beyond the sidelobes of those in another's."""

    def beyond(expected: Tensor) -> Tensor:
        return (news.raw - 3 * expected).relu() * forecast.new_paths * forecast.pattern.window

    seeming = beyond(news.expected)
    if forecast.sensing.pilots.ports == 1:
        return seeming
    sidelobes = forecast.crosstalk.spilled(seeming, seeming)[0][..., : seeming.shape[-1]]
    return beyond(news.expected + 2 * forecast.pattern.crowded * sidelobes)


def _envelope(memory: Memory, forecast: Forecast, news: Innovation, c: Constants) -> Tensor:
    """[B,M,D]: a smooth profile with the link's mean delay and spread, and each mode's power."""
    pattern, position = forecast.pattern, forecast.pattern.position
    power = memory.level + _new(forecast, news) + 1e-3 * news.noise * pattern.window
    middle = by_link(power * position) / by_link(power)
    spread = (by_link(power * (position - middle).square()) / by_link(power) + pattern.count**-2).sqrt()
    away = (position - middle) / spread
    shape = (-c.tail * ((away.relu() + RISE * (-away - 1).relu()) / c.tail).log1p()).exp()
    return shape * (power.sum(-1, keepdim=True) / shape.sum(-1, keepdim=True))


def ownership(memory: Memory, forecast: Forecast, news: Innovation, c: Constants) -> Ownership:
    envelope, pattern = _envelope(memory, forecast, news, c), forecast.pattern
    kept, floor = slice(envelope.shape[-1]), 1e-5 * envelope.amax(-1, keepdim=True)
    blurred = pattern.blurred(envelope, envelope)[0][..., kept] + floor
    own = (forecast.sensing.coverage + FAINT) * blurred
    spilled = forecast.crosstalk.spilled(envelope, envelope)[0][..., kept]
    among_delays, among_ports = (envelope / (pattern.spacing * blurred)).clamp_max(1), own / (own + spilled)
    return Ownership(among_delays, among_ports, pattern.crowded * (1 - among_ports))
