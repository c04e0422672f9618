"""One epoch's pilots: their split into fitting and held-out rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy


@dataclass(frozen=True, eq=False)
class Pilots:
    """Rows of y = Φx + n. A missing pilot is a row of zeros in both."""

    y: Tensor  # [B, M]
    phi: PilotOperator  # [B, M, N]
    present: Tensor  # [B] rows that are not missing, as a real number

    def residual(self, x: Tensor) -> Tensor:
        """eq:residual."""
        return self.y - self.phi.apply(x)

    def without(self, dropped: Tensor) -> "Pilots":
        """With the rows that are `dropped` [B,M] missing. They must have been present."""
        return Pilots(self.y * ~dropped, self.phi.scaled(~dropped), self.present - dropped.sum(-1))

    @cached_property
    def heard(self) -> Tensor:
        """Whether any row is present, [B]."""
        return self.present.bool()

    @cached_property
    def count(self) -> Tensor:
        """`present` as a divisor: at least one, [B,1]."""
        return self.present.clamp_min(1).unsqueeze(-1)

    @cached_property
    def column_level(self) -> Tensor:
        """The mean squared column norm, [B,1]."""
        return self.phi.column_energy.mean(-1, keepdim=True).clamp_min(NEGLIGIBLE)

    def channel_energy(self) -> Tensor:
        """‖x‖² as the pilots' power suggests it in working units, [B,1]; zero without pilots."""
        signal = (energy(self.y) - self.present).maximum(0.1 * self.present)
        return signal.unsqueeze(-1) / self.column_level


class SplitPilots(NamedTuple):
    """All of an epoch's pilots, and the two parts that the gate needs kept apart."""

    all: Pilots
    fitting: Pilots
    held_out: Pilots
    # [B, M] where ports share their pilots: y once the held-out ones have helped to separate them
    separated: Tensor | None = None

    def after_gate(self, received: "SplitPilots") -> "SplitPilots":
        """These pilots, as the front end has `received` them, with the values that no candidate may see."""
        if self.separated is None:
            return received
        return received.replaced(self.separated * received.all.y.bool(), received.all.phi)

    def replaced(self, y: Tensor, phi: PilotOperator) -> "SplitPilots":
        """The same split of other values."""
        return _slice(Pilots(y, phi, self.all.present), self.fitting.y.shape[-1], self.held_out.present)

    def without(self, dropped: Tensor) -> "SplitPilots":
        """The same split of `Pilots.without`."""
        fitting_rows = self.fitting.y.shape[-1]
        held_count = self.held_out.present - dropped[:, fitting_rows:].sum(-1)
        return _slice(self.all.without(dropped), fitting_rows, held_count)


def split_pilots(y: Tensor, phi: PilotOperator, mask: Tensor | None, share: float) -> SplitPilots:
    """Hold out `share` of the pilots that `mask` [B,M] marks present.

    They are the last rows of a matrix, and evenly spaced along the band where rows have a
    place on it. The choice never depends on y.
    """
    rows, real = y.shape[-1], y.dtype.to_real()
    fitting_rows = rows - int(rows * share + 0.5)
    position = phi.band_position()
    if mask is None and (position is None or share == 0):  # no row has to move
        present = torch.full(y.shape[:1], rows, dtype=real, device=y.device)
        return _slice(Pilots(y, phi, present), fitting_rows, present - fitting_rows)
    mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    count = mask.sum(-1, keepdim=True)
    held_counts = (torch.arange(rows + 1, dtype=torch.double, device="cpu") * share + 0.5).long()
    held_count = held_counts.to(y.device, non_blocking=True)[count]
    if position is None:
        held = mask.cumsum(-1) > count - held_count
    else:
        rank = torch.where(mask, position, torch.iinfo(position.dtype).max).argsort(stable=True).argsort()
        held = is_held(rank, held_count, count)
    # Missing rows go in the middle, where they pad both parts to a fixed size.
    order = torch.where(mask, 2 * held, 1).argsort(stable=True)
    everything = Pilots((y * mask).gather(-1, order), phi.scaled(mask).reordered(order), count[:, 0].to(real))
    return _slice(everything, fitting_rows, held_count[:, 0].to(real))


def is_held(rank: Tensor, held_count: Tensor, count: Tensor) -> Tensor:
    """Marks `held_count` evenly spaced ranks among `count`."""
    divisor = count.clamp_min(1)
    return (rank * held_count + count // 2) % divisor + held_count >= divisor


def _slice(pilots: Pilots, fitting_rows: int, held_count: Tensor) -> SplitPilots:
    def part(rows: slice, present: Tensor) -> Pilots:
        return Pilots(pilots.y[:, rows], pilots.phi.at((slice(None), rows)), present)

    whole = fitting_rows == pilots.y.shape[-1]
    fitting = pilots if whole else part(slice(fitting_rows), pilots.present - held_count)
    return SplitPilots(pilots, fitting, part(slice(fitting_rows, None), held_count))
