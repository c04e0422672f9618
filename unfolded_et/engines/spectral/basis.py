"""Coordinates in which a window's pilots are nearly uncorrelated: spatial modes, and components along the band."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise, starmap

import torch
from torch import Tensor

from unfolded_et.memory import require_memory
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import power

RIDGE = 1e-6  # over the largest eigenvalue; weaker components are rounding
TABLES, GUARDED_FROM = 6, 1e8  # how many complex tables [eigenvector, delays] the making of a basis holds; bytes


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """The Karhunen-Loève components of a link's channel over one sounding's tones.

    They are orthonormal. Each covers a few neighbouring delays, and unlike DFT bins they do not leak into each other.
    An axis of `delays` tones counts the distance above the template's first, and distances below it from the end.
    """

    template: tuple[int, ...]
    cuts: tuple[int, ...]  # each component lies on one of the segments between them, and speaks for the nearest tones
    strength: Tensor  # [B, M] their power, of a channel with one per tone
    unresolved: Tensor  # [B, delays] the share of a tone's power that no component explains

    @abstractmethod
    def analysed(self, rows: Tensor) -> Tensor:
        """Rows of tones [..., B, X, M] as rows of components."""

    @abstractmethod
    def synthesised(self, components: Tensor) -> Tensor:
        """The inverse, and adjoint, of `analysed`."""

    @abstractmethod
    def taken(self, paths: Tensor, weights: Tensor) -> Tensor:
        """The power [B,X,J,M] that each component takes from `paths` of power [B,X,D] times `weights` [J,D]."""

    @abstractmethod
    def given(self, values: Tensor, weights: Tensor) -> Tensor:
        """The adjoint of `taken`."""

    @abstractmethod
    def interpolated(self, components: Tensor, ridge: Tensor) -> Tensor:
        """The likeliest channel [B, X, delays] with these `components` [B,X,M], up to errors of power `ridge` [B,1]."""

    @abstractmethod
    def spread(self, variance: Tensor) -> Tensor:
        """The error variance [B, X, delays] that comes from the components' [B,X,M]."""


@dataclass(frozen=True, eq=False)
class Eigenbasis(Basis):
    """All eigenvectors of the covariance, as tables."""

    analysis: Tensor  # [B, M, M]
    synthesis: Tensor  # its adjoint, which torch would copy for every product
    response: Tensor  # [B, M, delays] the power that a component takes from a path
    covariance: Tensor  # [B, M, delays] between a component and a tone
    reach: Tensor  # [B, M, delays] how a component's error variance reaches a tone

    @staticmethod
    @torch.no_grad()
    def of(profile: Tensor, template: tuple[int, ...], cuts: tuple[int, ...], band: Band) -> "Eigenbasis":
        require_tables(profile, len(template))
        tones = torch.tensor(template, device=profile.device)
        strength, vectors, segment = _eigen_by_segment(band.to_tones(profile), tones, template, cuts)
        gain = band.to_delays(vectors.new_zeros(*strength.shape, band.delays).index_copy_(-1, tones, vectors.mT))
        response = power(gain)
        covariance = band.to_tones(gain.mul_(profile.unsqueeze(1)))
        if cuts:
            covariance = covariance * (segment.unsqueeze(-1) == _nearest_segment(tones, cuts, band))
        ridge = RIDGE * strength[:, -1:]
        reach = power(covariance) / (strength + ridge).square().unsqueeze(-1)
        unresolved = (1 - ((strength + 2 * ridge).unsqueeze(1) @ reach).squeeze(1)).relu()
        tables = vectors.conj_physical(), vectors.mT, response, covariance, reach
        return Eigenbasis(template, cuts, strength, unresolved, *(table.contiguous() for table in tables))

    def analysed(self, rows: Tensor) -> Tensor:
        return rows @ self.analysis

    def synthesised(self, components: Tensor) -> Tensor:
        return components @ self.synthesis

    def taken(self, paths: Tensor, weights: Tensor) -> Tensor:
        return (paths @ self._weighted(weights).mT).unflatten(-1, (len(weights), -1))

    def given(self, values: Tensor, weights: Tensor) -> Tensor:
        return values.flatten(2) @ self._weighted(weights)

    def _weighted(self, weights: Tensor) -> Tensor:
        return (self.response[:, None, :, : weights.shape[-1]] * weights.unsqueeze(1)).flatten(1, 2)

    def interpolated(self, components: Tensor, ridge: Tensor) -> Tensor:
        return (components * (self.strength + ridge).reciprocal().unsqueeze(1)) @ self.covariance

    def spread(self, variance: Tensor) -> Tensor:
        return variance @ self.reach


def require_tables(profile: Tensor, eigenvectors: int) -> None:
    """How many there are depends on the pilots, so the memory cannot be checked before a run."""
    if (size := TABLES * 2 * profile.nbytes * eigenvectors) > GUARDED_FROM:
        what = f"a basis of {eigenvectors:,} eigenvectors along this band, for a batch of {len(profile)},"
        require_memory(size, what, "track fewer links at a time, or the band in parts", profile.device)


def _eigen_by_segment(
    correlation: Tensor, tones: Tensor, template: tuple[int, ...], cuts: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """For a `correlation` [B, delays] by distance: rising eigenvalues [B,M], their vectors, and their segments."""
    links, size = len(correlation), len(template)
    covariance = correlation[:, (tones.unsqueeze(-1) - tones) % correlation.shape[-1]]
    strength, vectors = covariance.real.new_zeros(links, size), torch.zeros_like(covariance)
    segment = tones.new_zeros(links, size)
    for number, own in enumerate(starmap(slice, pairwise((0, *cuts, size)))):
        strength[:, own], vectors[:, own, own] = _eigen(covariance[:, own, own], template[own])
        segment[:, own] = number
    strength, order = strength.relu().sort(stable=True)
    return strength, vectors.take_along_dim(order.unsqueeze(1), -1) if cuts else vectors, segment.gather(-1, order)


def _nearest_segment(tones: Tensor, cuts: tuple[int, ...], band: Band) -> Tensor:
    """[delays], by the distance above the template's first tone. Distances below it count from the end."""
    distance, after = torch.arange(band.delays, device=tones.device), torch.tensor(cuts, device=tones.device)
    nearest = (2 * distance.unsqueeze(-1) > tones[after - 1] + tones[after]).sum(-1)
    return nearest * (distance < band.tones)


def _eigen(covariance: Tensor, template: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """On a symmetric template, reversing the tones conjugates the matrix, so a real one has its eigenvalues."""
    if any(low + high != template[0] + template[-1] for low, high in zip(template, reversed(template), strict=True)):
        return torch.linalg.eigh(covariance)
    strength, real = torch.linalg.eigh(covariance.real - covariance.imag.flip(-1))
    return strength, torch.complex(real, real.flip(-2)) * math.sqrt(0.5)


def turned_modes(modes: Tensor, cells: Tensor, score: Tensor, precision: Tensor, rate: Tensor, doubt: Tensor) -> Tensor:
    """One damped Newton step of the modes [B,A,A] on the pilots' likelihood; `rate` and `doubt` are [B].

    Two modes turn into each other only where the powers [B,A,n] of their `cells` differ, and as far as the pilots
    show it. Eigenvectors of a sample covariance would also follow its noise.
    """
    antennas = modes.shape[-1]
    if antennas == 1:
        return modes
    freedom = cells * precision
    gradient = score @ (cells * score).mH
    curvature = precision @ (cells * freedom).mT - freedom @ freedom.mT
    damping = doubt[:, None, None] * antennas
    half_turn = (gradient - gradient.mH) * (0.5 * rate[:, None, None] / ((curvature + curvature.mT).relu() + damping))
    identity = torch.eye(antennas, dtype=modes.dtype, device=modes.device)
    turned = modes @ torch.linalg.solve_ex(identity - half_turn, identity + half_turn)[0]
    # Rounding would otherwise add up over a long run.
    return turned @ (1.5 * identity - 0.5 * turned.mH @ turned)
