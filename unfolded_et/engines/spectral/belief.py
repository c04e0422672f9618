"""What a twin knows of a wideband link."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.spectra import Spectra
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.sensing.band import Band, band_of
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.sensing.tensors import any_along, may_be_set, pick, positive, power
from unfolded_et.solvers.failure import failed_links
from unfolded_et.twin.belief import Belief, activity
from unfolded_et.twin.parts import DERIVED, map_tensors, stored


@stored("wideband-link")
class Link(NamedTuple):
    """All that an estimate is made from, in units where the newest pilots have about unit stated noise."""

    window: PilotWindow
    spectra: Spectra
    modes: Tensor  # [B, A, A] antenna by mode
    profile: Tensor  # [B, the band's delays] what the basis was last made for; it sums to the window's SNR

    def with_new_basis(self, due: Tensor | None = None) -> "Link":
        """With the present delay profile of all modes together, for the links that are `due` [B]."""
        if due is not None and not may_be_set(due):
            return self
        profile = self.spectra.by_mode_and_delay().detach().sum(1)
        snr = (self.spectra.power.exp() / self.window.noise_by_mode[:, 0]).detach().amax(-1, keepdim=True)
        snr = snr * any_along(self.window.heard.flatten(2)).sum(-1, keepdim=True).clamp_min(1)
        profile = pad(profile * (snr / profile.sum(-1, keepdim=True)), (0, self.profile.shape[-1] - profile.shape[-1]))
        return self._replace(profile=profile if due is None else pick(due, profile, self.profile))

    def rescaled(self, ratio: Tensor) -> "Link":
        return self._replace(window=self.window.rescaled(ratio), spectra=self.spectra.rescaled(ratio))


def merged(chosen: Tensor, new: Link, old: Link) -> Link:
    """The `new` links that are `chosen` [B], and else the `old`."""
    width = max(new.spectra.cell.shape[-1], old.spectra.cell.shape[-1])
    both = (each._replace(spectra=each.spectra.spanning(each.spectra.extent, width)) for each in (new, old))
    link = map_tensors(partial(pick, chosen), *both)
    return link._replace(spectra=link.spectra.spanning(link.spectra.extent))


@stored("spectral")
@dataclass(frozen=True, eq=False)
class SpectralBelief(Belief):
    """Every tensor may be padded with zeros, so that states of different sizes can be joined."""

    link: Link
    estimate: Tensor  # [B, A, L] in the link's units and sync
    error: Tensor  # [B, A, L] its variance
    scale: Tensor  # [B] from the link's units to working units
    summary: Tensor  # [B, SUMMARY] the learner's last description of the link
    surprise: Tensor  # [B] running log of the innovation's power over its forecast
    excess: Tensor  # [B] the log of the pilots' signal power over what the spectra give them
    calibration: Tensor  # [B] the log of the factor that its record puts on the variance
    silence: Tensor  # [B] epochs since the newest pilots
    learning: Tensor  # [B] whether the spectra have seen any pilots
    phase_variance: Tensor  # [B, A, L] by mode: of each entry's phase, from the radio's syncs and from aliases
    subcarriers: int
    subcarrier_index: tuple[int, ...] | None
    noise_known: bool
    epochs: int = 0
    lag: int = 0
    # The last epoch's, while the link is as it was then. It serves a fixed comb again, and the choice of beams.
    system: WindowSystem | None = field(default=None, metadata=DERIVED)

    @property
    def band(self) -> Band:
        return band_of(self.subcarriers, self.subcarrier_index, self.scale.device)

    @property
    def knows(self) -> Tensor:
        """[B,1,1]. Before a cold start's first pilots nothing is known, not even a scale."""
        return (self.learning | self.error.flatten(1).any(-1))[:, None, None]

    @property
    def bins(self) -> int:
        return self.estimate.shape[1] * self.subcarriers

    @cached_property
    def mean(self) -> Tensor:
        return to_bins(self._channel)

    @cached_property
    def variance(self) -> Tensor:
        """The entries' variance, shared out as if every mode and delay were seen through the same noise."""
        total = self._variance.sum((1, 2))
        with torch.no_grad():
            strength = self.link.spectra.by_mode_and_delay()
            level = wanted = positive(total / (self.subcarriers * self.scale.square()))[:, None, None]
            for _ in range(4):
                errors = strength / (1 + strength / level)
                level = level * wanted / positive(errors.sum((1, 2), keepdim=True))
            zero = self.link.window.sync[:, :1, 1:].round().long()
            delays = torch.arange(errors.shape[-1], device=errors.device) - zero
            circle = errors.new_zeros(*errors.shape[:2], self.band.delays)
            circle.scatter_(-1, (delays % self.band.delays).expand(errors.shape), errors)
            beams = power(torch.fft.fft(self.link.modes, dim=-2, norm="ortho"))
            shares = self.band.to_bin_powers(beams @ circle).flatten(1)
        return shares * (total / positive(shares.sum(-1))).unsqueeze(-1)

    @property
    def confidence(self) -> Tensor:
        return activity(self.mean.detach())

    def channel(self, grid: Grid) -> Tensor:
        return self._channel

    def channel_variance(self, grid: Grid) -> Tensor:
        return self._variance

    def failed(self) -> Tensor | None:
        return failed_links(self.estimate, self.error)

    def rescaled(self, ratio: Tensor) -> Self:
        return replace(self, scale=self.scale * ratio)

    def unpadded(self) -> Self:
        """Without what only other links of a batch had needed."""
        window, spectra = self.link.window.unpadded(), self.link.spectra
        return replace(self, link=self.link._replace(window=window, spectra=spectra.spanning(spectra.extent)))

    def on_grid(self, channels: Tensor, syncs: Tensor) -> Tensor:
        """The link's `channels` [B,T,A,L], without the snapshots' `syncs` [B,T,2]: [B,T,A,K] in working units."""
        if may_be_set(self.phase_variance.flatten(1).any(-1)):
            modes = self.link.modes.detach().unsqueeze(1)
            channels = channels + modes @ ((modes.mH @ channels) * (-self.phase_variance / 2).expm1().unsqueeze(1))
        channels = channels * self.band.ramp(syncs).conj() * self.scale.view(-1, 1, 1, 1)
        return channels.index_select(-1, self.band.places)

    def variance_on_grid(self, errors: Tensor, channels: Tensor) -> Tensor:
        """[B,T,A,K] in working units, from the `errors` of those `channels`."""
        if may_be_set(self.phase_variance.flatten(1).any(-1)):
            modes = self.link.modes.detach().unsqueeze(1)
            lost = -(-self.phase_variance).expm1().unsqueeze(1) * power(modes.mH @ channels.detach())
            errors = errors + power(modes) @ lost
        return errors.index_select(-1, self.band.places) * self.scale.square().view(-1, 1, 1, 1)

    @cached_property
    def _channel(self) -> Tensor:
        return self.on_grid(self.estimate.unsqueeze(1), self.link.window.sync[:, :1]).squeeze(1)

    @cached_property
    def _variance(self) -> Tensor:
        return self.variance_on_grid(self.error.unsqueeze(1), self.estimate.unsqueeze(1)).squeeze(1)
