"""The pilots' operator: y = mask · Σ_ports symbols · radio · beams · chains · U · z, for each link's modes z [B,M,F].

A link sees everything through its own adjoint, with its radio undone. So y becomes `heard`, and Φ becomes `gram`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pattern import autocorrelation
from unfolded_et.engines.unrolled.pilots import Pilots
from unfolded_et.engines.unrolled.ports import against_partners, partners, summed
from unfolded_et.sensing.planes import Planes

FAINT = 1e-4  # of a coverage; it stands in for zero in a divisor
WEAKEST_PORT = 1e-5  # in amplitude, beside the strongest


def _one_batch(values: Tensor) -> Tensor:
    return values.flatten(0, 1)


@dataclass(frozen=True, eq=False)
class Sensing:
    pilots: Pilots
    to_rows: Planes  # [B,R,M]
    to_modes: Planes  # [B,M,R] its adjoint, but with the chains' gains undone
    factor: Planes  # [B,1,F] the symbols, and the radio's turn
    size: Tensor  # [B,1,1] of a working unit at the receiver, beside the other ports'
    heard: Planes  # [B,M,F]
    coverage: Tensor  # [B,M,1] the share of each mode that a sounded tone hears

    @staticmethod
    def of(pilots: Pilots, memory: Memory, sync: Tensor | None = None) -> "Sensing":
        """For `pilots` in working units, in the radio's `sync` [B,3,1], or else in the one that is predicted."""
        layout, sync = pilots.pattern.layout, memory.predicted_sync() if sync is None else sync
        modes, gain = memory.basis(layout), sync[:, 2:].exp()
        to_rows, back = modes, modes * (-2 * memory.chains[:, 1, :, None]).exp()
        if pilots.beams is not None:
            to_rows = back = pilots.beams.mm(modes)
        factor = layout.turn(sync) * gain.reciprocal()
        factor = factor if pilots.symbols is None else factor * pilots.symbols
        size = pilots.strength * memory.unit * gain
        size = (size / partners(size, pilots.ports).amax(1).clamp_min(1e-30)).clamp_min(WEAKEST_PORT)
        heard = back.mH.mm(pilots.y) * (factor.conj() * gain.reciprocal())
        coverage = (to_rows.dot(back) * pilots.row_shares).sum(1)[..., None] + 1e-12
        return Sensing(pilots, to_rows, back.mH, factor, size, heard, coverage)

    def turned(self, turn: Planes) -> "Sensing":
        """For a link whose own channel has turned by `turn` [B,1,F], and its radio as far back."""
        factor, heard = self.factor * turn.conj(), self.heard * turn
        return Sensing(self.pilots, self.to_rows, self.to_modes, factor, self.size, heard, self.coverage)

    def gram(self, z: Planes, alone: bool = False) -> Planes:
        """ΦᴴΦ z: what each link would have `heard` of the channels z [B,M,F], or of its own `alone`."""
        z, pilots = z.each(self._by_batch), self.pilots
        if pilots.commute:
            return (z * pilots.mask).each(_one_batch)
        rows = self.to_rows.mm(z * (self.factor * self.size))
        rows = rows if alone else rows.each(partial(summed, ports=pilots.ports))
        return (self.to_modes.mm(rows * pilots.mask) * (self.factor.conj() * self.size.reciprocal())).each(_one_batch)

    def energy(self, z: Planes) -> Tensor:
        """[B,M,1]: about ‖Φz‖² for each mode by itself."""
        return _one_batch((self._by_batch(z.power()) * self.pilots.pattern.mask).sum(-1, True) * self.coverage)

    def without_others(self, z: Planes) -> Planes:
        """What has been `heard`, less the other ports' channels z [B,M,F]."""
        return self.heard if self.pilots.ports == 1 else self.heard - self.gram(z) + self.gram(z, alone=True)

    def mean(self, values: Tensor) -> Tensor:
        """[B,M,1] -> [B,1,1], over the modes that are heard."""
        cover = self.cover
        return (values * cover).sum(1, keepdim=True) / (cover.sum(1, keepdim=True) + 1e-6)

    def total(self, values: Tensor) -> Tensor:
        """[B,1,1]: the sum of the powers [B,M,1] over all modes and ports, as the receiver has them."""
        own = self._by_batch(values.sum(1, keepdim=True)) * self.size.square()
        return _one_batch(summed(own, self.pilots.ports) / self.size.square())

    def _by_batch(self, values: Tensor) -> Tensor:
        """The gate solves for two channels at once, one batch after the other."""
        return values.unflatten(0, (-1, self.size.shape[0]))

    @property
    def cover(self) -> Tensor:
        """[B,M,1]: one on a mode that is heard as well as any, and zero on one that is left out."""
        usual = (self.coverage.square().sum(1, keepdim=True) + 1e-9) / (self.coverage.sum(1, keepdim=True) + 1e-6)
        return 1 - (1 - self.coverage / usual).relu()


class Crosstalk(NamedTuple):
    """How a bin's power spills into other modes and ports. The blur within its own mode is the pattern's."""

    sensing: Sensing
    mixing: Tensor | None = None  # [B,P,M,M] from each port's modes, as if all rows heard the same tones
    kernels: Planes | None = None  # [B,P,1,F] and the spectrum of the blur on that way
    uneven: Tensor | None = None  # [B,R,F] the same of what is peculiar to each row's mask

    @staticmethod
    def of(phi: Sensing) -> "Crosstalk":
        pilots, pattern, ports = phi.pilots, phi.pilots.pattern, phi.pilots.ports
        if pilots.commute:
            return Crosstalk(phi)
        others = (phi.to_rows * (pilots.row_shares * phi.size)).each(lambda plane: partners(plane, ports))
        mixing = (phi.to_modes * phi.size.reciprocal())[:, None].mm(others).power()
        ranks = torch.arange(len(mixing), device=mixing.device)[:, None] - torch.arange(ports, device=mixing.device)
        itself = (ranks % ports == 0)[..., None, None] * torch.eye(mixing.shape[-1], device=mixing.device)
        blur = pattern.layout.to_every_delay(against_partners(phi.factor, ports) * pattern.mask[:, None]).power()
        kernels = Planes(blur / pattern.count[:, None], torch.zeros_like(blur)).spectrum()
        uneven = autocorrelation(pilots.mask - pilots.row_shares * pattern.mask) / pattern.count
        return Crosstalk(phi, mixing * (1 - itself), kernels, uneven if uneven.shape[1] > 1 else None)

    def spilled(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """For two sets of independent bins with these variances [B,M,D], the power [B,M,F] that reaches each delay."""
        phi, layout = self.sensing, self.sensing.pilots.pattern.layout
        if self.mixing is None or self.kernels is None:
            return (none := torch.zeros_like(phi.heard.re)), none
        mixing, spectra = self.mixing, Planes(first, second).each(layout.on_every_delay).spectrum()
        both = (spectra.each(lambda plane: mixing @ partners(plane, phi.pilots.ports)) * self.kernels).sum(1)[:, 0]
        if (uneven := self.uneven) is not None:
            both = both + spectra.each(lambda plane: phi.to_modes.power() @ (uneven * (phi.to_rows.power() @ plane)))
        both = both.from_spectrum() * (phi.coverage + FAINT).reciprocal()
        return both.re.relu(), both.im.relu()
