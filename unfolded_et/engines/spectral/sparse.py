"""FISTA over delays: for paths that the spectra did not foresee, and for the gate's candidates."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from unfolded_et.engines.spectral.basis import Basis
from unfolded_et.engines.spectral.spectra import Spectra
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.operators import LinearOperator
from unfolded_et.sensing.tensors import may_be_set, positive, power
from unfolded_et.solvers.fista import UETFISTA

STANDING_OUT = 8.0, 3.0  # a new path's matched power over the largest by chance: among the known delays, and beyond
FIT_RANGE = 0.05  # a candidate keeps the paths down to this share of the strongest one's amplitude


@dataclass(frozen=True)
class DelaySounding(LinearOperator):
    """From paths [B A, D] to a sounding's tones, or to its components in a `basis`; each is scaled by its `gain`."""

    band: Band
    tones: Tensor  # [B, 1, M]
    stride: int  # between them
    gain: Tensor  # [B, A, M]
    delays: int
    basis: Basis | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        links, antennas, rows = self.gain.shape
        return links * antennas, rows, self.delays

    def apply(self, x: Tensor) -> Tensor:
        rows = self.band.to_tones(x.unflatten(0, self.gain.shape[:2])).gather(-1, self.tones.expand(self.gain.shape))
        return ((rows if self.basis is None else self.basis.analysed(rows)) * self.gain).flatten(0, 1)

    def adjoint(self, r: Tensor) -> Tensor:
        rows = r.view(self.gain.shape) * self.gain
        rows = rows if self.basis is None else self.basis.synthesised(rows)
        tones = rows.new_zeros(*rows.shape[:2], self.band.delays).scatter(-1, self.tones.expand(rows.shape), rows)
        return self.band.to_delays(tones)[..., : self.delays].flatten(0, 1)

    def spectral_norm_squared(self) -> Tensor:
        """A bound: each range that the tones resolve is a tight sync for them."""
        resolved = self.band.delays / self.stride
        return self.gain.square().amax(-1).flatten() * (resolved * math.ceil(self.delays / resolved))


def newest_sounding(system: WindowSystem, reach: Tensor, gain: Tensor, basis: Basis | None = None) -> DelaySounding:
    """The newest snapshot's view of every delay that it resolves."""
    stride = _stride(reach, system.band) if system.regular else 1
    return DelaySounding(system.band, system.layout.tones[:, 0], stride, gain, system.band.delays // stride, basis)


@lru_cache(4)  # an accelerator would wait for it in every epoch
def _stride(reach: Tensor, band: Band) -> int:
    return round(band.delays / float(reach.max()))


@dataclass(frozen=True, eq=False)
class Search:
    """For paths that stand out of the newest snapshot's innovation [B,A,M]."""

    sounding: DelaySounding  # its gain whitens the innovation
    extent: Tensor  # [B] within so many delays the forecast's errors have heavy tails, and it takes more to stand out

    @staticmethod
    def of(
        system: WindowSystem,
        spectra: Spectra,
        variance: Tensor,
        noise: Tensor,
        surprise: Tensor,
        where: Tensor | int = 1,
    ) -> "Search":
        """For a forecast of this `variance` [B,A,M], doubted by the link's `surprise` [B]."""
        gain = (variance * surprise.relu().exp()[:, None, None] + noise).rsqrt() * where
        return Search(newest_sounding(system, spectra.reach, gain, system.basis), spectra.extent)

    @cached_property
    def _chance(self) -> Tensor:
        """The largest matched power [B,A,D] that chance gives."""
        gain, basis = self.sounding.gain, self.sounding.basis
        assert basis is not None
        return basis.given(
            gain.square().unsqueeze(2), gain.new_full((1, self.sounding.delays), math.log(2 + gain[0].numel()))
        )

    def finds(self, innovation: Tensor) -> Tensor:
        """[B]."""
        known = torch.arange(self.sounding.delays, device=self.extent.device) < self.extent[:, None, None]
        matched = power(self.sounding.adjoint(innovation * self.sounding.gain)).view_as(self._chance)
        return (matched > self._chance * torch.where(known, *STANDING_OUT)).flatten(1).any(-1)

    def paths(self, solver: UETFISTA, innovation: Tensor) -> Tensor | None:
        """Their amplitudes [B,A,D]; None if no link has any."""
        if not may_be_set(found := self.finds(innovation)):
            return None
        r, weights = (innovation * self.sounding.gain).flatten(0, 1), positive(self._chance).sqrt().flatten(0, 1)
        paths = solver.solve(r, self.sounding, torch.ones_like(weights[:, 0]), weights).solution
        return paths.view_as(self._chance) * found[:, None, None]


def sparse_fit(solver: UETFISTA, y: Tensor, sounding: DelaySounding, noise: Tensor) -> Tensor:
    """The whole sounding [B,A,M], from those of its tones y that have a gain, under `noise` [B]."""
    r = y.flatten(0, 1)
    matched = power(sounding.adjoint(r)).sqrt()
    chance = (2 * noise.unsqueeze(-1) * sounding.gain.sum(-1)).flatten().sqrt()
    weights = (FIT_RANGE * matched.amax(-1)).maximum(chance).unsqueeze(-1)
    paths = solver.solve(r, sounding, torch.ones_like(weights[:, 0]), weights.expand_as(matched)).solution
    return sounding.band.to_tones(paths.unflatten(0, y.shape[:2])).gather(-1, sounding.tones.expand(y.shape))
