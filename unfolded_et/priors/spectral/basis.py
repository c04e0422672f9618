"""Coordinates in which a window's pilots are nearly uncorrelated: spatial modes, and channels along the band."""

import math
from functools import reduce
from itertools import pairwise, starmap
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import power

RIDGE = 1e-6  # over the largest eigenvalue; weaker channels are rounding


class Channels(NamedTuple):
    """The eigenvectors of a link's covariance over one sounding's tones.

    Each covers a few neighbouring delays, and unlike DFT bins they do not leak into each other.
    """

    template: tuple[int, ...]
    cuts: tuple[int, ...]  # each channel lies on one of the segments between them, and speaks for the nearest tones
    analysis: Tensor  # [B, M, M] takes rows of tones to rows of channels
    synthesis: Tensor  # [B, M, M] and back
    strength: Tensor  # [B, M] eigenvalues
    response: Tensor  # [B, M, delays] the power that a channel takes from a path
    covariance: Tensor  # [B, M, delays] between a channel and the tone so far above the template's first
    spread: Tensor  # [B, M, delays] how a channel's error variance reaches that tone
    unresolved: Tensor  # [B, delays] the share of that tone's power that no channel explains


# A state stores only the profile, and keeps the same one for several epochs.
_made = WeakTensorKeyDictionary()


def channels_for(profile: Tensor, template: tuple[int, ...], band: Band, cuts: tuple[int, ...] = ()) -> Channels:
    """For a delay `profile` [B, delays] that sums to one."""
    channels = _made.get(profile)
    if channels is None or (channels.template, channels.cuts) != (template, cuts):
        channels = _made[profile] = _decompose(profile, template, cuts, band)
    return channels


@torch.no_grad()
def _decompose(profile: Tensor, template: tuple[int, ...], cuts: tuple[int, ...], band: Band) -> Channels:
    # A link that has failed is caught after the epoch, and must not take the batch with it here.
    tones, profile = torch.tensor(template, device=profile.device), profile.nan_to_num(0, 0, 0)
    strength, vectors, segment = _eigen_by_segment(band.to_tones(profile), tones, template, cuts)
    gain = band.to_tones(vectors.new_zeros(*strength.shape, template[-1] + 1).index_copy(-1, tones, vectors.mH))
    covariance = band.to_tones(profile.unsqueeze(1) * gain.conj())
    if cuts:
        covariance = covariance * (segment.unsqueeze(-1) == _nearest_segment(tones, cuts, band))
    ridge = RIDGE * strength[:, -1:]
    spread = power(covariance) / (strength + ridge).square().unsqueeze(-1)
    unresolved = (1 - ((strength + 2 * ridge).unsqueeze(1) @ spread).squeeze(1)).relu()
    analysis, synthesis = vectors.conj_physical().contiguous(), vectors.mT.contiguous()
    return Channels(template, cuts, analysis, synthesis, strength, power(gain), covariance, spread, unresolved)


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


def starting_modes(array: tuple[int, ...], like: Tensor) -> Tensor:
    """DFT beams [A,A] along each axis of the array, antenna by mode."""
    beams = (torch.fft.fft(torch.eye(size, dtype=like.dtype, device=like.device), norm="ortho") for size in array)
    return reduce(torch.kron, (matrix.contiguous() for matrix in beams))


def turned_modes(modes: Tensor, cells: Tensor, score: Tensor, precision: Tensor, rate: Tensor, doubt: Tensor) -> Tensor:
    """One damped Newton step of the modes [B,A,A] on the pilots' likelihood; `rate` and `doubt` are [B].

    Two modes turn into each other only where the powers [B,A,n] of their `cells` differ, and as far as the pilots
    show it. Eigenvectors of a sample covariance would also follow its noise.
    """
    antennas = modes.shape[-1]
    if antennas == 1:
        return modes
    with torch.no_grad():
        freedom = cells * precision
        gradient = score @ (cells * score).mH
        curvature = precision @ (cells * freedom).mT - freedom @ freedom.mT
    damping = doubt[:, None, None] * antennas
    half_turn = (gradient - gradient.mH) * (0.5 * rate[:, None, None] / ((curvature + curvature.mT).relu() + damping))
    identity = torch.eye(antennas, dtype=modes.dtype, device=modes.device)
    turned = modes @ torch.linalg.solve_ex(identity - half_turn, identity + half_turn)[0]
    # Rounding would otherwise add up over a long run.
    return turned @ (1.5 * identity - 0.5 * turned.mH @ turned)
