"""Each packet alone, kept to the delays that stand out of the noise. It solves on the CPU.

What a packet did not sound keeps its last denoised value, whose variance grows as in `interpolate`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.baselines.beam_table import on_antennas
from unfolded_et.baselines.delay_filter import DelayFilter, DelayFilterSettings, noise_scale
from unfolded_et.baselines.last_values import (
    LastValues,
    ageing_rate,
    mean_where,
    neighbours,
    side_by_side,
    with_pairs,
)
from unfolded_et.baselines.on_grid import GridBelief, GridTracker, Readings, grid_fields, rising_tones, tone_numbers
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import pick, positive, power
from unfolded_et.settings import require_within
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import TwinState


@dataclass(frozen=True)
class DenoiseSettings(DelayFilterSettings):
    averaging_rate: float = 0.15  # of the statistics behind a kept value's variance

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within(self, 0, 1, "averaging_rate", strict=True)


@stored("denoise")
@dataclass(frozen=True, eq=False)
class DenoiseBelief(GridBelief):
    last: LastValues  # denoised; `noise` is the variance that each had when it was new
    sounded: Tensor  # as those; false for a value that was only extrapolated
    level: Tensor  # [B,1,1] the channel's mean power
    over_time: Tensor  # [B,3] from `with_pairs`
    table: Tensor | None = None  # [B,S,A] the unit beam of each row of `last`; None if the rows are the antennas

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        own: dict[str, Any] = {"last": self.last.rescaled(amplitude, square), "level": self.level * square[..., None]}
        return super()._scaled_fields(amplitude, square) | own


class Denoise(GridTracker):
    kind = "denoise"
    settings: DenoiseSettings

    def absorb(self, state: TwinState, readings: Readings) -> DenoiseBelief:
        (heard, old, table), before = side_by_side(state, readings), state.belief
        new, near = self._denoised(state, heard)
        sounded, over_time = torch.zeros_like(near), heard.noise.new_zeros(len(near), 3)
        level = heard.noise.new_zeros(len(near), 1, 1)
        if isinstance(before, DenoiseBelief):
            sounded = pad(before.sounded, (0, 0, 0, near.shape[1] - before.sounded.shape[1])) & (old.noise > 0)
            over_time, level = before.over_time, before.level
        # The mean over all that is kept, since one beam or sub-band may hold far more than its share.
        kept = new.where(near, old)
        known = mean_where(power(kept.value) + kept.noise, near | sounded, 1.0)[:, None, None]
        level = pick(near.flatten(1).any(-1), known, level)
        rate = self.settings.averaging_rate
        over_time = with_pairs(over_time, new, old, old.age, near & sounded, positive(level), rate)
        # In a hole between pilots, and where nothing better was ever heard, the surer of the two values stands.
        below, above = neighbours(heard.noise > 0)
        is_surer = (new.noise > 0) & ((old.noise == 0) | (new.noise < _aged_variance(old, level, over_time)))
        taken = near | (is_surer & ((below < above) | ~sounded))
        return _belief(state, new.where(taken, old), sounded | near, level, over_time, table)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        now = state.belief
        if not isinstance(now, DenoiseBelief):
            return super().extrapolate(state, epochs)
        later = now.last._replace(age=now.last.age + epochs)
        return _belief(state, later, now.sounded, now.level, now.over_time, now.table)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        heard, scales = side_by_side(state, Readings.of(fitting))[0], [1.0] * len(fitting.y)
        for link, *packet in _packets(state, heard):
            scales[link] = noise_scale(self.settings, *packet)
        return state.unit.new_tensor(scales), torch.ones_like(state.unit)

    def _denoised(self, state: TwinState, heard: LastValues) -> tuple[LastValues, Tensor]:
        """The packet's own estimate, and which entries it sounded: its pilots and the comb's tones between them."""
        shape = heard.value.shape
        value, variance, near = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape, bool)
        for link, *packet in _packets(state, heard):
            value[link], variance[link], near[link] = DelayFilter(self.settings, *packet).denoised()
        new = torch.from_numpy(value).to(heard.value), torch.from_numpy(variance).to(heard.noise)
        return LastValues(*new, heard.age), torch.from_numpy(near).to(heard.noise.device)


def _packets(state: TwinState, heard: LastValues) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Each link that has pilots, with their values and noise [R,K] and the rising tones [K]."""
    tones = np.sort(tone_numbers(state))
    tones = (tones - tones[0]) // max(np.gcd.reduce(tones - tones[0]), 1)
    for link, (value, noise) in enumerate(zip(*(part.numpy(force=True) for part in heard[:2]), strict=True)):
        if value.any():
            yield link, value.astype(complex), noise.astype(float), tones


def _aged_variance(last: LastValues, level: Tensor, over_time: Tensor) -> Tensor:
    """A value that was shrunk to nothing stays as wrong as it was, so only the rest of the power can turn away."""
    lack = -torch.expm1(-ageing_rate(over_time) * last.age.square())
    return torch.where(last.noise > 0, last.noise + 2 * (level - last.noise).clamp_min(0) * lack, level)


def _belief(
    state: TwinState, last: LastValues, sounded: Tensor, level: Tensor, over_time: Tensor, table: Tensor | None
) -> DenoiseBelief:
    channel, variance, place = last.value, _aged_variance(last, level, over_time), rising_tones(state)[1]
    if table is not None:
        channel, variance = on_antennas(table, channel, variance, positive(level))
    fields = grid_fields(channel[..., place], variance[..., place], sounded.flatten(1).any(-1), state.belief)
    return DenoiseBelief(*fields, last, sounded, level, over_time, table)
