"""Each antenna's or beam's last pilots, linearly interpolated along the band.

Its variance takes the channel's correlation as exp(-ageing · epochs²) / (1 + curvature · tones²),
and reads both constants from the differences between pilots.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_et.baselines.beam_table import on_antennas
from unfolded_et.baselines.last_values import (
    LastValues,
    ageing_rate,
    fitted_rate,
    mean_power,
    mean_where,
    neighbours,
    side_by_side,
    with_pairs,
)
from unfolded_et.baselines.on_grid import GridBelief, GridTracker, Readings, grid_fields, rising_tones
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require_within
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import TwinState

# Until pilots show them.
FIRST_CURVATURE, FIRST_SNR = 0.05, 10.0


@dataclass(frozen=True)
class InterpolateSettings:
    averaging_rate: float = 0.15  # of the statistics behind the variance
    synchronise: bool = True  # follow the radio's phase and timing

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "averaging_rate", strict=True)


@stored("interpolate")
@dataclass(frozen=True, eq=False)
class InterpolateBelief(GridBelief):
    last: LastValues
    # [B,3] each, from `with_pairs`
    over_time: Tensor
    over_band: Tensor

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        last: Any = self.last.rescaled(amplitude, square)
        return super()._scaled_fields(amplitude, square) | {"last": last}


@stored("interpolate-beams")
@dataclass(frozen=True, eq=False)
class BeamInterpolateBelief(InterpolateBelief):
    table: Tensor  # [B,S,A] the unit beam that each row of `last` was heard through; zero for an unused row


class Interpolate(GridTracker):
    kind = "interpolate"
    settings: InterpolateSettings

    def __init__(self, settings: InterpolateSettings) -> None:
        super().__init__(settings)
        self.follows = Follows(settings.synchronise, settings.synchronise)

    def absorb(self, state: TwinState, readings: Readings) -> InterpolateBelief:
        (new, old, table), tones = side_by_side(state, readings), rising_tones(state)[0]
        now, no_pairs = state.belief, new.noise.new_zeros(len(new.noise), 3)
        over_time, over_band = (now.over_time, now.over_band) if isinstance(now, InterpolateBelief) else [no_pairs] * 2
        fresh = new.noise > 0
        last = new.where(fresh, old)
        level, below = mean_power(last), neighbours(fresh)[0].roll(1, -1)
        has_neighbour = fresh & (below < torch.arange(len(tones), device=tones.device))

        rate = self.settings.averaging_rate
        over_time = with_pairs(over_time, new, old, old.age, fresh & (old.noise > 0), level, rate)
        over_band = with_pairs(over_band, new, new.at(below), tones - tones[below], has_neighbour, level, rate)
        return _belief(state, last, over_time, over_band, table)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        now = state.belief
        if not isinstance(now, InterpolateBelief):
            return super().extrapolate(state, epochs)
        later = now.last._replace(age=now.last.age + epochs)
        return _belief(state, later, now.over_time, now.over_band, getattr(now, "table", None))

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """A pilot's distance from the line between its neighbours, and from its last value, both bound the noise."""
        readings = Readings.of(fitting)
        (new, old, _), tones = side_by_side(state, readings), rising_tones(state)[0]
        fresh = new.noise > 0
        below, above = (side.roll(shift, -1) for side, shift in zip(neighbours(fresh), (1, -1), strict=True))
        inner = fresh & (tones[below] < tones) & (tones < tones[above])
        share = torch.where(inner, (tones - tones[below]) / (tones[above] - tones[below]), 0)
        line = (1 - share) * new.value.gather(-1, below) + share * new.value.gather(-1, above)
        along_band = mean_where(power(new.value - line) / (1 + share.square() + (1 - share).square()), inner, torch.inf)
        over_time = mean_where(power(new.value - old.value) / 2, fresh & (old.noise > 0), torch.inf)
        bound, received = along_band.minimum(over_time), mean_where(power(new.value), fresh, 1.0)
        level = torch.where(bound.isfinite(), bound.minimum(received), received / (1 + FIRST_SNR))
        return level / readings.usual_noise, torch.ones_like(level)


def _belief(
    state: TwinState, last: LastValues, over_time: Tensor, over_band: Tensor, table: Tensor | None
) -> InterpolateBelief:
    tones, place = rising_tones(state)
    heard, level = last.noise > 0, mean_power(last)
    below, above = neighbours(heard)
    low, high = last.at(below), last.at(above)
    gap = tones[above] - tones[below]
    upper = torch.where(gap > 0, (tones - tones[below]) / gap.clamp_min(1), 0)
    lower = 1 - upper
    ageing = ageing_rate(over_time)
    curvature = fitted_rate(over_band, lambda kept: 1 / kept - 1, FIRST_CURVATURE)

    def lack(epochs: Tensor, distance: Tensor) -> Tensor:
        """One minus the correlation."""
        return -torch.expm1(-ageing * epochs.square() - torch.log1p(curvature * distance.square()))

    missed = lower * lack(low.age, tones - tones[below]) + upper * lack(high.age, tones[above] - tones)
    missed = (missed - lower * upper * lack(low.age - high.age, gap)).clamp_min(0)
    variance = 2 * level * missed + lower.square() * low.noise + upper.square() * high.noise
    variance = torch.where(heard.any(-1, keepdim=True), variance, level)
    channel = lower * low.value + upper * high.value
    if table is not None:
        channel, variance = on_antennas(table, channel, variance, level)
    fields = grid_fields(channel[..., place], variance[..., place], heard.flatten(1).any(-1), state.belief)
    parts = *fields, last, over_time, over_band
    return InterpolateBelief(*parts) if table is None else BeamInterpolateBelief(*parts, table)
