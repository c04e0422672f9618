"""The linear minimum-error estimate of a grid from a window of pilots, under a product covariance.

With C the covariance, p the link's power and y the pilots at the points P:

    estimate = p C(·,P) (p C(P,P) + noise)⁻¹ y,    variance = p C(·,·) - p² C(·,P) (p C(P,P) + noise)⁻¹ C(P,·)

Where the points are a product of smaller sets, as when all antennas hear the same tones, C(P,P) is a Kronecker
product. Its factors' eigenvectors then serve every link, spatial mode and noise level, and are cached.
Through beams W, the spatial covariance S becomes W S Wᴴ among the pilots and S Wᴴ towards the antennas.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

AGE, ANTENNA, TONE = range(3)
CACHE_BYTES = 600e6
LEAST_NOISE_SHARE = 1e-11  # of the link's power; with less, rounding could make the covariance indefinite
LONGEST_STRETCH = 320  # tones that are heard in every epoch; longer ones cost more per tone and gain next to nothing
NOISE_FIT_PILOTS = 256  # for patterns that have to be diagonalised anew in every epoch
NOISE_SHARES = np.logspace(-7, 2, 181)  # the candidates, over the link's power
USUAL_NOISE_SHARE, USUAL_NOISE_PULL = 0.1, 0.05  # decide where the pilots cannot


class Window(NamedTuple):
    """One link's pilots. The filter takes them `in_order`."""

    points: np.ndarray  # [n, 3] epochs ago, antenna, and the tone's place from the band's lower edge
    values: np.ndarray  # [n]
    noise: np.ndarray  # [n]
    beams: np.ndarray | None = None  # [C, A]; the points then name rows of this in place of antennas
    ages: np.ndarray | None = None  # how long ago each epoch came, if not one unit after another

    def at(self, rows: np.ndarray) -> "Window":
        return Window(self.points.take(rows, 0), self.values[rows], self.noise[rows], self.beams, self.ages)

    def in_order(self) -> "Window":
        """By antenna, then by age, then by tone."""
        return self.at(np.lexsort([self.points[:, axis] for axis in (TONE, AGE, ANTENNA)]))


class Cache:
    """Keeps the arrays that were used last, up to CACHE_BYTES."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get(self, key: Hashable, make: Callable[[], tuple[np.ndarray, ...]]) -> Any:
        if key not in self._entries:
            arrays = make()
            self._entries[key] = arrays, sum(array.nbytes for array in arrays) + 2**16
            self._bytes += self._entries[key][1]
        self._entries.move_to_end(key)
        while self._bytes > CACHE_BYTES and len(self._entries) > 1:
            self._bytes -= self._entries.popitem(last=False)[1][1]
        return self._entries[key][0]


class Factor(NamedTuple):
    """Pilots' places on some of the axes, and the weights that make their noise equal."""

    axes: tuple[int, ...]
    points: np.ndarray  # [n, 3]
    weights: np.ndarray  # [n]
    beams: np.ndarray | None  # the window's, if ANTENNA is among the axes
    ages: np.ndarray | None  # the window's, if AGE is

    @property
    def times_ago(self) -> np.ndarray:
        """Of every epoch back to the oldest among the points."""
        epochs = self.points[:, AGE].max() + 1
        return np.arange(epochs) if self.ages is None else self.ages[:epochs]


class Product(NamedTuple):
    """Pilots on every combination of the factors' points. The last factor has the tones."""

    factors: list[Factor]
    values: np.ndarray  # weighted, with one axis for each factor
    noise: float  # that is left in those


@dataclass(eq=False)
class WindowFilter:
    time: Callable[[np.ndarray], np.ndarray]  # the correlation at lags in epochs
    space: np.ndarray  # [A, A]
    band: np.ndarray  # the correlation at each lag in `tones`; negative ones count from the end
    tones: np.ndarray  # [K] rising
    most_pilots: int  # in one solve
    cache: Cache
    precision: np.dtype  # complex; factors are found in double precision, and kept and applied in this

    def estimate(self, window: Window, power: float, ahead: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The channel and its error variance, [A,K] each, `ahead` epochs after the window's last."""
        mean = np.zeros((len(self.space), len(self.tones)), complex)
        explained = np.zeros(mean.shape)
        for part, targets in self.tiles(window):
            mean[:, targets], explained[:, targets] = self._solve(part, power, targets, ahead)
        return mean, power * (self.space.diagonal().real[:, None] - explained).clip(0)

    def gain(self, window: Window) -> float:
        """The mean power of the window's pilots, over the link's."""
        if window.beams is None:
            return 1.0
        return float((window.beams @ self.space * window.beams.conj()).sum(-1).real[window.points[:, ANTENNA]].mean())

    def likeliest_noise(self, window: Window) -> float:
        """The one noise level that, with the best power, gives the pilots their highest likelihood."""
        tiles = list(self.tiles(window._replace(noise=np.ones(len(window.noise))), NOISE_FIT_PILOTS))
        factors, y, _ = tiles[len(tiles) // 2][0]
        strength, modes = self._in_modes(factors, y)
        spread = strength.ravel() + NOISE_SHARES[:, None]
        power = (abs(modes.ravel()) ** 2 / spread).mean(-1)
        cost = y.size * np.log(power) + np.log(spread).sum(-1)
        best = np.argmin(cost + USUAL_NOISE_PULL * np.log(NOISE_SHARES / USUAL_NOISE_SHARE) ** 2)
        return float(power[best] * NOISE_SHARES[best])

    @cached_property
    def bin_power(self) -> np.ndarray:
        """[A,K] the power in the angle-delay bins."""
        angle = np.fft.ifft(np.fft.fft(self.space, axis=0), axis=1).diagonal().real
        by_shift = [self.band[np.roll(self.tones, -shift) - self.tones].mean() for shift in range(len(self.tones))]
        return np.outer(angle, np.fft.ifft(by_shift, norm="forward").real).clip(0)

    def tiles(self, window: Window, most_at_once: int | None = None) -> Iterator[tuple[Product, np.ndarray]]:
        """Stretches of the band, each with the pilots in and around it. One, if they all fit in a solve.

        `most_at_once` replaces `most_pilots` where the pilots form no product.
        """
        whole = factored(window)
        *others, last = whole.factors
        places = last.points[:, TONE]
        most = self.most_pilots if others else most_at_once or self.most_pilots
        most = min(most, LONGEST_STRETCH) if last.axes == (TONE,) else most
        heard = np.unique(places)
        if len(places) <= most:
            yield whole, np.arange(len(self.tones))
            return
        width = max(1, most * len(heard) // len(places))
        margin = width // 4
        starts = [*range(0, len(heard) - width, width - 2 * margin), len(heard) - width]
        edges = [0, *(heard[start + margin] for start in starts[1:]), len(self.tones)]
        for start, low, high in zip(starts, edges, edges[1:], strict=False):
            near = (heard[start] <= places) & (places <= heard[start + width - 1])
            factors = others + _split(last._replace(points=last.points[near], weights=last.weights[near]))
            yield _product(factors, whole.values[..., near], whole.noise), np.arange(low, high)

    def _solve(self, part: Product, power: float, targets: np.ndarray, ahead: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimate on the tones `targets`, and the part of C(·,·) that it explains."""
        factors, y, noise = part
        shape, noise_share = (len(self.space), len(targets)), max(noise / power, LEAST_NOISE_SHARE)
        if len(factors) == 1 and (key := ("met", self._key(factors[0]))) not in self.cache:
            # Eigenvectors cost ten Cholesky factors, which pays only for a pattern that comes again.
            self.cache.get(key, tuple)
            root = linalg.cholesky(self._among(factors[0]) + noise_share * np.eye(len(y)), lower=True)
            right = np.column_stack([y, self._towards(factors[0], targets, ahead).conj().T])
            white = linalg.solve_triangular(root, right, lower=True, check_finite=False)
            reach = white[:, 1:].conj().T
            return (reach @ white[:, 0]).reshape(shape), (abs(reach) ** 2).sum(-1).reshape(shape)
        strength, modes = self._in_modes(factors, y)
        gain = 1 / (strength + noise_share)
        reach, squared = zip(*(self.reach(factor, targets, ahead) for factor in factors), strict=True)
        return _kronecker(reach, gain * modes).reshape(shape), _kronecker(squared, gain).reshape(shape)

    def _in_modes(self, factors: Sequence[Factor], y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of C(P,P), and y in its eigenvectors, each with one axis per factor."""
        values, vectors = zip(*map(self.eigen, factors), strict=True)
        modes = _kronecker([v.T for v in vectors], y.conj()).conj()
        return reduce(np.multiply.outer, values), modes.astype(complex)

    def eigen(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        def make() -> tuple[np.ndarray, np.ndarray]:
            try:
                values, vectors = linalg.eigh(self._among(factor), driver="evd", check_finite=False)
            except linalg.LinAlgError:
                # The quick method can fail on the many equal eigenvalues that loading leaves.
                values, vectors = linalg.eigh(self._among(factor), driver="ev", check_finite=False)
            return values.clip(0), vectors.astype(self.precision)

        return self.cache.get(self._key(factor), make)

    def reach(self, factor: Factor, targets: np.ndarray, ahead: float) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the targets with the factor's modes, and its squared magnitude."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            reach = (self._towards(factor, targets, ahead) @ self.eigen(factor)[1]).astype(self.precision)
            return reach, abs(reach) ** 2

        offsets = (self.tones[targets] - self.tones[factor.points[0, TONE]]).tobytes() * (TONE in factor.axes)
        return self.cache.get((self._key(factor), offsets, ahead * (AGE in factor.axes)), make)

    def _key(self, factor: Factor) -> Hashable:
        """Equal for pilots that differ by a shift along the band."""
        points = factor.points.copy()
        points[:, TONE] = self.tones[points[:, TONE]] - self.tones[points[0, TONE]]
        beams = None if factor.beams is None else factor.beams.tobytes()
        ages = None if factor.ages is None else factor.times_ago.tobytes()
        return self, factor.axes, points[:, factor.axes].tobytes(), factor.weights.tobytes(), beams, ages

    def _among(self, factor: Factor) -> np.ndarray:
        space = self.space if factor.beams is None else factor.beams @ self.space
        return factor.weights[:, None] * self._covariance(factor.points, space, 0.0, factor)

    def _towards(self, factor: Factor, targets: np.ndarray, ahead: float) -> np.ndarray:
        antennas = np.arange(len(self.space) if ANTENNA in factor.axes else 1)
        places = np.meshgrid([0], antennas, targets if TONE in factor.axes else [0], indexing="ij")
        return self._covariance(np.stack(places, -1).reshape(-1, 3), self.space, ahead, factor)

    def _covariance(self, points: np.ndarray, space: np.ndarray, ahead: float, factor: Factor) -> np.ndarray:
        """Between `points`, moved `ahead`, and the factor's weighted pilots, over the factor's axes.

        `space` is the covariance of the points' rows with the antennas.
        """
        space = space if factor.beams is None else space @ factor.beams.conj().T
        ages = factor.times_ago

        def along(axis: int) -> np.ndarray:
            rows, columns = points[:, axis], factor.points[:, axis]
            if axis == TONE:
                return self.band[self.tones[rows, None] - self.tones[columns]]
            return (space if axis == ANTENNA else self.time(ahead + ages - ages[:, None]))[rows].take(columns, 1)

        return reduce(np.multiply, map(along, factor.axes), factor.weights)


def pooled(window: Window, spread: float) -> Window:
    """Noise levels within a factor `spread` as their mean, wherever unequal ones would take a large new factor."""
    if len(window.noise) == 0 or not window.noise.min() < window.noise.max() <= spread * window.noise.min():
        return window
    if factored(window).factors[-1].axes == (TONE,):
        return window
    return window._replace(noise=np.full_like(window.noise, window.noise.mean()))


def factored(window: Window) -> Product:
    """The pilots as a product of as many factors as possible."""
    level = float(window.noise.max())
    weights = np.sqrt(level / window.noise)
    whole = Factor((ANTENNA, AGE, TONE), window.points, weights, window.beams, window.ages)
    return _product(_split(whole), window.values * weights, level)


def _product(factors: list[Factor], values: np.ndarray, noise: float) -> Product:
    return Product(factors, values.reshape([len(each.points) for each in factors]), noise)


def _split(whole: Factor) -> list[Factor]:
    """Take the leading axis off as a factor of its own, for as long as the rest is the same at each of its places."""

    def factor(axes: tuple[int, ...], points: np.ndarray, weights: np.ndarray) -> Factor:
        beams, ages = whole.beams if ANTENNA in axes else None, whole.ages if AGE in axes else None
        return Factor(axes, points, weights, beams, ages)

    # Beams that take turns form no product with the epochs, but both together form one with the tones.
    for leading in range(1, len(whole.axes) if whole.beams is not None else min(2, len(whole.axes))):
        first, others = whole.axes[:leading], whole.axes[leading:]
        starts = np.any([np.diff(whole.points[:, axis]) for axis in first], 0).nonzero()[0] + 1
        size = len(whole.points) // (len(starts) + 1)
        if not np.array_equal(starts, np.arange(size, len(whole.points), size)):
            continue
        groups, weights = whole.points.reshape(-1, size, 3), whole.weights.reshape(-1, size)
        within = weights / weights[:, :1]
        if all((part == part[0]).all() for part in (within, *(groups[..., axis] for axis in others))):
            return [factor(first, groups[:, 0], weights[:, 0]), *_split(factor(others, groups[0], within[0]))]
    return [whole]


def _kronecker(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply each matrix along its own axis of `values`."""
    for matrix in matrices:
        values = np.tensordot(values.astype(matrix.dtype), matrix, (0, 1))
    return values
