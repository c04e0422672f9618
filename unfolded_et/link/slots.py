"""Track links through a slot's soundings, and give their channels at each of its symbols."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.link.pilots import Sounding
from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.prior import SpectralPrior
from unfolded_et.sensing.tensors import energy, positive, power
from unfolded_et.tracking.ports.separation import separation_bytes
from unfolded_et.tracking.receiver.frames import on_entries
from unfolded_et.tracking.state import TwinState
from unfolded_et.tracking.tracker import Tracker

LEAST_COHERENCE = 0.2  # across a slot; below it, noise or speed hides whether the channel was drawn anew
READING_COPIES = 64  # of a slot's channel; the posterior at each symbol weighs every sounding of the window


class Memory(NamedTuple):
    """What one slot leaves to the next."""

    state: TwinState
    last: Sounding


@dataclass(frozen=True)
class SlotTracker:
    """Each sounding is one step of the `tracker`. All times are in OFDM symbols."""

    tracker: Tracker
    symbols: int
    period: float  # from one slot's start to the next one's
    subcarrier_index: tuple[int, ...]
    array: Sequence[int] | None

    def __call__(
        self, memory: Memory | None, soundings: list[Sounding], noise: Tensor
    ) -> tuple[Memory, Tensor, Tensor]:
        """The next memory, and the channels and their variance [B,P,A,S,K], under `noise` [B] per resource element."""
        state = None if memory is None or self._drawn_anew(memory.last, soundings) else memory.state
        times = np.array([sounding.time for sounding in soundings], float)
        gaps = np.diff(times, append=times[0] + self.period)
        epoch = _epoch_length(gaps)
        states, start = [], 0.0 if state is None or state.time is None else float(state.time[0]) + gaps[-1] / epoch
        for sounding in soundings:
            states.append(state := self._step(state, sounding, noise, start + (sounding.time - times[0]) / epoch))
        solved = all(isinstance(state.belief, SpectralBelief) for state in states)
        read = self._smoothed if solved else self._interpolated
        channel, variance = read(states, times / epoch, np.arange(self.symbols) / epoch)
        streams = -1, len(soundings[0].symbols)
        channel, variance = (part.transpose(1, 2).unflatten(0, streams) for part in (channel, variance))
        return Memory(states[-1], soundings[-1]), channel, variance

    def bytes_per_stream(self, soundings: list[Sounding]) -> int:
        """A generous bound on the memory that one stream of one receiver takes in a slot."""
        (_, antennas, _), tones = soundings[0].values.shape, max(len(sounding.tones) for sounding in soundings)
        bins, shares = antennas * len(self.subcarrier_index), len(soundings[0].symbols) > 1
        tracking = self.tracker.bytes_per_trajectory(antennas * tones, bins, False) + shares * separation_bytes(tones)
        return (tracking + 8 * READING_COPIES * self.symbols * bins) * soundings[0].values.element_size() // 8

    def _drawn_anew(self, before: Sounding, soundings: list[Sounding]) -> bool:
        """Whether the channels changed far more since the last slot than they do over a longer time in this one.

        Sionna's channel models draw new links in every call. A tracker would take that for fast fading.
        """
        first, last = soundings[0], soundings[-1]
        if last.time - first.time < first.time + self.period - before.time:
            return False
        if not (torch.equal(first.tones, last.tones) and torch.equal(first.tones, before.tones)):
            return False
        within = _coherence(first, last)
        return within > LEAST_COHERENCE and _coherence(before, first) < within / 2

    def _step(self, state: TwinState | None, sounding: Sounding, noise: Tensor, time: float) -> TwinState:
        return self.tracker.step(
            state,
            sounding.values,
            noise_var=noise * sounding.noise_gain,
            tones=sounding.tones,
            symbols=sounding.symbols,
            grid=(sounding.values.shape[1], len(self.subcarrier_index)),
            array=self.array,
            subcarrier_index=self.subcarrier_index,
            time=time,
        )

    def _smoothed(self, states: list[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """The posterior [B,S,A,K] at the `wanted` epochs: one solve, unless the slot outgrows the prior's window."""
        prior = self.tracker.spectral
        assert isinstance(prior, SpectralPrior)
        runs = np.array_split(np.arange(len(times)), math.ceil(len(times) / prior.settings.window))
        borders = [(times[before[-1]] + times[after[0]]) / 2 for before, after in pairwise(runs)]
        channels, variances = [], []
        for run, epochs in zip(runs, np.split(wanted, wanted.searchsorted(borders)), strict=True):
            state = states[run[-1]]
            belief, unit = state.belief, state.unit.view(-1, 1, 1, 1)
            assert isinstance(belief, SpectralBelief)
            asked = unit.new_tensor(epochs - times[run[-1]])
            channel, variance = prior.at(belief, asked)
            variance = belief.variance_on_grid(variance, channel) * unit.square()
            channel = belief.on_grid(channel, belief.link.window.frame[:, :1]) * unit
            if (receiver := state.receiver) is not None:
                channel = on_entries(receiver.frames_at(asked), channel, self.subcarrier_index)
                variance = variance + receiver.error[:, None, :, None] * power(channel)
            if state.port is not None:
                variance = variance + state.port.leak[:, None, None]
            channels.append(channel)
            variances.append(variance)
        return torch.cat(channels, 1), torch.cat(variances, 1)

    def _interpolated(self, states: list[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """For models that only look ahead: straight lines between their estimates, and a prediction after the last.

        The variance is that of a prediction over the distance to the nearest sounding.
        """
        estimates = torch.stack([self.tracker.predict(state, 0)[0] for state in states], 1)
        lines = torch.einsum("st,btak->bsak", estimates.new_tensor(_between(times, wanted)), estimates)
        channels, variances = [], []
        for epoch, line in zip(wanted, lines.unbind(1), strict=True):
            distance = abs(epoch - times)
            predicted, variance = self.tracker.predict(states[distance.argmin()], float(distance.min()))
            channels.append(predicted if epoch > times[-1] else line)
            variances.append(variance)
        return torch.stack(channels, 1), torch.stack(variances, 1)


def _coherence(one: Sounding, other: Sounding) -> float:
    """The share of one sounding's energy that a multiple of the other explains, averaged over the links."""
    a, b = ((each.values * each.symbols[0].sgn().conj()).detach().flatten(1) for each in (one, other))
    return float((power(torch.linalg.vecdot(a, b)) / positive(energy(a)) / positive(energy(b))).mean())


def _epoch_length(gaps: np.ndarray) -> float:
    """About the mean gap between soundings. Over a power of two, uneven gaps add up without rounding."""
    return float(gaps[0] if np.ptp(gaps) == 0 else 2 ** np.log2(gaps.mean()).round())


def _between(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Weights [wanted, known] that interpolate linearly, and hold the first and last values."""
    return np.stack([np.interp(wanted, known, column) for column in np.eye(len(known))], -1)
