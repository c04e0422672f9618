"""`WindowFilter.estimate` for one pattern that comes again and again, with all that depends on it worked out once."""

from typing import NamedTuple

import numpy as np

from unfolded_et.baselines.window_filter import (
    AGE,
    ANTENNA,
    LEAST_NOISE_SHARE,
    TONE,
    Factor,
    Window,
    WindowFilter,
    factored,
)

EQUAL_WITHIN = 1e-4  # noise levels; a radio's sync leaves them this much rounding


class Repeats(NamedTuple):
    """A link's epochs, all with the same pilots and each with one noise level."""

    positions: np.ndarray  # [M] flat and antenna-major
    epochs: np.ndarray  # [T] ago
    values: np.ndarray  # [T, M]
    noise: np.ndarray  # [T]
    ages: np.ndarray | None  # as in a `Window`

    @staticmethod
    def of(
        index: np.ndarray, value: np.ndarray, noise: np.ndarray, ages: np.ndarray | None, window: int
    ) -> "Repeats | None":
        """From readings [epochs, M], the latest first, if they are such: those in the `window`, or else the last."""
        level = noise.max(-1)
        if len(epochs := level.nonzero()[0]) == 0:
            return None
        if len(epochs) < len(level):
            index, value, noise, level = index[epochs], value[epochs], noise[epochs], level[epochs]
        if not (present := noise[0] > 0).all():
            if noise[:, ~present].any():
                return None
            index, value, noise = index[:, present], value[:, present], noise[:, present]
        if (index != index[0]).any() or (noise.min(-1) < (1 - EQUAL_WITHIN) * level).any():
            return None
        kept = max(1, epochs.searchsorted(window))
        return Repeats(index[0], epochs[:kept], value[:kept], level[:kept].astype(float), ages)


class Axis(NamedTuple):
    """A factor of the covariance, in its eigenvectors."""

    strength: np.ndarray  # [n]
    vectors: np.ndarray  # [n, n]
    reach: np.ndarray  # [targets, n]
    squared: np.ndarray  # its squared magnitude

    @staticmethod
    def of(wiener: WindowFilter, factor: Factor, targets: np.ndarray, ahead: float = 0.0) -> "Axis":
        (strength, vectors), (reach, squared) = wiener.eigen(factor), wiener.reach(factor, targets, ahead)
        return Axis(strength.astype(squared.dtype), vectors, reach, squared)


class CombFilter(NamedTuple):
    """For antennas that all hear the same tones, in every epoch."""

    wiener: WindowFilter
    space: Axis
    stretches: list[tuple[np.ndarray, slice, Axis]]  # their pilots [A,m] among the M, their targets, and their tones

    @staticmethod
    def of(wiener: WindowFilter, epoch: Window) -> "CombFilter | None":
        """For the pattern of one `epoch`, if it is such."""
        numbered = epoch._replace(values=np.arange(len(epoch.values)))
        if [factor.axes for factor in factored(numbered)[0]] != [(ANTENNA,), (AGE,), (TONE,)]:
            return None
        stretches = []
        for part, targets in wiener.tiles(numbered):
            (antennas, _, tones), numbers, _ = factored(part)
            places = slice(targets[0], targets[-1] + 1)
            stretches.append((numbers[:, 0].astype(int), places, Axis.of(wiener, tones, targets)))
        return CombFilter(wiener, Axis.of(wiener, antennas, targets), stretches)

    def estimate(self, repeats: Repeats, power: float, ahead: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The channel and its error variance [A,K], and the latest epoch's innovation power over its noise's."""
        wiener, space, level = self.wiener, self.space, repeats.noise.max()
        weights, points = np.sqrt(level / repeats.noise), np.zeros((len(repeats.epochs), 3), int)
        points[:, AGE] = repeats.epochs
        time = Axis.of(wiener, Factor((AGE,), points, weights, None, repeats.ages), points[:1, TONE], ahead)
        # Conjugating the pilots spares a conjugated copy of each stretch's eigenvectors.
        by_time = (time.vectors.T * weights.astype(time.strength.dtype)) @ repeats.values.conj()
        reach, squared = np.vstack([time.reach, time.vectors[0]]), np.vstack([time.squared, abs(time.vectors[0]) ** 2])
        noise_share = float(max(level / power, LEAST_NOISE_SHARE))
        shape = len(wiener.space), len(wiener.tones)
        mean, explained, misfit = np.empty(shape, reach.dtype), np.empty(shape, squared.dtype), 0.0
        for pilots, targets, band in self.stretches:
            modes = (space.vectors.T @ by_time.take(pilots, 1)).reshape(-1, pilots.shape[1]) @ band.vectors
            gain = 1 / (time.strength[:, None] * (space.strength[:, None] * band.strength).ravel() + noise_share)
            now, dual = (reach.conj() @ (modes.reshape(gain.shape) * gain)).conj().reshape(2, *pilots.shape)
            known, precision = (squared @ gain).reshape(2, *pilots.shape)
            mean[:, targets] = space.reach @ now @ band.reach.T
            explained[:, targets] = space.squared @ known @ band.squared.T
            innovation = dual / precision  # a pilot less its forecast from the others is (K⁻¹y)ᵢ / (K⁻¹)ᵢᵢ
            misfit += float(np.vdot(innovation, innovation).real) / (pilots.size * len(self.stretches) * level)
        prior = wiener.space.diagonal().real.astype(squared.dtype)
        return mean, power * np.maximum(prior[:, None] - explained, 0), misfit
