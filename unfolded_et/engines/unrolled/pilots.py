"""One sounding, as each link reads it. A receiver with P ports is P links in a row, which all get its pilots."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.ports import room_between
from unfolded_et.sensing.planes import Planes


class Sounding(NamedTuple):
    """The R rows are the antennas, or the beams. A last axis of 2 holds the real and the imaginary part."""

    y: Tensor  # [B,R,K,2]
    mask: Tensor  # [B, R or 1, K] true on a pilot; a tone that is zero in all rows has none
    noise_var: Tensor  # [B] zero if unknown
    interval: Tensor  # [B] epochs since the last step
    beams: Tensor | None = None  # [B,R,A,2]
    symbols: Tensor | None = None  # [B/P,P,K,2] what each port has sent


def rms(values: Planes, mask: Tensor) -> Tensor:
    """[B,1,1] of the `values` [B,R,F] on the `mask`, in units whose squares may be out of range."""
    values = values * mask
    peak = torch.maximum(values.re.abs(), values.im.abs()).amax((1, 2), keepdim=True).detach()
    peak = torch.where(peak > 0, peak, 1)
    total = (values * peak.reciprocal()).power().mean(1, keepdim=True).sum(-1, keepdim=True)
    return peak * (total / mask.mean(1, keepdim=True).sum(-1, keepdim=True).clamp_min(0.01) + 1e-12).sqrt()


def _is_sent(values: Planes) -> Tensor:
    return ((values.re.abs() + values.im.abs()).sum(1, keepdim=True) > 0).to(values.re)


def _norm(beams: Planes) -> Tensor:
    """[B,1,1]: their usual singular value, so that orthonormal beams have one."""
    size = rms(beams, torch.ones_like(beams.re))
    beams = beams * size.reciprocal()
    squares, fourths = (each.power().sum((1, 2), keepdim=True) + 1e-9 for each in (beams, beams.mm(beams.mH)))
    return size * (fourths / squares).sqrt()


@dataclass(frozen=True, eq=False)
class Pilots:
    """Scaled so that the link's symbols and beams have the size one. Values per link are [B,1,1]."""

    y: Planes  # [B,R,F]
    noise_var: Tensor
    mask: Tensor  # [B, R or 1, F] one on a pilot of the link's own
    shared: Tensor  # [B,1,F] one on the tones of all the receiver's ports
    pattern: Pattern
    beams: Planes | None  # [B,R,A]
    symbols: Planes | None  # [B,1,F]
    strength: Tensor  # the size that the symbols had; zero for a silent port
    ports: int

    @staticmethod
    def of(sounding: Sounding, layout: Layout) -> "Pilots":
        y = Planes(*torch.where(sounding.mask[..., None], sounding.y, 0).unbind(-1)).each(layout.padded)
        shared, noise_var = _is_sent(y), sounding.noise_var[:, None, None]
        mask, size = layout.padded(sounding.mask.to(shared)) * shared, torch.ones_like(noise_var)
        beams, symbols, strength, ports = None, None, size, 1
        if sounding.symbols is not None:
            symbols = Planes(*sounding.symbols.flatten(0, 1)[:, None].unbind(-1)).each(layout.padded) * shared
            sent, ports = _is_sent(symbols), sounding.symbols.shape[1]
            sends = sent.amax(-1, keepdim=True)
            size = torch.where(sends > 0, rms(symbols, sent), 1)
            symbols, mask, strength = symbols * size.reciprocal(), mask * sent, size * sends
        if sounding.beams is not None:
            beams = Planes(*sounding.beams.unbind(-1)) * mask.amax(-1, keepdim=True)
            norm = _norm(beams)
            beams, size = beams * norm.reciprocal(), size * norm
        pattern = Pattern.of(layout, mask)
        if symbols is not None:
            pattern = replace(pattern, room=room_between(symbols, ports, pattern.period))
        y, noise_var = y * (mask / size), noise_var / size / size
        return Pilots(y, noise_var, mask, shared, pattern, beams, symbols, strength, ports)

    def without(self, tones: Tensor) -> "Pilots":
        """With those missing where `tones` [B,1,F] is one."""
        kept = 1 - tones
        pattern = self.pattern.thinned(self.pattern.mask * kept)
        return replace(self, y=self.y * kept, mask=self.mask * kept, pattern=pattern)

    @property
    def commute(self) -> bool:
        """Whether they treat all directions alike, so that each mode is a problem of its own."""
        return self.beams is None and self.symbols is None and self.mask.shape[1] == 1

    @property
    def row_shares(self) -> Tensor:
        """[B, R or 1, 1]: the share of the sounded tones that each row hears."""
        return self.mask.sum(-1, keepdim=True) / self.pattern.count

    @property
    def density(self) -> Tensor:
        """That of a usual pilot's row: one, unless the rows take turns on the tones."""
        shares = self.row_shares
        return (shares.square().sum(1, keepdim=True) + 1e-9) / (shares.sum(1, keepdim=True) + 1e-9)
