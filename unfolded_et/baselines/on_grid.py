"""What the baselines that work on antennas and tones, and not in bins, have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.front_end import front_end
from unfolded_et.radio.matching import Expectation, expecting
from unfolded_et.radio.receiver import new_receiver
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, pick, positive, power
from unfolded_et.settings import require
from unfolded_et.twin.belief import Belief, BinBelief, activity
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.join import apart
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE, TwinState
from unfolded_et.twin.tracker import Tracker

WHOLE = 0.6  # of the band; a sounding that spans less is a sub-band
LEAST_SNR = 0.05  # a link's power is never taken as less than this share of its noise


@stored("readings")
@dataclass(frozen=True, eq=False)
class Readings:
    """Noisy values of single grid entries; all three have one shape."""

    index: Tensor  # flat antenna-major positions
    value: Tensor
    noise: Tensor  # its variance; 0 marks a missing pilot

    @staticmethod
    def of(pilots: Pilots) -> "Readings":
        phi = pilots.phi
        assert isinstance(phi, SubsampledDFT | BeamSounding)

        def divided_by(gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            inverse = (gain != 0) / torch.where(gain != 0, gain, 1)
            return phi.index, pilots.y * inverse, power(inverse)

        if isinstance(phi, SubsampledDFT):
            return Readings(*divided_by(phi.gain))
        beams = phi.beams * phi.spread(power(phi.gain)).any(-1, keepdim=True)
        size = energy(beams).sqrt()
        parts = divided_by(phi.gain * size.gather(-1, phi.index // phi.grid[1]))
        return BeamReadings(*parts, beams / positive(size).unsqueeze(-1))

    @property
    def usual_noise(self) -> Tensor:
        """The mean over the last axis's pilots; one where there are none."""
        count = self.noise.count_nonzero(-1)
        return torch.where(count > 0, self.noise.sum(-1) / count.clamp_min(1), 1)

    def rescaled(self, ratio: Tensor) -> Self:
        amplitude = ratio.reshape(-1, *[1] * (self.value.ndim - 1))
        return replace(self, value=self.value * amplitude, noise=self.noise * amplitude.square())

    def as_beams(self, antennas: int) -> "BeamReadings":
        """An antenna is a beam too."""
        identity = torch.eye(antennas, dtype=self.value.dtype, device=self.value.device)
        return BeamReadings(self.index, self.value, self.noise, identity.expand(*self.index.shape[:-1], -1, -1))


@stored("beam-readings")
@dataclass(frozen=True, eq=False)
class BeamReadings(Readings):
    """The same for the entries of beams @ H."""

    beams: Tensor  # [..., R, A] of unit norm; zero for one that heard nothing

    def as_beams(self, antennas: int) -> "BeamReadings":
        return self


@dataclass(frozen=True, eq=False)
class GridBelief(BinBelief):
    """A belief that knows each grid entry's error."""

    entry_variance: Tensor  # [B, A, K]

    def channel_variance(self, grid: Grid) -> Tensor:
        return self.entry_variance

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        entry_variance = self.entry_variance * square.unsqueeze(-1)
        return super()._scaled_fields(amplitude, square) | {"entry_variance": entry_variance}


class GridTracker(RadioEngine[RadioState], Tracker):
    """A baseline that reads single entries, by `pilot_index` or `beams`. Only `absorb` has to be written.

    A map is held until the first pilots, and not used after them.
    """

    @abstractmethod
    def absorb(self, state: TwinState, readings: Readings) -> GridBelief:
        """The belief after one more epoch's `readings` [B,M]."""

    def adopt(self, state: TwinState, observation: Observation) -> RadioState:
        way_out = "give pilot_index or beams, and grid, in place of phi (in compare: --pilot-kind srs, comb or beams)"
        require(observation.phi is None, f"{self.name} reads single grid entries; {way_out}")
        return RadioState.of(state)

    def take(self, state: RadioState, pilots: SplitPilots, lag: int) -> RadioState:
        if state.receiver is None and not any(self.follows):
            return self._absorbed(state, pilots)
        receiver, whole = state.receiver or new_receiver(state.unit), _shows_a_sync(state, Readings.of(pilots.all))
        # Links are synchronised together only if they take the same steps, and one forecast has one horizon.
        groups: dict[tuple[float, ...], list[int]] = {}
        for link, kind in enumerate(torch.stack([whole, receiver.sync.any(-1), state.gap], -1).tolist()):
            groups.setdefault(tuple(kind), []).append(link)
        return apart(list(groups.values()), self._synchronised, replace(state, receiver=receiver), pilots, whole)

    def _synchronised(self, state: RadioState, pilots: SplitPilots, whole: Tensor) -> RadioState:
        """A sounding that is not `whole` [B] only carries the last sync on, if there is one."""
        assert state.receiver is not None
        if whole[0] or state.receiver.sync[0].any():
            expect = partial(self._expectation, state, bool(whole[0]))
            state, pilots = front_end(state, pilots, self.follows, expect).received()
        return self._absorbed(state, pilots)

    def _expectation(self, state: TwinState, whole: bool, pilots: SplitPilots) -> Expectation:
        assert state.grid is not None
        later = self.extrapolate(state, float(state.gap[0])) if whole else state.belief
        entries = later.channel_variance(state.grid)
        return expecting(later.mean * whole, later.variance, pilots, state.grid, entries=entries)

    def _absorbed(self, state: RadioState, pilots: SplitPilots) -> RadioState:
        decision = torch.where(state.started, UPDATE, REFRESH).masked_fill(~pilots.all.heard, HOLD)
        return replace(state, belief=self.absorb(state, Readings.of(pilots.all)), decision=decision)


def _shows_a_sync(state: TwinState, readings: Readings) -> Tensor:
    """[B]. These trackers' forecasts tie one sub-band or beam too loosely to the others for that."""
    assert state.grid is not None
    if isinstance(readings, BeamReadings) and readings.beams.shape[-2] < state.grid[0]:
        return torch.zeros_like(state.started)
    tones, place = rising_tones(state)
    heard, missing = tones[place][readings.index % len(tones)], readings.noise == 0
    span = heard.masked_fill(missing, 0).amax(-1) - heard.masked_fill(missing, torch.inf).amin(-1)
    return span >= WHOLE * tones[-1]


def grid_fields(
    channel: Tensor, entry_variance: Tensor, known: Tensor, before: Belief, shape: Tensor | float = 1.0
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A `GridBelief`'s fields: for the links [B] that are `known` from an estimate [B,A,K], else as `before`.

    The error is spread over the bins evenly, or by a `shape` [B,N] whose mean is one.
    """
    mean = pick(known, to_bins(channel), before.mean)
    variance = pick(known, entry_variance.mean((1, 2)).unsqueeze(-1) * shape, before.variance)
    entry_variance = pick(known, entry_variance, before.channel_variance((channel.shape[1], channel.shape[2])))
    return mean, variance, activity(mean), entry_variance


def tone_numbers(state: TwinState) -> tuple[int, ...]:
    assert state.grid is not None
    return state.subcarrier_index or tuple(range(state.grid[1]))


def rising_tones(state: TwinState) -> tuple[Tensor, Tensor]:
    """The tone numbers [K] from the lowest, and each column's place among them."""
    tones, order = torch.from_numpy(np.array(tone_numbers(state))).to(state.unit.device).sort()
    return (tones - tones[0]).to(state.unit.dtype), order.argsort()
