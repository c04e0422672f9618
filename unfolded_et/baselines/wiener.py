"""A causal Wiener filter over time, space and frequency. It solves on the CPU."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.baselines.comb_filter import CombFilter, Repeats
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
from unfolded_et.baselines.window_filter import AGE, TONE, Cache, Window, WindowFilter, pooled
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.sensing.operators import stack_rows
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.settings import require, require_within
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import TwinState

KEPT_FILTERS = 8
EVEN_WITHIN = 1e-3  # an interval this close to one counts as one, or a clock's rounding would defeat the cache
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


class Link(NamedTuple):
    """One link's history on the host."""

    positions: np.ndarray  # [epochs, M]
    value: np.ndarray
    noise: np.ndarray
    ages: np.ndarray | None  # as in a `Window`
    beams: np.ndarray | None  # [epochs, R, A]


class Solved(NamedTuple):
    """The tensors are zero for a link without pilots."""

    channel: Tensor  # [B, A, K]
    variance: Tensor  # [B, A, K]
    over_bins: Tensor  # [B, N] how that is shaped
    depths: list[int]  # how many epochs back each link's window reaches
    misfits: list[float]  # the latest epoch's innovation power over its noise's; infinite unless the pilots repeat


class Wiener(GridTracker):
    kind = "wiener"
    settings: WienerSettings

    def __init__(self, settings: WienerSettings) -> None:
        super().__init__(settings)
        self._filters: dict[tuple[int, tuple[int, ...], int, np.dtype], WindowFilter] = {}
        self._combs: dict[Hashable, CombFilter | None] = {}
        self._cache, self.follows = Cache(), Follows(settings.synchronise, settings.synchronise)

    def absorb(self, state: TwinState, readings: Readings) -> WienerBelief:
        return self._belief(state, self._history(state, readings), self._gaps(state), 0.0)[0]

    def absorb_on_trial(self, state: TwinState, readings: Readings) -> tuple[GridBelief, list[float]] | None:
        return self._belief(state, self._history(state, readings), self._gaps(state), 0.0)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        if not isinstance(state.belief, WienerBelief):
            return super().extrapolate(state, epochs)
        return self._belief(state, state.belief.history, state.belief.gaps, epochs)[0]

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        readings, tones = Readings.of(fitting), tone_numbers(state)
        windows = map(partial(self._window, tones), _links(self._history(state, readings), self._gaps(state)))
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
        place, links = _places(tones), _links(history, gaps)
        shape, real = (len(links), antennas, len(tones)), links[0].noise.dtype
        channel, variance, over_bins = (
            np.zeros(shape, links[0].value.dtype),
            np.zeros(shape, real),
            np.zeros(shape, real),
        )
        depths, misfits, window_epochs = [0] * len(links), [math.inf] * len(links), self.settings.window
        for b, link in enumerate(links):
            repeats = Repeats.of(*link[:4], window_epochs) if link.beams is None else None
            if repeats is not None and (comb := self._comb(repeats, antennas, tones)) is not None:
                wiener, power, depths[b] = comb.wiener, _power(repeats), repeats.epochs[-1] + 1
                mean, error, misfits[b] = comb.estimate(repeats, power, ahead)
            elif len((window := self._window(tones, link)).values):
                wiener, depths[b] = self._filter(window, antennas, tones), window.points[:, AGE].max() + 1
                power = _power(window) / wiener.gain(window)
                mean, error = wiener.estimate(window, power, ahead)
            else:
                continue
            channel[b], variance[b], over_bins[b] = mean.take(place, 1), error.take(place, 1), 1
            if _is_rising(tones):
                # A bin's error is about the smaller of its power and a level that all bins share.
                share = wiener.bin_power / (wiener.bin_power + (error.sum() / (error.size * power) + 1e-12))
                over_bins[b] = share * (share.size / share.sum())
        arrays = channel, variance, over_bins.reshape(len(links), -1)
        channels, variances, shapes = (torch.from_numpy(array).to(history.value.device) for array in arrays)
        return Solved(channels, variances, shapes, depths, misfits)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, dense) + 100 * rows * self._depth

    @property
    def _depth(self) -> int:
        return max(self.settings.window, self.settings.longest_window)

    def _history(self, state: TwinState, readings: Readings) -> Readings:
        if not isinstance(state.belief, WienerBelief):
            return readings.mapped(lambda latest: latest.unsqueeze(1))

        def joined(latest: Tensor, earlier: Tensor) -> Tensor:
            earlier = earlier[:, : self._depth - 1] if earlier.shape[1] >= self._depth else earlier
            if latest.shape[1] != earlier.shape[2]:
                return stack_rows([latest, *earlier.unbind(1)])
            return torch.cat([latest.unsqueeze(1), earlier], 1)

        parts = [readings, state.belief.history]
        if any(isinstance(part, BeamReadings) for part in parts):
            parts = [part.as_beams(state.belief.entry_variance.shape[1]) for part in parts]
        return parts[0].mapped(joined, parts[1])

    def _gaps(self, state: TwinState) -> Tensor | None:
        """Between the epochs of `_history`."""
        before = state.belief
        if not isinstance(before, WienerBelief) or (before.gaps is None and state.interval is None):
            return None
        earlier = torch.ones_like(before.history.noise[:, 1:, 0]) if before.gaps is None else before.gaps
        return torch.cat([state.gap.unsqueeze(-1), earlier], -1)[:, : self._depth - 1]

    def _belief(
        self, state: TwinState, history: Readings, gaps: Tensor | None, ahead: float
    ) -> tuple[WienerBelief, list[float]]:
        """With `Solved.misfits`."""
        tones, before = tone_numbers(state), state.belief
        channel, variance, over_bins, depths, misfits = self.solve(
            history, before.bins // len(tones), tones, ahead, gaps
        )
        known = None if all(depths) else history.noise.flatten(1).any(-1)
        if known is not None and isinstance(before, WienerBelief):
            # When the last pilots leave the window, only their power is remembered.
            silent = ~known & before.history.noise.flatten(1).any(-1)
            left = (before.mean.abs().square() + before.variance).mean(-1)
            variance, over_bins = variance + (silent * left)[:, None, None], over_bins + silent.unsqueeze(-1)
            known = known | silent
        # An epoch that has left the window never comes back into it.
        depth = max(1, *depths)
        history, gaps = history.mapped(lambda part: part[:, :depth]), None if gaps is None else gaps[:, : depth - 1]
        return WienerBelief(*grid_fields(channel, variance, known, before, over_bins), history, gaps), misfits

    def _window(self, tones: tuple[int, ...], link: Link) -> Window:
        present = link.noise > 0
        age, (antenna, column) = present.nonzero()[0], np.divmod(link.positions[present], len(tones))
        points = np.stack([age, antenna, _places(tones)[column]], -1)
        window = Window(points, link.value[present], link.noise[present].astype(float), ages=link.ages)
        last_heard = age[np.unique(column, return_index=True)[1]]
        kept = (age < self.settings.window) | np.isin(age, last_heard)
        window = _through_beams(window, link.beams, kept) if link.beams is not None and len(age) else window.at(kept)
        return pooled(window, self.settings.noise_spread)

    def _comb(self, repeats: Repeats, antennas: int, tones: tuple[int, ...]) -> CombFilter | None:
        key = antennas, tones, repeats.positions.tobytes(), repeats.values.dtype
        if key not in self._combs:
            if len(self._combs) >= KEPT_FILTERS:
                self._combs.clear()
            link = Link(repeats.positions[None], repeats.values[:1], np.ones((1, len(repeats.positions))), None, None)
            epoch = self._window(tones, link)
            self._combs[key] = CombFilter.of(self._filter(epoch, antennas, tones), epoch)
        return self._combs[key]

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


def _links(history: Readings, gaps: Tensor | None) -> list[Link]:
    none = [None] * len(history.value)
    index, value, noise = (part.numpy(force=True) for part in (history.index, history.value, history.noise))
    ages = none if gaps is None else map(_ages, gaps.numpy(force=True))
    beams = history.beams.numpy(force=True) if isinstance(history, BeamReadings) else none
    return [Link(*parts) for parts in zip(index, value, noise, ages, beams, strict=True)]


def _power(pilots: Window | Repeats) -> float:
    """Of the channel under them."""
    noise = float(pilots.noise.sum()) / len(pilots.noise)
    return max(float(np.vdot(pilots.values, pilots.values).real) / pilots.values.size - noise, LEAST_SNR * noise)


@lru_cache(8)
def _places(tones: tuple[int, ...]) -> np.ndarray:
    """Each column's place among the rising tones."""
    return np.argsort(np.argsort(tones))


@lru_cache(8)
def _is_rising(tones: tuple[int, ...]) -> bool:
    return tones == tuple(sorted(tones))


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
    last_heard = np.sort(age[np.unique(beam, return_index=True)[1]])[: beams.shape[-1]]
    kept = kept | np.isin(age, last_heard)
    used, beam = np.unique(beam[kept], return_inverse=True)
    points = np.stack([age[kept], beam, tone[kept]], -1)
    return window.at(kept)._replace(points=points, beams=listed[used].astype(complex))


def _loaded(spectrum: tuple[np.ndarray, float, float], loading: float, lags: np.ndarray) -> np.ndarray:
    return (1 - loading) * correlation(*spectrum, lags) + loading * np.sinc(lags)


def _spacing(window: Window, tones: np.ndarray) -> int:
    """The least gap between two tones that one antenna heard in one epoch."""
    points = window.points[np.lexsort(window.points.T[::-1])]
    gaps = np.diff(tones[points[:, TONE]])[~np.diff(points[:, AGE:TONE], axis=0).any(-1)]
    return int(gaps[gaps > 0].min()) if gaps.any() else 1
