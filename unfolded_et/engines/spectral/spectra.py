"""How a link's power is spread over spatial modes, delays and Doppler shifts."""

from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.axes import LINES, doppler_lines
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import may_be_set, phasor, pick, positive
from unfolded_et.twin.parts import map_tensors, stored

LEAD = 0.08  # the share of the resolved delays that lies before zero
ROOM = 3  # delays before the first path, where the reach allows
FLOOR = 1e-10  # of a cell's power, in noise powers; smaller ones would make denormal products
BLUR_FLOOR = 1e-5  # of a profile's peak; the FFT rounds not far below
RAREST = 1e-3  # the least that one factor leaves of a Doppler line
MAP_DOUBT = 0.1  # the share of the power that may lie where a map has none
UNUSED = -60.0  # the log weight of a delay beyond the extent


@stored("spectra")
class Spectra(NamedTuple):
    """A product of factors, held as logarithms; all but `power` start at zero.

    A factor over few axes pools much evidence and is learned at once. One over many moves only
    where a path is strong enough to speak for itself.
    """

    power: Tensor  # [B, A] of each mode, per tone
    delay: Tensor  # [B, the band's delays] against `short_delays`
    doppler: Tensor  # [B, V] against `slow_shifts`
    mode_delay: Tensor  # [B, A, D]
    doppler_delay: Tensor  # [B, V, D]
    doppler_mode: Tensor  # [B, V, A]
    cell: Tensor  # [B, V, A, D]
    reach: Tensor  # [B] how many delays one sounding tells apart
    extent: Tensor  # [B] how many are in use, at most D

    @property
    def in_use(self) -> Tensor:
        """[B,D]."""
        return torch.arange(self.cell.shape[-1], device=self.extent.device) < self.extent.unsqueeze(-1)

    @property
    def position(self) -> Tensor:
        """Each delay [B,D] over the range that one sounding resolves."""
        reach = self.reach.unsqueeze(-1)
        return (torch.arange(self.cell.shape[-1], device=reach.device) - zero_delay(reach)) / reach

    def log_delay_profile(self) -> Tensor:
        """The link's own, [B,D], up to a constant."""
        return short_delays(self.position) + self.delay[:, : self.cell.shape[-1]]

    def log_doppler_profile(self) -> Tensor:
        """The link's own, [B,V], up to a constant."""
        return slow_shifts(self.power) + self.doppler

    def by_mode_and_delay(self) -> Tensor:
        """Power [B,A,D]."""
        weights = (self.log_delay_profile().unsqueeze(1) + self.mode_delay).masked_fill(~self.in_use[:, None], UNUSED)
        return weights.softmax(-1) * self.power.exp().unsqueeze(-1)

    def cells(self) -> Tensor:
        """Power [B,V,A,D]."""
        return _cells(self, torch.is_grad_enabled())

    def all_alike(self, modes: Tensor) -> Tensor:
        """Whether nothing has told these `modes` [B,A] apart, [B]."""
        highest = self.power.masked_fill(~modes, -torch.inf).amax(-1, keepdim=True)
        return ((self.power > highest - 1e-3) | ~modes).all(-1)

    def rescaled(self, ratio: Tensor) -> "Spectra":
        return self._replace(power=self.power + 2 * ratio.log().unsqueeze(-1))

    def spanning(self, extent: Tensor, width: int | None = None) -> "Spectra":
        """With `extent` [B] delays in use, and `width` or just enough of them stored."""
        spare = (int(extent.max()) if width is None else width) - self.cell.shape[-1]
        if spare == 0 and torch.equal(extent, self.extent):
            return self
        kept = torch.arange(self.cell.shape[-1] + spare, device=extent.device) < extent.minimum(self.extent)[:, None]
        return self._replace(
            mode_delay=pad(self.mode_delay, (0, spare)) * kept[:, None],
            doppler_delay=pad(self.doppler_delay, (0, spare)) * kept[:, None],
            cell=pad(self.cell, (0, spare)) * kept[:, None, None],
            extent=extent,
        )

    def blurred(self, width: float, band: Band, shares: Tensor) -> "Spectra":
        """With only each mode's delay profile, under a Gaussian of this `width` in delays.

        Each path is spread in these `shares` [B,G] over itself and its later images, a reach apart.
        """
        known = self.by_mode_and_delay().detach()
        distance = torch.fft.fftfreq(band.delays, 1 / band.delays, dtype=known.dtype, device=known.device)
        kernel = torch.fft.rfft((-0.5 * (distance / width).square()).softmax(-1))
        shifts = self.reach[:, None, None] * torch.arange(shares.shape[-1], device=known.device).unsqueeze(-1)
        spread = phasor(shifts * torch.arange(len(kernel), device=known.device) * (-2 * torch.pi / band.delays))
        kernel = kernel * (shares.unsqueeze(-1) * spread).sum(1, keepdim=True)
        smooth = torch.fft.irfft(torch.fft.rfft(known, band.delays) * kernel, band.delays)[..., : known.shape[-1]]
        return spectra_of(smooth, self.reach, self.extent, band)._replace(power=self.power)

    def with_births(self, added: Tensor) -> "Spectra":
        """With more power [B,A,D]."""
        known = self.by_mode_and_delay() + FLOOR
        shared = (added.sum(1) / known.sum(1)).log1p()
        return self._replace(
            power=self.power + (added.sum(-1) / known.sum(-1)).log1p(),
            delay=self.delay + pad(shared, (0, self.delay.shape[-1] - shared.shape[-1])),
            mode_delay=self.mode_delay + (added / known).log1p() - shared.unsqueeze(1),
        )


@lru_cache(1)  # spectra last for several epochs, and tensors hash by identity
def _cells(spectra: Spectra, with_gradient: bool) -> Tensor:
    shared = (spectra.log_doppler_profile().unsqueeze(-1) + spectra.doppler_delay).unsqueeze(2)
    shares = (spectra.cell + shared + spectra.doppler_mode.unsqueeze(-1)).softmax(1)
    return shares * spectra.by_mode_and_delay().unsqueeze(1) + FLOOR


def starting_spectra(power: Tensor, reach: Tensor, extent: Tensor, band: Band) -> Spectra:
    """Short delays and slow motion, for modes of this `power` [B,A]."""
    (links, modes), width = power.shape, int(extent.max())
    shapes = (band.delays,), (LINES,), (modes, width), (LINES, width), (LINES, modes), (LINES, modes, width)
    return Spectra(positive(power).log(), *(power.new_zeros(links, *shape) for shape in shapes), reach, extent)  # type: ignore[call-arg]


def spectra_of(profile: Tensor, reach: Tensor, extent: Tensor, band: Band) -> Spectra:
    """Slow motion, and this power [B,A,D] by mode and delay."""
    blank = starting_spectra(profile.sum(-1), reach, extent, band)
    profile = profile.maximum(BLUR_FLOOR * profile.amax(-1, keepdim=True))
    shared = profile.sum(1, keepdim=True) / profile.sum((1, 2), keepdim=True)
    delay = (shared[:, 0].log() - short_delays(blank.position).log_softmax(-1)) * blank.in_use
    mode_delay = (profile / profile.sum(-1, keepdim=True) / shared).log() * blank.in_use.unsqueeze(1)
    return blank._replace(delay=pad(delay, (0, band.delays - delay.shape[-1])), mode_delay=mode_delay)


def factored(cells: Tensor, reach: Tensor, extent: Tensor, band: Band) -> Spectra:
    """The spectra of these `cells` [B,V,A,D], with as much as possible in the factors over few axes."""

    def log_shares(power: Tensor, usual: Tensor) -> Tensor:
        """Along the lines, over the `usual` log weights."""
        return (power / positive(power.sum(1, keepdim=True)) / usual.softmax(1) + RAREST).log()

    made = spectra_of(cells.sum(1), reach, extent, band)
    made = made._replace(doppler=log_shares(cells.sum((2, 3)), made.log_doppler_profile()))
    by_line = made.log_doppler_profile().unsqueeze(-1)
    by_delay = log_shares(cells.sum(2), by_line)
    return made._replace(doppler_delay=by_delay, cell=log_shares(cells, (by_line + by_delay).unsqueeze(2)))


def shaped_like(profile: Tensor, reach: Tensor, extent: Tensor, band: Band) -> Spectra:
    """Starting spectra with what stands out of a map's `profile` [B,A,D]. A flat one changes nothing."""
    blank = starting_spectra(profile.sum(-1), reach, extent, band)
    peaks = (1 - MAP_DOUBT) * (profile - profile.median(-1, keepdim=True).values).relu() * blank.in_use.unsqueeze(1)
    if not may_be_set(mapped := peaks.flatten(1).any(-1)):
        return blank
    total = profile.sum(-1)
    rest = torch.lerp(total, total.mean(-1, keepdim=True), MAP_DOUBT) - peaks.sum(-1)
    usual = blank._replace(power=positive(rest).log()).by_mode_and_delay()
    return map_tensors(partial(pick, mapped), spectra_of(peaks + usual, reach, extent, band), blank)


def zero_delay(reach: Tensor) -> Tensor:
    """Its place among the delays. A whole number, since the first path lies near it and costs least on the grid."""
    return (LEAD * reach).round().clamp_min(1)


def first_path(reach: Tensor) -> Tensor:
    """Where a window puts it. A narrow band needs more room before it, or its image would fit the pilots better."""
    return zero_delay(reach).maximum((reach / 4).floor().clamp_max(ROOM))


def short_delays(position: Tensor) -> Tensor:
    """The log weight that a delay has before any pilot. It is what tells a path from its aliases."""
    scale = torch.where(position < 0, 0.01, 0.05)
    return -1.2 * (position / scale).square().log1p() - 1.5 * position.clamp(0, 2)


def slow_shifts(like: Tensor) -> Tensor:
    """The log weight [V] that a Doppler line has before any pilot."""
    lines = doppler_lines(like.dtype, like.device)
    return lines.width.log() - (lines.shift / 0.04).square().log1p()
