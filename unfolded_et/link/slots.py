"""Track links through a slot's soundings, and give their channels at each of its symbols."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from unfolded_et.link.pilots import Sounding
from unfolded_et.radio.ports.separation import separation_bytes
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

READING_COPIES = 64  # of a slot's channel; the posterior at each symbol weighs every sounding of the window


class Estimate(NamedTuple):
    """Each [B,P,A,S,K]."""

    channel: Tensor
    variance: Tensor

    def with_links(self, links: Tensor, other: "Estimate", chosen: Tensor) -> "Estimate":
        """With the `chosen` rows of an `other` estimate, which is of these `links` alone."""
        return Estimate._make(
            own.index_copy(0, links[chosen], new[chosen]) for own, new in zip(self, other, strict=True)
        )

    def at(self, time: float) -> "Estimate":
        """Each [B,P,A,K], at a sounding's time. A cover's lies between two symbols."""
        return Estimate._make(part[..., math.floor(time) : math.ceil(time) + 1, :].mean(-2) for part in self)


@dataclass(frozen=True)
class SlotTracker:
    """Each sounding is one step of the `tracker`. All times are in OFDM symbols."""

    tracker: Tracker
    symbols: int
    period: float  # from one slot's start to the next one's
    subcarrier_index: tuple[int, ...]
    array: Sequence[int] | None

    def __call__(self, state: TwinState | None, soundings: list[Sounding], slot: int) -> tuple[TwinState, Estimate]:
        """The state after the `slot` of this number, and the channels in it."""
        times, epoch = self._clock(soundings)
        states = [
            state := self._step(state, sounding, (slot * self.period + sounding.time - times[0]) / epoch)
            for sounding in soundings
        ]
        parts = self.tracker.at(states, times / epoch, np.arange(self.symbols) / epoch)
        return states[-1], Estimate._make(
            part.transpose(1, 2).unflatten(0, (len(soundings[0].noise), -1)) for part in parts
        )

    def forecast(self, state: TwinState, soundings: list[Sounding]) -> Tensor:
        """The values [B,A,M] that the `state` after the slot before expects of the first sounding."""
        times, epoch = self._clock(soundings)
        channel = self.tracker.predict(state, float(times[0] + self.period - times[-1]) / epoch)[0]
        return soundings[0].under(channel.unflatten(0, soundings[0].symbols.shape[:2]))

    def bytes_per_stream(self, soundings: list[Sounding]) -> int:
        """A generous bound on the memory that one stream of one receiver takes in a slot."""
        (_, antennas, _), tones = soundings[0].values.shape, max(len(sounding.tones) for sounding in soundings)
        bins, shares = antennas * len(self.subcarrier_index), soundings[0].symbols.shape[1] > 1
        tracking = self.tracker.bytes_per_trajectory(antennas * tones, bins, False) + shares * separation_bytes(tones)
        return (tracking + 8 * READING_COPIES * self.symbols * bins) * soundings[0].values.element_size() // 8

    def _clock(self, soundings: list[Sounding]) -> tuple[np.ndarray, float]:
        """Their times, and an epoch: about their mean gap. Over a power of two, uneven gaps add up without rounding."""
        times = np.array([sounding.time for sounding in soundings], float)
        gaps = np.diff(times, append=times[0] + self.period)
        return times, float(gaps[0] if np.ptp(gaps) == 0 else 2 ** np.log2(gaps.mean()).round())

    def _step(self, state: TwinState | None, sounding: Sounding, time: float) -> TwinState:
        return self.tracker.step(
            state,
            sounding.values,
            noise_var=sounding.noise,
            tones=sounding.tones,
            symbols=sounding.symbols,
            grid=(sounding.values.shape[1], len(self.subcarrier_index)),
            array=self.array,
            subcarrier_index=self.subcarrier_index,
            time=time,
        )
