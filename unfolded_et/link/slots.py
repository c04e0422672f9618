"""Track links through a slot's soundings, and give their channels at each of its symbols."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.link.pilots import Sounding
from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.prior import SpectralPrior
from unfolded_et.sensing.tensors import positive, power, wrapped
from unfolded_et.tracking.join import apart
from unfolded_et.tracking.ports.separation import separation_bytes
from unfolded_et.tracking.receiver.frames import PHASE, on_entries
from unfolded_et.tracking.receiver.record import Receiver
from unfolded_et.tracking.state import TwinState
from unfolded_et.tracking.tracker import Tracker

READING_COPIES = 64  # of a slot's channel; the posterior at each symbol weighs every sounding of the window
# A phase that scatters more from slot to slot is set anew in each. So many steps tell that from phase noise.
JUMP, TELLING_STEPS = 0.1, 3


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
        solved = all(isinstance(state.belief, SpectralBelief) for state in states)
        read = self._smoothed if solved else self._interpolated
        parts = read(states, times / epoch, np.arange(self.symbols) / epoch)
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

    def _smoothed(self, states: list[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """The posterior [B,S,A,K] at the `wanted` epochs: one solve, unless the slot outgrows the prior's window."""
        prior = self.tracker.spectral
        assert isinstance(prior, SpectralPrior)
        runs = np.array_split(np.arange(len(times)), math.ceil(len(times) / prior.settings.window))
        borders = [(times[before[-1]] + times[after[0]]) / 2 for before, after in pairwise(runs)]
        parts = []
        for run, epochs in zip(runs, np.split(wanted, wanted.searchsorted(borders)), strict=True):
            state, newest = states[run[-1]], times[run[-1]]
            posterior = partial(self._posterior, prior, times[run] - newest, epochs - newest)
            parts.append(apart(prior.groups(state), posterior, state))
        channels, variances = zip(*parts, strict=True)
        return torch.cat(channels, 1), torch.cat(variances, 1)

    def _posterior(
        self, prior: SpectralPrior, times: np.ndarray, wanted: np.ndarray, state: TwinState
    ) -> tuple[Tensor, Tensor]:
        """The soundings' `times` and the `wanted` ones are in epochs after the state's."""
        belief, unit = state.belief, state.unit.view(-1, 1, 1, 1)
        assert isinstance(belief, SpectralBelief)
        channel, variance = prior.at(belief, unit.new_tensor(wanted))
        variance = belief.variance_on_grid(variance, channel) * unit.square()
        channel = belief.on_grid(channel, belief.link.window.frame[:, :1]) * unit
        if (receiver := state.receiver) is not None:
            channel = on_entries(_frames(receiver, times, wanted), channel, self.subcarrier_index)
            turned = _phase_noise(receiver, times, wanted) + _other_cfo(receiver, times, wanted)
            error = receiver.error.unsqueeze(1) + turned.unsqueeze(-1)
            variance = variance + error.unsqueeze(-1) * power(channel)
        return channel, variance if state.port is None else variance + state.port.leak[:, None, None]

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


def _frames(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """[B,S,P]. An oscillator does not jump within a slot, so its phase runs straight through the slot's soundings."""
    frames, rate = receiver.frames_at(receiver.age.new_tensor(wanted)), receiver.steady_rates()[:, PHASE, None]
    heard = receiver.frames[:, : len(times), PHASE].flip(1) - rate * frames.new_tensor(times)
    walk = wrapped(heard.diff(prepend=heard[:, :1])).cumsum(1)
    weights, span = _between(times, wanted), times[-1] - times[0]
    if span:  # beyond them it goes on, but no further than it was measured over
        weights[:, -1] += (wanted - wanted.clip(times[0], times[-1])).clip(-span, span) / span
    phase = heard[:, :1] + rate * frames.new_tensor(wanted) + walk @ frames.new_tensor(weights).T
    return frames.select_scatter(phase, -1, PHASE)


def _phase_noise(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The variance [B,S] of a random walk between the soundings, from how its latest steps have scattered."""
    gaps, counted = receiver.age.diff(), receiver.heard[:, 1:] & receiver.heard[:, :-1]
    if len(times) > 1:  # the steps within slots are free of any jumps between them
        counted = counted & (torch.arange(1, counted.shape[1] + 1, device=gaps.device) % len(times) > 0)
    steps = wrapped(-receiver.frames[..., PHASE].diff() - receiver.steady_rates()[:, PHASE, None] * gaps) * counted
    drift = steps.sum(1, True) / positive((gaps * counted).sum(1, True))
    scatter = ((steps - drift * gaps * counted).square() / positive(gaps)).sum(1, True)
    scatter = scatter / (counted.sum(1, True) - 1).clamp_min(1)
    if len(times) == 1:
        scatter = scatter * ((scatter < JUMP) & (counted.sum(1, True) >= TELLING_STEPS))
    after = wanted[:, None] - times
    since, until = (np.where(side >= 0, side.clip(1e-9), np.inf).min(-1) for side in (after, -after))
    return scatter * scatter.new_tensor(1 / (1 / since + 1 / until))


def _other_cfo(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The error [B,S] if the CFO is a whole turn an epoch less than it seems, which evenly spaced pilots cannot show.

    Its prior has a deviation of one radian an epoch.
    """
    chance = (2 * math.pi * (receiver.steady_rates()[:, PHASE, None].abs() - math.pi)).sigmoid()
    return chance * chance.new_tensor(4 * np.sin(np.pi * wanted) ** 2 * (times == times.round()).all())


def _between(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Weights [wanted, known] that interpolate linearly, and hold the first and last values."""
    return np.stack([np.interp(wanted, known, column) for column in np.eye(len(known))], -1)
