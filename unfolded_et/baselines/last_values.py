"""What `interpolate` and `denoise` share: the last value of each antenna or beam on each tone, and how it ages."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.baselines.beam_table import filed
from unfolded_et.baselines.on_grid import LEAST_SNR, BeamReadings, Readings, rising_tones
from unfolded_et.sensing.tensors import pick, positive, power
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import TwinState

FIRST_AGEING = 0.01  # until pilots show it
LEAST_CORRELATION = 0.02  # below it, pilots no longer tell how fast it falls


@stored("last-values")
class LastValues(NamedTuple):
    """[B,A,K] each, with the tones in rising order."""

    value: Tensor
    noise: Tensor  # 0 where nothing was heard
    age: Tensor

    def rescaled(self, amplitude: Tensor, square: Tensor) -> "LastValues":
        """Times `amplitude` [B,1]."""
        return LastValues(self.value * amplitude.unsqueeze(-1), self.noise * square.unsqueeze(-1), self.age)

    def where(self, chosen: Tensor, other: "LastValues") -> "LastValues":
        """These on the `chosen` entries, and the `other` ones elsewhere."""
        return LastValues._make(torch.where(chosen, own, rest) for own, rest in zip(self, other, strict=True))

    def at(self, places: Tensor) -> "LastValues":
        """Those on the tones at `places` [B,A,K]."""
        return LastValues._make(part.gather(-1, places) for part in self)


def with_pairs(
    sums: Tensor, new: LastValues, other: LastValues, distance: Tensor, paired: Tensor, level: Tensor, rate: float
) -> Tensor:
    """Running `sums` [B,3] over pairs of values: their count, their squared distance and the correlation they lack."""
    lack = (power(new.value - other.value) - new.noise - other.noise) / (2 * level)
    terms = torch.stack([torch.ones_like(lack), distance.square().expand_as(lack), lack], -1)
    terms = torch.where(paired.unsqueeze(-1), terms, 0).sum((1, 2))
    return pick(terms[:, 0] > 0, (1 - rate) * sums + terms, sums)


def ageing_rate(over_time: Tensor) -> Tensor:
    """[B,1,1] the constant of a correlation exp(-ageing · epochs²), from `with_pairs` over time."""
    return fitted_rate(over_time, lambda kept: -kept.log(), FIRST_AGEING)


def fitted_rate(sums: Tensor, from_correlation: Callable[[Tensor], Tensor], first: float) -> Tensor:
    """[B,1,1] a constant of the correlation, from running sums over pairs of pilots."""
    count, squared_distance, lack = sums[:, None, None].unbind(-1)
    kept = (1 - lack / positive(count)).clamp(LEAST_CORRELATION, 1)
    return torch.where(count > 0, from_correlation(kept) * count / positive(squared_distance), first)


def side_by_side(state: TwinState, readings: Readings) -> tuple[LastValues, LastValues, Tensor | None]:
    """This epoch's values, the earlier ones as old as they now are, and their rows' beams unless they are the antennas.

    The earlier ones are the belief's `last`, and their beams its `table`, where it has those.
    """
    assert state.grid is not None
    now, (antennas, subcarriers) = state.belief, state.grid
    nothing = readings.value.new_zeros(len(readings.value), antennas, subcarriers)
    old = getattr(now, "last", LastValues(nothing, nothing.real, nothing.real))
    old, table = old._replace(age=old.age + state.gap[:, None, None]), getattr(now, "table", None)
    if not isinstance(readings, BeamReadings) and table is None:
        return _on_rows(state, readings, antennas), old, None
    beams, heard = readings.as_beams(antennas).beams, old.noise > 0
    table = heard.any(-1).diag_embed().to(beams) if table is None else table
    room = (0, 0, 0, max(beams.shape[1] - table.shape[1], 0))
    age = pad(old.age.masked_fill(~heard, torch.inf), room, value=torch.inf).amin(-1)
    table, rows, taken = filed(pad(table, room), age, beams)
    index = rows.gather(-1, readings.index // subcarriers) * subcarriers + readings.index % subcarriers
    old = LastValues(*(pad(part, room) * ~taken.unsqueeze(-1) for part in old))
    return _on_rows(state, Readings(index, readings.value, readings.noise), table.shape[1]), old, table


def _on_rows(state: TwinState, readings: Readings, rows: int) -> LastValues:
    """One epoch's readings in their places, repeated ones averaged."""
    tones, place = rising_tones(state)
    index = readings.index - readings.index % len(tones) + place[readings.index % len(tones)]

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), rows * len(tones)).scatter_add(-1, index, values)

    count = summed(readings.noise.sign()).clamp_min(1)
    parts = summed(readings.value) / count, summed(readings.noise) / count.square(), 0 * count
    return LastValues(*(part.unflatten(-1, (-1, len(tones))) for part in parts))


def neighbours(heard: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest `heard` place [B,A,K] at or below each, and at or above it. Past the outermost, both are that one."""
    count = heard.shape[-1]
    places = torch.arange(count, device=heard.device)
    below = torch.where(heard, places, -1).cummax(-1).values
    above = torch.where(heard, places, count).flip(-1).cummin(-1).values.flip(-1)
    below, above = torch.where(below < 0, above, below), torch.where(above == count, below, above)
    return below.clamp(0, count - 1), above.clamp(0, count - 1)


def mean_power(last: LastValues) -> Tensor:
    """[B,1,1] the channel's mean power."""
    heard = last.noise > 0
    noise = mean_where(last.noise, heard, 1.0)
    return (mean_where(power(last.value), heard, 1.0) - noise).maximum(LEAST_SNR * noise)[:, None, None]


def mean_where(values: Tensor, counted: Tensor, empty: float) -> Tensor:
    count = counted.sum((1, 2))
    return torch.where(count > 0, torch.where(counted, values, 0).sum((1, 2)) / count.clamp_min(1), empty)
