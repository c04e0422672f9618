"""A `Basis` for thousands of evenly spaced tones, whose cost grows as their number times that of the strong paths.

On so many tones the DFT nearly diagonalises the covariance. What it misses is that a strong path leaks into all bins.
So the strongest bins give way to the leading eigenvectors, and one reflection turns the other bins just far enough to
be orthogonal to those. About the band's centre, all of this is real.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.basis import RIDGE, Basis, require_tables
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import lifted, phasor, positive, power

FEWEST_TONES = 320  # fewer are quicker with all their eigenvectors
STRONG = 60.0  # a bin's power over the noise's, from which its leaks would cost more than about 0.1 dB
RANKS = 32, 64, 96, 128, 192, 256  # and multiples of the last
SHIFT = 1e-5  # over the largest eigenvalue; it keeps vectors that hold nothing at the bins they start from
LEAST_SEEN = 1e-3  # the share of a path that bins must see to be credited with what the eigenvectors leave of it


def suits(template: tuple[int, ...], cuts: tuple[int, ...]) -> bool:
    return len(template) >= FEWEST_TONES and not cuts and template == tuple(range(0, template[-1] + 1, template[1]))


@torch.no_grad()
def basis_of(profile: Tensor, snr: Tensor, template: tuple[int, ...], band: Band) -> Basis:
    """For a `profile` [B, delays] that sums to one, seen at this `snr` [B,1]. Each link gets the rank that it needs."""
    comb = _comb(band, len(template), template[1], profile.dtype)
    groups: dict[int, list[int]] = {}
    for link, strong in enumerate((comb.periodogram(profile) * snr > STRONG).sum(-1).tolist()):
        rank = next((rank for rank in RANKS if rank >= strong), strong + -strong % RANKS[-1])
        groups.setdefault(min(rank, comb.size // 2 * 2), []).append(link)
    parts = [CorrectedDft.of(profile[links], template, comb, rank) for rank, links in groups.items()]
    return parts[0] if len(parts) == 1 else ByRank.of(parts, list(groups.values()))


@dataclass(frozen=True, eq=False)
class Comb:
    """The DFT of `size` tones, `stride` apart on a `band`."""

    band: Band
    size: int
    stride: int
    centring: Tensor  # [M] each bin's phasor at the middle tone
    overlap: Tensor  # [M] the number of pairs of tones at each lag, over M; lag zero counts half

    def to_bins(self, rows: Tensor) -> Tensor:
        return torch.fft.ifft(rows, norm="ortho") * self.centring

    def to_rows(self, bins: Tensor) -> Tensor:
        return torch.fft.fft(bins * self.centring.conj(), norm="ortho")

    def to_delays(self, bins: Tensor) -> Tensor:
        """The matched filter of every delay, [..., delays]."""
        tones = self.centring.new_zeros(*bins.shape[:-1], self.band.delays)
        tones[..., : self.size * self.stride : self.stride] = self.to_rows(bins)
        return self.band.to_delays(tones)

    def on_template(self, tones: Tensor) -> Tensor:
        return tones[..., : self.size * self.stride : self.stride]

    def periodogram(self, paths: Tensor) -> Tensor:
        """The mean power in each bin [..., M] of paths with these powers [..., D]."""
        correlation = self.on_template(torch.fft.rfft(paths, self.band.delays))
        return torch.fft.ifft(correlation * (2 * self.overlap), norm="forward").real

    def seen(self, weights: Tensor) -> Tensor:
        """The adjoint of `periodogram`: [..., M] -> [..., delays]."""
        lags = self.centring.new_zeros(*weights.shape[:-1], self.band.delays // 2 + 1)
        self.on_template(lags).copy_(torch.fft.ifft(weights, norm="forward").conj() * self.overlap)
        lags[..., 0] *= 2  # the transform counts the others twice
        return torch.fft.irfft(lags, self.band.delays, norm="forward")


@dataclass(frozen=True, eq=False)
class CorrectedDft(Basis):
    """Component k is bin k, or the eigenvector that has replaced it."""

    comb: Comb
    profile: Tensor  # [B, delays]
    replaced: Tensor  # [B, 1, n] bins
    vectors: Tensor  # [B, M, n] real, in bins
    reflection: Tensor  # [B, 2 n, n] takes a row's eigenvectors and replaced bins to what the other bins must lose
    response: Tensor  # [B, n, delays] the power that an eigenvector takes from a path
    rest: Tensor  # [B, delays] what they leave of a path, over what the remaining bins see of it
    reach: Tensor  # [B, n, delays] how an eigenvector's error variance reaches each tone
    left: Tensor  # [B, delays] the share of a tone's power that the eigenvectors leave
    between: Tensor  # [B, stride, M] takes a bin to the same bin of the tones so much higher

    @staticmethod
    def of(profile: Tensor, template: tuple[int, ...], comb: Comb, rank: int) -> "CorrectedDft":
        """With an even number of eigenvectors."""
        require_tables(profile, rank)
        band, level = comb.band, comb.periodogram(profile)
        replaced = level.argsort(stable=True)[:, None, -rank:]
        leading, vectors = _leading(comb, profile, replaced, SHIFT * level.amax(-1)[:, None, None])

        gain = comb.to_delays(vectors.mT.contiguous())
        response, kept = power(gain).contiguous(), torch.ones_like(level).scatter(-1, replaced[:, 0], 0)
        rest = (comb.size - response.sum(1)).relu() / comb.seen(kept).clamp_min(LEAST_SEEN * comb.size)
        ridge = RIDGE * leading[:, -1:]
        reach = power(band.to_tones(gain.mul_(profile.unsqueeze(1)))) / (leading + ridge).square().unsqueeze(-1)
        left = (1 - ((leading + 2 * ridge).unsqueeze(1) @ reach).squeeze(1)).relu()

        # A bin holds a delay and its aliases, which turn differently from one tone to the next.
        offsets, delays = (torch.arange(count, device=level.device) for count in (comb.stride, band.delays))
        turns = phasor((offsets.unsqueeze(-1) * delays).to(level) * (-2 * math.pi / band.delays))
        weak = (profile * rest).unsqueeze(1)
        turned = torch.complex(comb.periodogram(weak * turns.real), comb.periodogram(weak * turns.imag))
        strength = turned[:, 0].real.relu()
        between = turned / positive(turned.abs().amax(1, keepdim=True).maximum(strength.unsqueeze(1)))
        resolved = (power(between) @ (strength * kept).unsqueeze(-1))[..., 0]
        unresolved = left * (1 - _along_tones(comb, resolved / positive(resolved[:, :1]))).relu()

        parts = comb, profile, replaced, vectors, _reflection(vectors, replaced), response, rest, reach, left, between
        return CorrectedDft(template, (), strength.scatter(-1, replaced[:, 0], leading), unresolved, *parts)

    def analysed(self, rows: Tensor) -> Tensor:
        bins = _in_parts(self.comb.to_bins(rows))
        replaced, leading = self.replaced.expand(*bins.shape[:-1], -1), bins @ self.vectors
        lost = torch.cat([leading, bins.gather(-1, replaced)], -1) @ self.reflection
        return _whole((bins - lost @ self.vectors.mT).scatter(-1, replaced, leading))

    def synthesised(self, components: Tensor) -> Tensor:
        return self.comb.to_rows(self._in_bins(components))

    def _in_bins(self, components: Tensor) -> Tensor:
        parts = _in_parts(components)
        replaced = self.replaced.expand(*parts.shape[:-1], -1)
        others = parts.scatter(-1, replaced, 0)
        from_leading, from_replaced = (others @ self.vectors @ self.reflection.mT).chunk(2, -1)
        others = others.scatter(-1, replaced, -from_replaced)
        return _whole(others + (parts.gather(-1, replaced) - from_leading) @ self.vectors.mT)

    def taken(self, paths: Tensor, weights: Tensor) -> Tensor:
        delays, weighted = paths.shape[-1], (paths.unsqueeze(2) * weights).flatten(1, 2)
        leading = weighted @ self.response[..., :delays].mT
        bins = self.comb.periodogram(weighted * self.rest[:, None, :delays])
        return bins.scatter(-1, self.replaced.expand_as(leading), leading).unflatten(1, (-1, len(weights)))

    def given(self, values: Tensor, weights: Tensor) -> Tensor:
        delays, values = weights.shape[-1], values.flatten(1, 2)
        replaced = self.replaced.expand(-1, values.shape[1], -1)
        others = self.comb.seen(values.scatter(-1, replaced, 0))[..., :delays] * self.rest[:, None, :delays]
        paths = torch.baddbmm(others, values.gather(-1, replaced), self.response[..., :delays])
        return (paths.unflatten(1, (-1, len(weights))) * weights).sum(2)

    def interpolated(self, components: Tensor, ridge: Tensor) -> Tensor:
        """The eigenvectors go on as the profile says, and what they leave of the template goes on bin by bin."""
        comb, replaced = self.comb, self.replaced.expand(-1, components.shape[1], -1)
        inverse = positive(self.strength + ridge).reciprocal().unsqueeze(1)
        dual = _whole(_in_parts((components * inverse).gather(-1, replaced)) @ self.vectors.mT)
        tones = comb.band.to_tones(comb.to_delays(dual) * self.profile.unsqueeze(1))
        filtered = self._in_bins(components * (self.strength.unsqueeze(1) * inverse))
        left = filtered - comb.to_bins(comb.on_template(tones))
        rows = comb.to_rows(left.unsqueeze(2) * self.between.unsqueeze(1)).mT.flatten(-2)
        return tones + pad(rows, (0, comb.band.delays - rows.shape[-1]))

    def spread(self, variance: Tensor) -> Tensor:
        leading = variance.gather(-1, self.replaced.expand(-1, variance.shape[1], -1)) @ self.reach
        return torch.addcmul(leading, _along_tones(self.comb, variance @ self._shares), self.left.unsqueeze(1))

    @cached_property
    def _shares(self) -> Tensor:
        """[B,M,stride]: how a bin's error variance reaches the tones at each offset, over what the bins hold."""
        kept = torch.ones_like(self.strength).scatter(-1, self.replaced[:, 0], 0)
        return power(self.between).mT * (kept / lifted((self.strength * kept).sum(-1, keepdim=True))).unsqueeze(-1)


@dataclass(frozen=True, eq=False)
class ByRank(Basis):
    """The bases of a batch's links, in groups of one rank."""

    groups: list[tuple[Tensor, CorrectedDft]]  # the links, and their basis
    order: Tensor  # [B] each link's place among those

    @staticmethod
    def of(parts: list[CorrectedDft], groups: list[list[int]]) -> "ByRank":
        links = [torch.tensor(group, device=parts[0].strength.device) for group in groups]
        order = torch.cat(links).argsort()
        strength = torch.cat([part.strength for part in parts])[order]
        unresolved = torch.cat([part.unresolved for part in parts])[order]
        return ByRank(parts[0].template, (), strength, unresolved, list(zip(links, parts, strict=True)), order)

    def _joined(self, work: Callable[[Tensor, CorrectedDft], Tensor], axis: int = 0) -> Tensor:
        return torch.cat([work(*group) for group in self.groups], axis).index_select(axis, self.order)

    def analysed(self, rows: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.analysed(rows.index_select(-3, links)), -3)

    def synthesised(self, components: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.synthesised(components.index_select(-3, links)), -3)

    def taken(self, paths: Tensor, weights: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.taken(paths[links], weights))

    def given(self, values: Tensor, weights: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.given(values[links], weights))

    def interpolated(self, components: Tensor, ridge: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.interpolated(components[links], ridge[links]))

    def spread(self, variance: Tensor) -> Tensor:
        return self._joined(lambda links, basis: basis.spread(variance[links]))


@lru_cache(8)
def _comb(band: Band, size: int, stride: int, real: torch.dtype) -> Comb:
    place = torch.arange(size, device=band.places.device)
    centring = phasor((place * (size - 1) % (2 * size)).to(real) * (-math.pi / size))
    return Comb(band, size, stride, centring, torch.where(place > 0, 1 - place.to(real) / size, 0.5))


def _leading(comb: Comb, profile: Tensor, bins: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues [B,n] and their vectors [B,M,n], by one subspace iteration from these `bins` [B,1,n]."""
    correlation, length = comb.on_template(comb.band.to_tones(profile)), next_fast_len(2 * comb.size - 1)
    circulant = (2 * torch.fft.fft(correlation, length).real - correlation[:, :1].real).unsqueeze(1)

    def covariance_times(vectors: Tensor) -> Tensor:
        """Two real vectors share a transform."""
        rows = torch.fft.ifft(torch.fft.fft(comb.to_rows(_whole(vectors.mT)), length) * circulant)
        return _in_parts(comb.to_bins(rows[..., : comb.size])).mT

    vectors = profile.new_zeros(len(profile), comb.size, bins.shape[-1]).scatter(1, bins, 1)
    vectors = torch.linalg.qr(covariance_times(vectors) + shift * vectors)[0]
    strength, turn = torch.linalg.eigh(vectors.mT @ covariance_times(vectors))
    return strength.relu(), vectors @ turn


def _reflection(vectors: Tensor, replaced: Tensor) -> Tensor:
    """Of the reflections that swap the `vectors`' span with the `replaced` bins', this moves the other bins least."""
    left, cosines, right = torch.linalg.svd(vectors.take_along_dim(replaced.mT, 1))
    return torch.cat([right.mT, left], 1) / (1 + cosines).unsqueeze(1) @ right


def _along_tones(comb: Comb, by_offset: Tensor) -> Tensor:
    """[..., stride] -> [..., delays], by the distance above the template's first tone; zero beyond the template."""
    return pad(by_offset.tile(comb.size), (0, comb.band.delays - comb.size * comb.stride))


def _in_parts(rows: Tensor) -> Tensor:
    """Complex [..., X, M] as real [..., 2 X, M], for real matrices to act on."""
    return torch.cat([rows.real, rows.imag], -2)


def _whole(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, -2))
