"""What the baselines that work on antennas and tones, and not in bins, have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.front_end import LOCKED, front_end
from unfolded_et.radio.matching import Expectation, expecting
from unfolded_et.radio.receiver import TREND_SOUNDINGS, new_receiver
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
EXAMINED_EVERY = 32  # epochs, however locked the link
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

    def mapped(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """`map_tensors`, at a fraction of its cost."""
        return type(self)(*map(function, *(vars(each).values() for each in (self, *others))))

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
    """Takes `pilot_index` or `beams`. A map is held until the first pilots, and not used after them."""

    @abstractmethod
    def absorb(self, state: TwinState, readings: Readings) -> GridBelief:
        """The belief after one more epoch's `readings` [B,M]."""

    def adopt(self, state: TwinState, observation: Observation) -> RadioState:
        way_out = "give pilot_index or beams, and grid, in place of phi (in compare: --pilot-kind srs, comb or beams)"
        require(observation.phi is None, f"{self.name} reads single grid entries; {way_out}")
        return RadioState.of(state)

    def absorb_on_trial(self, state: TwinState, readings: Readings) -> tuple[GridBelief, list[float]] | None:
        """`absorb`, and each link's `Receiver.misfit` in this epoch, from a tracker that finds that on its way."""
        return None

    def take(self, state: RadioState, pilots: SplitPilots, lag: int) -> RadioState:
        if state.receiver is None and not any(self.follows):
            return self._advance(state, pilots)
        if state.receiver is None:
            state = replace(state, receiver=new_receiver(state.unit))
        assert state.receiver is not None and state.grid is not None
        # The synchroniser costs several times what these trackers do. A link whose radio has been ideal so far
        # is spared it while its pilots cannot show a sync, or miss their forecast no more than usual.
        readings, receiver = Readings.of(pilots.all), state.receiver
        ideal = ~(receiver.wanders() | receiver.loud.any(-1) | receiver.sync.any(-1)).numpy(force=True)
        whole, age = _shows_a_sync(state, readings), state.age.numpy(force=True)
        spared, belief = ideal & ~whole, None
        locked = ideal & whole & (age >= TREND_SOUNDINGS) & (age % EXAMINED_EVERY > 0)
        if locked.any() and (trial := self.absorb_on_trial(state, readings)):
            belief, misfits = trial
            usual = receiver.misfit.numpy(force=True) * (LOCKED + 2 / readings.value.shape[-1] ** 0.5)
            spared |= locked & (misfits < usual)
        if spared.all():
            return _stored(state, pilots, belief or self.absorb(state, readings))
        # One forecast has one horizon.
        kinds: dict[tuple[bool, bool, float], list[int]] = {}
        for link, kind in enumerate(zip(spared, whole, state.gap.tolist(), strict=True)):
            kinds.setdefault(kind, []).append(link)
        flags = torch.from_numpy(np.stack([spared, whole], -1)).to(state.unit.device)
        return apart(list(kinds.values()), self._advance, state, pilots, flags)

    def _advance(self, state: RadioState, pilots: SplitPilots, flags: Tensor | None = None) -> RadioState:
        """For links that agree in their `flags` [B,2]: spared the synchroniser, and able to show it a sync."""
        spared, whole = (True, False) if flags is None else flags[0].tolist()
        if not spared:
            state, pilots = front_end(state, pilots, self.follows, partial(self.expectation, state, whole)).received()
        return _stored(state, pilots, self.absorb(state, Readings.of(pilots.all)))

    def expectation(self, state: TwinState, whole: bool, pilots: SplitPilots) -> Expectation:
        """For the synchroniser, which carries the sync on through a sounding that is not `whole`."""
        assert state.grid is not None
        later = self.extrapolate(state, float(state.gap[0])) if whole else state.belief
        entries = later.channel_variance(state.grid)
        return expecting(later.mean * whole, later.variance, pilots, state.grid, entries=entries)


def _stored(state: RadioState, pilots: SplitPilots, belief: GridBelief) -> RadioState:
    decision = torch.where(state.started, UPDATE, REFRESH).masked_fill_(~pilots.all.heard, HOLD)
    return replace(state, belief=belief, decision=decision)


def _shows_a_sync(state: TwinState, readings: Readings) -> np.ndarray:
    """[B]. These trackers' forecasts tie one sub-band or beam too loosely to the others for that."""
    assert state.grid is not None
    if isinstance(readings, BeamReadings) and readings.beams.shape[-2] < state.grid[0]:
        return np.zeros(len(readings.value), bool)
    places = _band_places(tone_numbers(state))
    heard, present = places.take(readings.index.numpy(force=True), mode="wrap"), readings.noise.numpy(force=True) > 0
    return heard.max(-1, initial=0, where=present) - heard.min(-1, initial=1, where=present) >= WHOLE * places.max()


@lru_cache(8)
def _band_places(tones: tuple[int, ...]) -> np.ndarray:
    """From 0 at the lowest tone to 1 at the highest."""
    return (np.array(tones) - min(tones)) / max(max(tones) - min(tones), 1)


def grid_fields(
    channel: Tensor, entry_variance: Tensor, known: Tensor | None, before: Belief, shape: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A `GridBelief`'s fields: for the links [B] that are `known` from an estimate [B,A,K], else as `before`.

    None stands for all. The error is spread over the bins evenly, or by a `shape` [B,N] whose mean is one.
    """
    grid, mean = (channel.shape[1], channel.shape[2]), to_bins(channel)
    variance = entry_variance.mean((1, 2)).unsqueeze(-1) * (torch.ones_like(mean.real) if shape is None else shape)
    if known is not None:
        mean, variance = pick(known, mean, before.mean), pick(known, variance, before.variance)
        entry_variance = pick(known, entry_variance, before.channel_variance(grid))
    return mean, variance, activity(mean), entry_variance


def tone_numbers(state: TwinState) -> tuple[int, ...]:
    assert state.grid is not None
    return state.subcarrier_index or tuple(range(state.grid[1]))


def rising_tones(state: TwinState) -> tuple[Tensor, Tensor]:
    """The tone numbers [K] from the lowest, and each column's place among them."""
    tones = torch.tensor(tone_numbers(state), device=state.unit.device)
    return (tones.sort().values - tones.min()).to(state.unit.dtype), tones.argsort().argsort()
