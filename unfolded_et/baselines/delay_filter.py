"""A Wiener filter along the band, for a power delay profile that is read from the packet in hand.

Each row is taken as a sum of independent delays, on a grid finer than the DFT's, with powers p that all rows share.
With a a delay's phase slope over the pilots y, and K = Σ p a aᴴ + noise, a step on the likelihood is

    p ← p · Σ |aᴴK⁻¹y|² / Σ aᴴK⁻¹a,

summed over rows and stretches. A path's leakage into other delays is explained by the path itself, so it does not
stand out, and the band's edges need no taper.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, special

from unfolded_et.baselines.on_grid import LEAST_SNR
from unfolded_et.baselines.stretches import Comb, Pattern, Stretch, patterns
from unfolded_et.settings import require_within

LEAST_NOISE_SHARE = 1e-9  # of the link's power; with less, rounding could make K indefinite
GAIN_STEP = 4.0  # rows within this factor of each other's power share a solve
FIRST_THRESHOLD, FIRST_SHARE = 2.0, 0.1  # a delay starts with its power above that much noise, or this share of it
EMPTY_SHARE = 0.15  # at least so many of the delays are taken to hold noise alone
ALIAS_WEIGHT = 0.03  # at the start, of a delay beyond what the usual gap between scattered pilots resolves
OVERSTEP = 1.4  # the power of each step's factor; at one, twice as many steps are needed
BEFORE_ONSET, RISE_BINS = 0.2, 1.0  # the share of the power before the strong paths, and how early a path may show
FOLDED = 0.55  # a profile that has been folded into the range seems so much shorter than it is
EMPTY, TELLING_BINS = 0.05, 7.0  # of the mean power; so many such bins in all make an end likely
LEAST_PROFILE = 1e-3  # of the noise, spread over all delays


@dataclass(frozen=True)
class DelayFilterSettings:
    earliest: float = -0.25  # where the delays begin, over the range that the comb resolves
    oversampling: int = 4  # delays per DFT bin
    steps: int = 4  # on the likelihood
    smoothing: float = 1.0  # the width in DFT bins over which one row's evidence is pooled; more rows need less
    threshold: float = 3.0  # the standard deviations by which a weak delay has to stand out
    caution: float = 3.0  # the variance's allowance for a profile that was fitted to the same pilots
    most_pilots: int = 160  # in one solve; a longer band is cut into overlapping stretches

    def __post_init__(self) -> None:
        require_within(self, -1, 0, "earliest")
        require_within(self, 2, 16, "oversampling")
        require_within(self, 1, math.inf, "steps")
        require_within(self, 0, math.inf, "smoothing", "threshold", "caution")
        require_within(self, 8, math.inf, "most_pilots")


class Denoised(NamedTuple):
    """[R,K] each, and zero out of every pilot's reach."""

    value: np.ndarray
    variance: np.ndarray
    near: np.ndarray  # less than the comb's spacing from a pilot


class DelayFilter:
    """For one packet of one link: `value` and `noise` [R,K] on rising `tones` [K], with no noise where none came."""

    def __init__(self, settings: DelayFilterSettings, value: np.ndarray, noise: np.ndarray, tones: np.ndarray) -> None:
        self.settings, self.tones, self.shape, heard = settings, tones, value.shape, noise > 0
        self.comb = Comb.of(heard, tones)
        received = (abs(value) ** 2).sum(-1) / heard.sum(-1).clip(1)
        self.noise = noise[heard].mean()
        signal = np.maximum(received - noise.sum(-1) / heard.sum(-1).clip(1), LEAST_SNR * self.noise)
        self.signal = np.average(signal, weights=heard.sum(-1))
        gains = GAIN_STEP ** np.round(np.log(signal / self.signal) / np.log(GAIN_STEP))
        self.patterns = patterns(value, noise, gains, tones, self.comb.spacing, settings.most_pilots)
        self.span = 1 + max(int(pattern.steps[-1]) for pattern in self.patterns)
        self.cells = fft.next_fast_len(settings.oversampling * self.span)
        # In cycles per step of the comb, in the FFT's order.
        self.delays = (np.arange(self.cells) / self.cells - settings.earliest) % 1 + settings.earliest
        self.looks = heard.sum() / max(len(pattern.steps) for pattern in self.patterns)
        self.width = settings.smoothing / math.sqrt(self.looks)
        self.scatter = (self.looks * (1 + 2 * self.width)) ** -0.5  # of a smoothed power, over its mean

    def floor(self) -> float:
        """The power in the emptiest delays. A mean over several looks at noise follows a gamma law."""
        return np.quantile(self._periodogram(), EMPTY_SHARE) * self.looks / special.gammaincinv(self.looks, EMPTY_SHARE)

    def likeliest_noise(self) -> float:
        """The factor on `noise` that is likeliest together with the profile."""
        return self._fitted(free_noise=True)[1]

    def denoised(self) -> Denoised:
        profile, scale = self._fitted(free_noise=False)
        found = Denoised(np.zeros(self.shape, complex), np.zeros(self.shape), np.zeros(self.shape, bool))
        aliased = self._aliased(profile)
        for pattern in self.patterns:
            inverse = self._inverse(pattern, profile, scale)
            duals, doubt = inverse @ pattern.values, self._doubt(pattern, inverse, profile)
            alike: dict[bytes, list[int]] = defaultdict(list)
            for column, stretch in enumerate(pattern.stretches):
                alike[self._offsets(stretch).tobytes()].append(column)
            for columns in alike.values():
                offsets = self._offsets(pattern.stretches[columns[0]])
                towards = pattern.gain * self._towards(pattern, offsets, profile)
                explained = np.einsum("kn,kn->k", towards @ inverse, towards.conj()).real
                variance = (pattern.gain * profile.sum() - explained).clip(LEAST_NOISE_SHARE * self.noise) + doubt
                variance += pattern.gain * aliased * (offsets % self.comb.spacing > 0)
                pilots = pattern.steps * self.comb.spacing
                near = pilots.searchsorted(offsets - self.comb.spacing, "right") < pilots.searchsorted(
                    offsets + self.comb.spacing
                )
                for column, estimate in zip(columns, (towards @ duals[:, columns]).T, strict=True):
                    row, _, targets = pattern.stretches[column]
                    for whole, part in zip(found, (estimate, variance, near), strict=True):
                        whole[row, targets] = part
        return found

    def _fitted(self, free_noise: bool) -> tuple[np.ndarray, float]:
        """The profile [cells], and the factor on the noise."""
        s, scale, profile = self.settings, 1.0, self._first_profile()
        for _ in range(s.steps):
            profile = profile + LEAST_PROFILE * scale * self.noise / self.cells
            seen, expected = np.zeros((2, self.cells))
            noise_seen = noise_expected = 0.0
            for pattern in self.patterns:
                inverse = self._inverse(pattern, profile, scale)
                duals, count = inverse @ pattern.values, len(pattern.stretches)
                seen += pattern.gain * self._along_delays(pattern, duals)
                expected += pattern.gain * count * self._precision(pattern, inverse)
                noise_seen += pattern.noise @ (abs(duals) ** 2).sum(-1)
                noise_expected += count * pattern.noise @ inverse.diagonal().real
            # Noise scatters a weak delay's ratio, so it is pooled with its neighbours' and has to beat chance.
            # A strong one goes by its own, which lets it narrow down to a single path.
            kept, ratio = self._kept(profile, expected / self.looks), seen / expected
            ratio = kept**2 * ratio + (1 - kept**2) * self._smoothed(ratio)
            profile = profile * (ratio / (1 + s.threshold * self.scatter * (1 - kept))) ** OVERSTEP
            if free_noise:
                scale = max(scale * noise_seen / noise_expected, LEAST_NOISE_SHARE)
        return profile + LEAST_PROFILE * scale * self.noise / self.cells, scale

    def _first_profile(self) -> np.ndarray:
        resolved = self.delays * self.comb.usual_gap / self.comb.spacing - self.settings.earliest
        seen = self._smoothed(self._periodogram())
        profile = np.maximum(seen - FIRST_THRESHOLD * self.noise, FIRST_SHARE * seen)
        profile *= np.where((resolved >= 0) & (resolved <= 1), 1, ALIAS_WEIGHT)
        return profile * self.signal / max(profile.sum(), np.finfo(float).tiny)

    def _periodogram(self) -> np.ndarray:
        """[cells] under a taper, scaled so that white noise gives its power."""
        total, weight = np.zeros(self.cells), 0.0
        for pattern in self.patterns:
            taper = np.sin(np.pi * (pattern.steps + 1) / (pattern.steps[-1] + 2)) ** 2
            total += self._along_delays(pattern, taper[:, None] * pattern.values)
            weight += len(pattern.stretches) * taper @ taper
        return total / weight

    def _smoothed(self, per_delay: np.ndarray) -> np.ndarray:
        cells = self.width * self.cells / self.span
        return ndimage.gaussian_filter1d(per_delay, cells, mode="wrap") if cells > 0.1 else per_delay

    def _along_delays(self, pattern: Pattern, vectors: np.ndarray) -> np.ndarray:
        """Σ |aᴴv|² [cells] over `vectors` [n,S]."""
        spread = np.zeros((vectors.shape[1], self.cells), complex)
        spread[:, pattern.steps] = vectors.T
        return (abs(fft.ifft(spread, norm="forward")) ** 2).sum(0)

    def _precision(self, pattern: Pattern, inverse: np.ndarray) -> np.ndarray:
        """aᴴK⁻¹a [cells], from the sums along the diagonals."""
        lags = ((pattern.steps[:, None] - pattern.steps) % self.cells).ravel()
        real, imaginary = (np.bincount(lags, part.ravel(), self.cells) for part in (inverse.real, inverse.imag))
        precision = fft.ifft(real + 1j * imaginary, norm="forward").real
        return precision.clip(1e-12 * precision.max())

    def _kept(self, profile: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """[cells] about the share of each delay that the filter lets through."""
        return (profile * precision * self.cells / self.span).clip(0, 1)

    def _aliased(self, profile: np.ndarray) -> float:
        """The error between a comb's pilots from the paths that really lie a range later.

        The profile may go on as in its emptiest quarter. Unless enough empty delays show that it has ended, it may
        also go on as an exponential with its mean delay, and a weak path before the onset may be a late one.
        """
        quarters = ndimage.uniform_filter1d(profile, max(1, self.cells // 4), mode="wrap")
        order, total = self.delays.argsort(), profile.sum()
        onset = self.delays[order[profile[order].cumsum().searchsorted(BEFORE_ONSET * total)]]
        early = self.delays < min(onset, 0) - RISE_BINS / self.span
        mean_delay = profile @ (self.delays - onset).clip(0) / total + 1e-3
        by_bin = ndimage.uniform_filter1d(profile, max(1, round(self.cells / self.span)), mode="wrap")
        open_ended = math.exp(-self.span * np.mean(self.cells * by_bin < EMPTY * total) / TELLING_BINS)
        unseen = open_ended * (2 * total * math.exp(-FOLDED / mean_delay) + profile[early].sum())
        return max(2 * self.cells * quarters.min(), unseen)

    def _inverse(self, pattern: Pattern, profile: np.ndarray, scale: float) -> np.ndarray:
        """K⁻¹ [n,n]."""
        among = (pattern.gain * fft.fft(profile))[pattern.steps[:, None] - pattern.steps]
        among[np.diag_indices_from(among)] += np.maximum(scale * pattern.noise, LEAST_NOISE_SHARE * among[0, 0].real)
        lower = linalg.lapack.zpotri(linalg.cholesky(among, lower=True, check_finite=False), lower=True)[0]
        return lower + np.tril(lower, -1).conj().T

    def _doubt(self, pattern: Pattern, inverse: np.ndarray, profile: np.ndarray) -> float:
        """The error that a wrong weight adds: most where a delay is half kept, and less the more rows tell of it."""
        kept = self._kept(pattern.gain * profile, self._precision(pattern, inverse))
        unsure = np.mean(kept * (1 - kept)) * self.span / len(pattern.steps)
        return self.settings.caution * pattern.noise.mean() * unsure * self.scatter

    def _offsets(self, stretch: Stretch) -> np.ndarray:
        return self.tones[stretch.targets] - self.tones[stretch.pilots[0]]

    def _towards(self, pattern: Pattern, offsets: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The covariance [k,n] of the tones at `offsets` from the first pilot with the pilots."""
        steps, between = np.divmod(offsets, self.comb.spacing)
        shifts, shift = np.unique(between, return_inverse=True)
        lags = fft.fft(profile * np.exp(-2j * np.pi * np.outer(shifts / self.comb.spacing, self.delays)))
        return lags[shift[:, None], (steps[:, None] - pattern.steps) % self.cells]


def noise_scale(settings: DelayFilterSettings, value: np.ndarray, noise: np.ndarray, tones: np.ndarray) -> float:
    """The factor on `noise` that the packet's empty delays call for. The arguments are a `DelayFilter`'s."""
    received, given = np.mean(abs(value[noise > 0]) ** 2), noise[noise > 0].mean()
    least = LEAST_NOISE_SHARE * received
    first = np.clip(DelayFilter(settings, value, noise * least / given, tones).floor(), least, received) / given
    return float(first * DelayFilter(settings, value, first * noise, tones).likeliest_noise())
