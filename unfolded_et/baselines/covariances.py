"""A channel's covariance as a product over time, space and frequency, and its estimation from true channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from unfolded_et.errors import InputError
from unfolded_et.settings import require

LEAST_CELLS = 512  # of a spectrum
LIKELIHOOD_STEPS = 12
LIKELIHOOD_FLOOR = 1e-6  # white power that keeps the fit's inverses finite


def correlation(power: np.ndarray, low: float, high: float, lags: np.ndarray) -> np.ndarray:
    """At any `lags`, for a spectrum whose equal cells fill [low, high] cycles per unit lag with `power`."""
    width = (high - low) / len(power)
    centres = low + width * (np.arange(len(power)) + 0.5)
    distinct, place = np.unique(lags, return_inverse=True)
    lines = np.polynomial.polynomial.polyval(np.exp(-2j * np.pi * width * distinct), power / power.sum())
    return (lines * np.exp(-2j * np.pi * centres[0] * distinct) * np.sinc(width * distinct))[place].reshape(lags.shape)


@dataclass(frozen=True)
class SiteCovariances:
    """What `tune` measured, as numbers separated by spaces. Each spectrum's cells fill -0.5 to 0.5 cycles."""

    doppler: str  # per epoch
    delay: str  # per tone
    space: str  # [A,A] row by row, real and imaginary parts in turn

    def __post_init__(self) -> None:
        try:
            doppler, delay, space = self.arrays
        except ValueError:
            raise InputError("holds text that is no spectrum or square matrix; run `unfolded-et tune` again") from None
        powers = (doppler, delay, space.diagonal().real)
        valid = all(np.isfinite(p).all() and (p >= 0).all() and p.any() for p in powers) and np.isfinite(space).all()
        require(bool(valid), "holds negative, infinite or no power; run `unfolded-et tune` again")

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        doppler, delay, space = (np.array(text.split(), float) for text in (self.doppler, self.delay, self.space))
        antennas = round((len(space) / 2) ** 0.5)
        return doppler, delay, space.view(complex).reshape(antennas, antennas)

    @classmethod
    def of(cls, doppler: np.ndarray, delay: np.ndarray, space: np.ndarray) -> "SiteCovariances":
        parts = (doppler, 4), (delay, 4), (space.ravel().view(float), 7)
        return cls(*(" ".join(f"{value:.{digits}g}" for value in values) for values, digits in parts))


def measure(channels: np.ndarray, tones: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Doppler spectrum, delay spectrum and sample covariance in space of channels [B,T,A,K]. Links count alike."""
    links = [link[: np.flatnonzero(link.any((1, 2)))[-1] + 1] for link in channels if link.any()]
    links = [link / np.sqrt(np.mean(abs(link) ** 2)) for link in links]
    epochs = int(np.median([len(link) for link in links]))  # a recording's end must not pass for a fade

    def sample_covariance(links: list[np.ndarray], axis: int) -> np.ndarray:
        rows = (np.moveaxis(link, axis, 0).reshape(link.shape[axis], -1).astype(complex) for link in links)
        return np.asarray(sum(row @ row.conj().T / row.shape[1] for row in rows)) / len(links)

    # A user is as likely to walk back as forth, so the covariance in time is real.
    in_time = sample_covariance([link[:epochs] for link in links if len(link) >= epochs], 0).real
    doppler = likeliest_spectrum(in_time, np.arange(epochs))
    return doppler, likeliest_spectrum(sample_covariance(links, 2), tones), sample_covariance(links, 1)


def likeliest_spectrum(sample: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The spectrum whose Toeplitz covariance at `places` best explains the `sample` covariance.

    It starts from a tapered average of the sample's diagonals. That alone would blur a slow channel
    into a fast one, so multiplicative steps then climb the likelihood.
    """
    lags = places[:, None] - places
    span = int(lags.max())
    cells = max(LEAST_CELLS, 2 * span + 2)
    steps = np.arange(-span, span + 1)
    first_cell = np.exp(-2j * np.pi * (0.5 / cells - 0.5) * steps) * np.sinc(steps / cells)

    def per_cell(matrix: np.ndarray) -> np.ndarray:
        """trace(matrix · each cell's covariance)."""
        diagonals = np.zeros(2 * span + 1, complex)
        np.add.at(diagonals, lags + span, matrix)
        wrapped = np.zeros(cells, complex)
        wrapped[steps] = diagonals * first_cell.conj()
        traces = np.fft.ifft(wrapped, norm="forward").real
        return np.maximum(traces, 1e-14 * traces.max())

    floor = LIKELIHOOD_FLOOR * np.eye(len(places))
    taper = np.sin(np.pi * (places - places.min() + 1) / (span + 2)) ** 2
    power = per_cell((sample + floor) * taper * taper[:, None])
    power /= power.sum()
    for _ in range(LIKELIHOOD_STEPS):
        inverse = linalg.inv((np.fft.fft(power)[steps] * first_cell)[lags + span] + floor)
        power *= per_cell(inverse @ (sample + floor) @ inverse) / per_cell(inverse)
    return power / power.sum()


def toeplitz_averaged(space: np.ndarray, array: tuple[int, ...]) -> np.ndarray:
    """The covariance [A,A] averaged over all pairs of elements that lie equally far apart on the array."""
    places = np.indices(array).reshape(len(array), -1).T
    _, group = np.unique((places[:, None] - places).reshape(-1, len(array)), axis=0, return_inverse=True)
    sums = np.zeros(group.max() + 1, complex)
    np.add.at(sums, group.ravel(), space.ravel())
    values, vectors = linalg.eigh((sums / np.bincount(group.ravel()))[group].reshape(space.shape))
    averaged = (vectors * values.clip(0)) @ vectors.conj().T
    return averaged / averaged.diagonal().real.mean()
