"""A causal Wiener filter over time, space and frequency. It solves on the CPU."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.baselines.covariances import SiteCovariances, correlation
from unfolded_et.baselines.on_grid import (
    LEAST_SNR,
    BeamReadings,
    GridBelief,
    GridTracker,
    Readings,
    grid_fields,
    tone_numbers,
)
from unfolded_et.baselines.window_filter import AGE, Cache, Window, WindowFilter, pooled
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.sensing.operators import stack_rows
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.settings import require, require_within
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.parts import map_tensors, stored
from unfolded_et.twin.state import TwinState

KEPT_FILTERS = 8
EVEN_WITHIN = 1e-3  # an interval this close to one counts as one, or a clock's rounding would defeat the cache
EQUAL_WITHIN = 1e-4  # a sounding's noise levels; a radio's sync leaves them this much rounding
UNIFORM = np.ones(1)


@dataclass(frozen=True)
class WienerSettings:
    window: int = 16  # epochs
    longest_window: int = 64  # an older epoch stays in the window while it is the last to have heard a tone or beam
    most_pilots: int = 1024  # in one solve; beyond that the band is cut into overlapping stretches
    noise_spread: float = 100.0  # on changing tones, noise levels within this factor count as their mean, for speed
    # Without `site`: the ranges of uniform spectra.
    doppler: float = 0.12  # the largest shift, in cycles per epoch
    delays: tuple[float, float] = (-0.1, 0.6)  # over the range that one epoch's pilots resolve
    # The share of each covariance that is white.
    time_loading: float = 0.01
    space_loading: float = 0.01
    band_loading: float = 0.01
    site: SiteCovariances | None = None
    synchronise: bool = True  # follow the radio's phase and timing

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "window", "longest_window", "most_pilots", "noise_spread")
        require_within(self, 0, 0.5, "doppler")
        require_within(self, 0, 1, "time_loading", "space_loading", "band_loading")
        require(self.delays[0] <= self.delays[1], f"delays is {list(self.delays)}; give [earliest, latest]")


@stored("wiener")
@dataclass(frozen=True, eq=False)
class WienerBelief(GridBelief):
    history: Readings  # [B, epochs, M], the latest first
    gaps: Tensor | None = None  # [B, epochs - 1] the time between them; None while all have been one

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        history: dict[str, Any] = {"history": self.history.rescaled(amplitude)}
        return super()._scaled_fields(amplitude, square) | history


class Solved(NamedTuple):
    """The tensors are zero for a link without pilots."""

    channel: Tensor  # [B, A, K]
    variance: Tensor  # [B, A, K]
    over_bins: Tensor  # [B, N] how that is shaped
    depths: list[int]  # how many epochs back each link's window reaches


class Wiener(GridTracker):
    kind = "wiener"
    settings: WienerSettings

    def __init__(self, settings: WienerSettings) -> None:
        super().__init__(settings)
        self._filters: dict[tuple[int, tuple[int, ...], int, np.dtype], WindowFilter] = {}
        self._cache, self.follows = Cache(), Follows(settings.synchronise, settings.synchronise)

    def absorb(self, state: TwinState, readings: Readings) -> WienerBelief:
        return self._belief(state, self._history(state, readings), self._gaps(state), 0.0)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        if not isinstance(state.belief, WienerBelief):
            return super().extrapolate(state, epochs)
        return self._belief(state, state.belief.history, state.belief.gaps, epochs)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        readings, tones = Readings.of(fitting), tone_numbers(state)
        windows = self._windows(self._history(state, readings), self._gaps(state), tones)
        levels = [
            self._filter(window, state.belief.bins // len(tones), tones).likeliest_noise(window) if heard else 1.0
            for window, heard in zip(windows, fitting.heard.tolist(), strict=True)
        ]
        assumed = readings.usual_noise
        return assumed.new_tensor(levels) / assumed, torch.ones_like(assumed)

    def solve(
        self, history: Readings, antennas: int, tones: tuple[int, ...], ahead: float = 0.0, gaps: Tensor | None = None
    ) -> Solved:
        """From readings [B, epochs, M], the latest first, for `ahead` epochs after the latest."""
        place, shape = np.argsort(np.argsort(tones)), (len(history.value), antennas, len(tones))
        channel, variance, over_bins = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
        depths = [0] * len(channel)
        for b, window in enumerate(self._windows(history, gaps, tones)):
            if len(window.values) == 0:
                continue
            wiener, depths[b] = self._filter(window, antennas, tones), window.points[:, AGE].max() + 1
            power = _power(window) / wiener.gain(window)
            mean, error = wiener.estimate(window, power, ahead)
            channel[b], variance[b], over_bins[b] = mean[:, place], error[:, place], 1
            if (np.diff(place) > 0).all():
                # A bin's error is about the smaller of its power and a level that all bins share.
                share = wiener.bin_power / (wiener.bin_power + error.mean() / power + 1e-12)
                over_bins[b] = share / share.mean()
        variances, shapes = (torch.from_numpy(array).to(history.noise) for array in (variance, over_bins))
        return Solved(torch.from_numpy(channel).to(history.value), variances, shapes.flatten(1), depths)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, dense) + 100 * rows * self._depth

    @property
    def _depth(self) -> int:
        return max(self.settings.window, self.settings.longest_window)

    def _history(self, state: TwinState, readings: Readings) -> Readings:
        if not isinstance(state.belief, WienerBelief):
            return map_tensors(lambda latest: latest.unsqueeze(1), readings)

        def joined(latest: Tensor, earlier: Tensor) -> Tensor:
            earlier = earlier[:, : self._depth - 1]
            if latest.shape[1] != earlier.shape[2]:
                return stack_rows([latest, *earlier.unbind(1)])
            return torch.cat([latest.unsqueeze(1), earlier], 1)

        parts = [readings, state.belief.history]
        if any(isinstance(part, BeamReadings) for part in parts):
            parts = [part.as_beams(state.belief.entry_variance.shape[1]) for part in parts]
        return map_tensors(joined, *parts)

    def _gaps(self, state: TwinState) -> Tensor | None:
        """Between the epochs of `_history`."""
        before = state.belief
        if not isinstance(before, WienerBelief) or (before.gaps is None and state.interval is None):
            return None
        earlier = torch.ones_like(before.history.noise[:, 1:, 0]) if before.gaps is None else before.gaps
        return torch.cat([state.gap.unsqueeze(-1), earlier], -1)[:, : self._depth - 1]

    def _belief(self, state: TwinState, history: Readings, gaps: Tensor | None, ahead: float) -> WienerBelief:
        tones, before = tone_numbers(state), state.belief
        channel, variance, over_bins, depths = self.solve(history, before.bins // len(tones), tones, ahead, gaps)
        known = history.noise.flatten(1).any(-1)
        if isinstance(before, WienerBelief):
            # When the last pilots leave the window, only their power is remembered.
            silent = ~known & before.history.noise.flatten(1).any(-1)
            left = (before.mean.abs().square() + before.variance).mean(-1)
            variance, over_bins = variance + (silent * left)[:, None, None], over_bins + silent.unsqueeze(-1)
            known = known | silent
        # An epoch that has left the window never comes back into it.
        depth = max(1, *depths)
        history = map_tensors(lambda part: part[:, :depth], history)
        gaps = None if gaps is None else gaps[:, : depth - 1]
        return WienerBelief(*grid_fields(channel, variance, known, before, over_bins), history, gaps)

    def _windows(self, history: Readings, gaps: Tensor | None, tones: tuple[int, ...]) -> Iterator[Window]:
        """Each link's pilots, on the host."""
        place, parts = np.argsort(np.argsort(tones)), (history.index, history.value, history.noise)
        for b, (index, value, noise) in enumerate(zip(*(part.numpy(force=True) for part in parts), strict=True)):
            level, present = noise.max(-1, keepdims=True), noise > 0
            noise = np.where(noise < (1 - EQUAL_WITHIN) * level, noise, level).astype(float)
            age, (antenna, column) = present.nonzero()[0], np.divmod(index[present], len(tones))
            ages = None if gaps is None else _ages(gaps[b].numpy(force=True))
            window = Window(np.stack([age, antenna, place[column]], -1), value[present], noise[present], ages=ages)
            kept = (age < self.settings.window) | np.isin(age, _last_heard(age, column))
            if isinstance(history, BeamReadings) and len(age):
                window = _through_beams(window, history.beams[b].numpy(force=True), kept)
            else:
                window = window.at(kept.nonzero()[0])
            yield pooled(window.in_order(), self.settings.noise_spread)

    def _filter(self, window: Window, antennas: int, tones: tuple[int, ...]) -> WindowFilter:
        s, rising = self.settings, np.sort(tones)
        key = antennas, tones, 1 if s.site else _spacing(window, rising), window.values.dtype
        if key in self._filters:
            return self._filters[key]
        if s.site is None:
            space = np.eye(antennas)
            doppler, delay = (UNIFORM, -s.doppler, s.doppler), (UNIFORM, s.delays[0] / key[2], s.delays[1] / key[2])
        else:
            space = s.site.arrays[2]
            doppler, delay = ((spectrum, -0.5, 0.5) for spectrum in s.site.arrays[:2])
            fitted = f"{self.name} was fitted on {len(space)} antennas and these pilots have {antennas}"
            require(len(space) == antennas, f"{fitted}; tune it on channels of this array")
        if len(self._filters) == KEPT_FILTERS:
            self._filters.clear()
        step = max(np.gcd.reduce(rising - rising[0]), 1)
        steps = (rising - rising[0]) // step
        self._filters[key] = WindowFilter(
            partial(_loaded, doppler, s.time_loading),
            (1 - s.space_loading) * space + s.space_loading * np.eye(antennas),
            _loaded(delay, s.band_loading, step * np.r_[: steps[-1] + 1, -steps[-1] : 0]),
            steps,
            s.most_pilots,
            self._cache,
            window.values.dtype,
        )
        return self._filters[key]


def _power(window: Window) -> float:
    """Of the channel under the pilots."""
    noise = float(window.noise.mean())
    return max(float(np.vdot(window.values, window.values).real) / len(window.values) - noise, LEAST_SNR * noise)


def _last_heard(age: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For pilots of this `age` on these `places`, the least age on each place that was heard, rising."""
    least = np.full(places.max(initial=0) + 1, np.inf)
    np.minimum.at(least, places, age.astype(float))
    return np.sort(least[least < np.inf]).astype(int)


def _ages(gaps: np.ndarray) -> np.ndarray | None:
    """A `Window`'s, from the `gaps` between its epochs."""
    even = abs(gaps - 1) < EVEN_WITHIN
    return None if even.all() else np.append(0, np.where(even, 1, gaps).cumsum(dtype=float))


def _through_beams(window: Window, beams: np.ndarray, kept: np.ndarray) -> Window:
    """The `kept` pilots, whose rows count through their epoch's `beams` [epochs,R,A], with equal beams as one.

    The epoch that last heard a beam is kept too, for as many of the latest beams as there are antennas.
    """
    (age, row, tone), listed = window.points.T, beams.reshape(-1, beams.shape[-1])
    known: dict[bytes, int] = {}
    first_place = np.array([known.setdefault(beam.tobytes(), place) for place, beam in enumerate(listed)])
    beam = first_place[age * beams.shape[1] + row]
    kept = kept | np.isin(age, _last_heard(age, beam)[: beams.shape[-1]])
    used, beam = np.unique(beam[kept], return_inverse=True)
    points = np.stack([age[kept], beam, tone[kept]], -1)
    return window.at(kept.nonzero()[0])._replace(points=points, beams=listed[used].astype(complex))


def _loaded(spectrum: tuple[np.ndarray, float, float], loading: float, lags: np.ndarray) -> np.ndarray:
    return (1 - loading) * correlation(*spectrum, lags) + loading * np.sinc(lags)


def _spacing(window: Window, tones: np.ndarray) -> int:
    """The least gap between two tones that one antenna heard in one epoch."""
    age, antenna, tone = window.points.T
    gaps = np.diff(tones[tone])[(np.diff(age) == 0) & (np.diff(antenna) == 0)]
    return int(gaps[gaps > 0].min()) if gaps.any() else 1
