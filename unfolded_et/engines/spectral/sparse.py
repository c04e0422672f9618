"""FISTA over delays: for paths that the spectra did not foresee, and for the gate's candidates."""

import math
from dataclasses import dataclass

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
        """A bound: over each range of delays that the tones resolve, their rows are orthogonal."""
        resolved = self.band.delays / self.stride
        return self.gain.square().amax(-1).flatten() * (resolved * math.ceil(self.delays / resolved))


def newest_sounding(system: WindowSystem, reach: Tensor, gain: Tensor, basis: Basis | None = None) -> DelaySounding:
    """The newest snapshot's view of every delay that it resolves."""
    stride = round(system.band.delays / float(reach.max())) if system.regular else 1
    return DelaySounding(system.band, system.layout.tones[:, 0], stride, gain, system.band.delays // stride, basis)


def new_paths(
    solver: UETFISTA, system: WindowSystem, spectra: Spectra, innovation: Tensor, gain: Tensor
) -> Tensor | None:
    """The amplitudes [B,A,D] of paths that stand out of an `innovation` [B,A,M], which this `gain` whitens.

    None if no link has any. Among the delays in use the forecast's errors have heavy tails, so it takes more there.
    """
    sounding = newest_sounding(system, spectra.reach, gain, system.basis)
    largest = gain.new_full((1, sounding.delays), math.log(2 + gain[0].numel()))
    by_chance, r = system.basis.given(gain.square().unsqueeze(2), largest), (innovation * gain).flatten(0, 1)
    in_use = torch.arange(sounding.delays, device=gain.device) < spectra.extent[:, None, None]
    matched = power(sounding.adjoint(r)).view_as(by_chance)
    if not may_be_set(found := (matched > by_chance * torch.where(in_use, *STANDING_OUT)).flatten(1).any(-1)):
        return None
    weights = positive(by_chance).sqrt().flatten(0, 1)
    paths = solver.solve(r, sounding, torch.ones_like(weights[:, 0]), weights).solution
    return paths.view_as(by_chance) * found[:, None, None]


def sparse_fit(solver: UETFISTA, y: Tensor, sounding: DelaySounding, noise: Tensor) -> Tensor:
    """The whole sounding [B,A,M], from those of its tones y that have a gain, under `noise` [B]."""
    r = y.flatten(0, 1)
    matched = power(sounding.adjoint(r)).sqrt()
    chance = (2 * noise.unsqueeze(-1) * sounding.gain.sum(-1)).flatten().sqrt()
    weights = (FIT_RANGE * matched.amax(-1)).maximum(chance).unsqueeze(-1)
    paths = solver.solve(r, sounding, torch.ones_like(weights[:, 0]), weights.expand_as(matched)).solution
    return sounding.band.to_tones(paths.unflatten(0, y.shape[:2])).gather(-1, sounding.tones.expand(y.shape))
