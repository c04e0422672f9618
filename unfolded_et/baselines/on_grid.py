"""What the baselines that work on antennas and tones, and not in bins, have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.tensors import energy, pick, positive, power
from unfolded_et.settings import require
from unfolded_et.tracking.belief import Belief, BinBelief
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.join import apart
from unfolded_et.tracking.parts import stored
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.receiver.front_end import front_end
from unfolded_et.tracking.receiver.matching import Expectation, expecting
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE, TwinState
from unfolded_et.tracking.tracker import Tracker, activity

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


class GridTracker(Tracker):
    """Takes `pilot_index` or `beams`. A map is held until the first pilots, and not used after them."""

    @abstractmethod
    def absorb(self, state: TwinState, readings: Readings) -> GridBelief:
        """The belief after one more epoch's `readings` [B,M]."""

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        way_out = "give pilot_index or beams, and grid, in place of phi (in compare: --pilot-kind srs, comb or beams)"
        require(observation.phi is None, f"{self.name} reads single grid entries; {way_out}")
        return state

    def advance(self, state: TwinState, pilots: SplitPilots, lag: int) -> TwinState:
        return apart(self._by_interval(state), self._advance, state, pilots)

    def _by_interval(self, state: TwinState) -> list[list[int]] | None:
        """The links in groups, since one forecast for the synchroniser has one horizon."""
        if state.interval is None or not any(self.follows):
            return None
        return [(state.interval == gap).nonzero()[:, 0].tolist() for gap in state.interval.unique()]

    def _advance(self, state: TwinState, pilots: SplitPilots) -> TwinState:
        decision = torch.where(pilots.all.heard, torch.where(state.started, UPDATE, REFRESH), HOLD)
        state, pilots = front_end(state, pilots, self.follows, partial(self.expectation, state)).received()
        return replace(state, belief=self.absorb(state, Readings.of(pilots.all)), decision=decision)

    def expectation(self, state: TwinState, pilots: SplitPilots) -> Expectation:
        """For the synchroniser. These forecasts tie one sub-band or beam too loosely to the others to give a frame."""
        later, phi = self.extrapolate(state, float(state.gap[0])), pilots.all.phi
        assert state.grid is not None and isinstance(phi, SubsampledDFT | BeamSounding)
        expected = expecting(later.mean, later.variance, pilots, state.grid, entries=later.channel_variance(state.grid))
        (antennas, subcarriers), (tones, place) = state.grid, rising_tones(state)
        heard, missing = tones[place[phi.index % subcarriers]], phi.gain == 0
        span = heard.masked_fill(missing, 0).amax(-1) - heard.masked_fill(missing, torch.inf).amin(-1)
        whole = (span >= WHOLE * tones[-1]) & (not isinstance(phi, BeamSounding) or phi.beams.shape[-2] >= antennas)
        return expected._replace(pilots=expected.pilots * whole.unsqueeze(-1))


def grid_fields(
    channel: Tensor, entry_variance: Tensor, known: Tensor, before: Belief, shape: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A `GridBelief`'s fields: for the links [B] that are `known` from an estimate [B,A,K], else as `before`.

    The error is spread over the bins evenly, or by a `shape` [B,N] whose mean is one.
    """
    grid = (channel.shape[1], channel.shape[2])
    mean = pick(known, to_bins(channel), before.mean)
    variance = entry_variance.mean((1, 2)).unsqueeze(-1) * (torch.ones_like(mean.real) if shape is None else shape)
    entry_variance = pick(known, entry_variance, before.channel_variance(grid))
    return mean, pick(known, variance, before.variance), activity(mean), entry_variance


def tone_numbers(state: TwinState) -> tuple[int, ...]:
    assert state.grid is not None
    return state.subcarrier_index or tuple(range(state.grid[1]))


def rising_tones(state: TwinState) -> tuple[Tensor, Tensor]:
    """The tone numbers [K] from the lowest, and each column's place among them."""
    tones = torch.tensor(tone_numbers(state), device=state.unit.device)
    return (tones.sort().values - tones.min()).to(state.unit.dtype), tones.argsort().argsort()
