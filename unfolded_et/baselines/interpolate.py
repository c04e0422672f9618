"""Each antenna's or beam's last pilots, linearly interpolated along the band.

Its variance takes the channel's correlation as exp(-ageing · epochs²) / (1 + curvature · tones²),
and reads both constants from the differences between pilots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.baselines.beam_table import filed, on_antennas
from unfolded_et.baselines.on_grid import (
    LEAST_SNR,
    BeamReadings,
    GridBelief,
    GridTracker,
    Readings,
    grid_fields,
    tone_numbers,
)
from unfolded_et.sensing.tensors import pick, positive, power
from unfolded_et.settings import require_within
from unfolded_et.tracking.belief import Belief
from unfolded_et.tracking.parts import stored
from unfolded_et.tracking.pilots import Pilots
from unfolded_et.tracking.state import TwinState

# Until pilots show them.
FIRST_AGEING, FIRST_CURVATURE, FIRST_SNR = 0.01, 0.05, 10.0
LEAST_CORRELATION = 0.02  # below it, pilots no longer tell how fast it falls


@dataclass(frozen=True)
class InterpolateSettings:
    averaging_rate: float = 0.15  # of the statistics behind the variance

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "averaging_rate", strict=True)


@stored("last-values")
class LastValues(NamedTuple):
    """[B,A,K] each, with the tones in rising order."""

    value: Tensor
    noise: Tensor  # 0 where nothing was heard
    age: Tensor


@stored("interpolate")
@dataclass(frozen=True, eq=False)
class InterpolateBelief(GridBelief):
    last: LastValues
    # [B,3] running sums over pairs of pilots: their count, their squared distance and the correlation that they lack.
    over_time: Tensor
    over_band: Tensor

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        value, noise, age = self.last
        last: Any = LastValues(value * amplitude.unsqueeze(-1), noise * square.unsqueeze(-1), age)
        return super()._scaled_fields(amplitude, square) | {"last": last}


@stored("interpolate-beams")
@dataclass(frozen=True, eq=False)
class BeamInterpolateBelief(InterpolateBelief):
    table: Tensor  # [B,S,A] the unit beam that each row of `last` was heard through; zero for an unused row


class Interpolate(GridTracker):
    kind = "interpolate"
    settings: InterpolateSettings

    def absorb(self, state: TwinState, readings: Readings) -> InterpolateBelief:
        (new, old, table), tones = _side_by_side(state, readings), _rising_tones(state)[0]
        now, no_pairs = state.belief, new.noise.new_zeros(len(new.noise), 3)
        over_time, over_band = (now.over_time, now.over_band) if isinstance(now, InterpolateBelief) else [no_pairs] * 2
        fresh, old = new.noise > 0, old._replace(age=old.age + 1)
        last = LastValues(*(torch.where(fresh, a, b) for a, b in zip(new, old, strict=True)))
        level, below = _level(last), _neighbours(fresh)[0].roll(1, -1)
        has_neighbour = fresh & (below < torch.arange(len(tones), device=tones.device))
        neighbour = LastValues(*(part.gather(-1, below) for part in new))

        def added(sums: Tensor, other: LastValues, distance: Tensor, paired: Tensor) -> Tensor:
            lack = (power(new.value - other.value) - new.noise - other.noise) / (2 * level)
            terms = torch.stack([torch.ones_like(lack), distance.square().expand_as(lack), lack], -1)
            terms = torch.where(paired.unsqueeze(-1), terms, 0).sum((1, 2))
            return pick(terms[:, 0] > 0, (1 - self.settings.averaging_rate) * sums + terms, sums)

        over_time = added(over_time, old, old.age, fresh & (old.noise > 0))
        over_band = added(over_band, neighbour, tones - tones[below], has_neighbour)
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
        (new, old, _), tones = _side_by_side(state, readings), _rising_tones(state)[0]
        fresh = new.noise > 0
        below, above = (side.roll(shift, -1) for side, shift in zip(_neighbours(fresh), (1, -1), strict=True))
        inner = fresh & (tones[below] < tones) & (tones < tones[above])
        share = torch.where(inner, (tones - tones[below]) / (tones[above] - tones[below]), 0)
        line = (1 - share) * new.value.gather(-1, below) + share * new.value.gather(-1, above)
        along_band = _mean(power(new.value - line) / (1 + share.square() + (1 - share).square()), inner, torch.inf)
        over_time = _mean(power(new.value - old.value) / 2, fresh & (old.noise > 0), torch.inf)
        bound, received = along_band.minimum(over_time), _mean(power(new.value), fresh, 1.0)
        level = torch.where(bound.isfinite(), bound.minimum(received), received / (1 + FIRST_SNR))
        return level / readings.usual_noise, torch.ones_like(level)


def _belief(
    state: TwinState, last: LastValues, over_time: Tensor, over_band: Tensor, table: Tensor | None
) -> InterpolateBelief:
    tones, place = _rising_tones(state)
    heard, level = last.noise > 0, _level(last)
    below, above = _neighbours(heard)
    low, high = (LastValues(*(part.gather(-1, side) for part in last)) for side in (below, above))
    gap = tones[above] - tones[below]
    upper = torch.where(gap > 0, (tones - tones[below]) / gap.clamp_min(1), 0)
    lower = 1 - upper
    ageing = _rate(over_time, lambda kept: -kept.log(), FIRST_AGEING)
    curvature = _rate(over_band, lambda kept: 1 / kept - 1, FIRST_CURVATURE)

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


def _rate(sums: Tensor, from_correlation: Callable[[Tensor], Tensor], first: float) -> Tensor:
    """[B,1,1] a constant of the correlation, from running sums over pairs of pilots."""
    count, squared_distance, lack = sums[:, None, None].unbind(-1)
    kept = (1 - lack / positive(count)).clamp(LEAST_CORRELATION, 1)
    return torch.where(count > 0, from_correlation(kept) * count / positive(squared_distance), first)


def _rising_tones(state: TwinState) -> tuple[Tensor, Tensor]:
    """The tone numbers [K] from the lowest, and each column's place among them."""
    tones = torch.tensor(tone_numbers(state), device=state.unit.device)
    return (tones.sort().values - tones.min()).to(state.unit.dtype), tones.argsort().argsort()


def _side_by_side(state: TwinState, readings: Readings) -> tuple[LastValues, LastValues, Tensor | None]:
    """This epoch's values and the earlier ones on the same rows, and those rows' beams unless they are the antennas."""
    assert state.grid is not None
    now, (antennas, subcarriers) = state.belief, state.grid
    nothing = readings.value.new_zeros(len(readings.value), antennas, subcarriers)
    old = now.last if isinstance(now, InterpolateBelief) else LastValues(nothing, nothing.real, nothing.real)
    if not isinstance(readings, BeamReadings) and not isinstance(now, BeamInterpolateBelief):
        return _on_rows(state, readings, antennas), old, None
    beams, heard = readings.as_beams(antennas).beams, old.noise > 0
    table = getattr(now, "table", heard.any(-1).diag_embed().to(beams))
    room = (0, 0, 0, max(beams.shape[1] - table.shape[1], 0))
    age = pad(old.age.masked_fill(~heard, torch.inf), room, value=torch.inf).amin(-1)
    table, rows, taken = filed(pad(table, room), age, beams)
    index = rows.gather(-1, readings.index // subcarriers) * subcarriers + readings.index % subcarriers
    old = LastValues(*(pad(part, room) * ~taken.unsqueeze(-1) for part in old))
    return _on_rows(state, Readings(index, readings.value, readings.noise), table.shape[1]), old, table


def _on_rows(state: TwinState, readings: Readings, rows: int) -> LastValues:
    """One epoch's readings in their places, repeated ones averaged."""
    tones, place = _rising_tones(state)
    index = readings.index - readings.index % len(tones) + place[readings.index % len(tones)]

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), rows * len(tones)).scatter_add(-1, index, values)

    count = summed(readings.noise.sign()).clamp_min(1)
    parts = summed(readings.value) / count, summed(readings.noise) / count.square(), 0 * count
    return LastValues(*(part.unflatten(-1, (-1, len(tones))) for part in parts))


def _neighbours(heard: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest `heard` place [B,A,K] at or below each, and at or above it. Past the outermost, both are that one."""
    count = heard.shape[-1]
    places = torch.arange(count, device=heard.device)
    below = torch.where(heard, places, -1).cummax(-1).values
    above = torch.where(heard, places, count).flip(-1).cummin(-1).values.flip(-1)
    below, above = torch.where(below < 0, above, below), torch.where(above == count, below, above)
    return below.clamp(0, count - 1), above.clamp(0, count - 1)


def _level(last: LastValues) -> Tensor:
    """[B,1,1] the channel's mean power."""
    heard = last.noise > 0
    noise = _mean(last.noise, heard, 1.0)
    return (_mean(power(last.value), heard, 1.0) - noise).maximum(LEAST_SNR * noise)[:, None, None]


def _mean(values: Tensor, counted: Tensor, empty: float) -> Tensor:
    count = counted.sum((1, 2))
    return torch.where(count > 0, torch.where(counted, values, 0).sum((1, 2)) / count.clamp_min(1), empty)
