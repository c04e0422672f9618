"""The beams whose last values `interpolate` keeps, and the way from those values back to the antennas."""

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import energy, pick, power

SAME_BEAM = 1 - 1e-4  # on the product of two unit beams
LEAST_RIDGE = 1e-4


def filed(table: Tensor, age: Tensor, beams: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give each of the unit or zero `beams` [B,R,A] a row of the `table` [B,S,A], whose rows have an `age` [B,S].

    A beam that is not there yet takes the oldest row. Returns the table, the rows [B,R] and which were taken [B,S].
    """
    rows, taken, places = [], torch.zeros_like(age, dtype=torch.bool), torch.arange(age.shape[1], device=age.device)
    # A row that this epoch sounds again must not be given away first.
    age = age.masked_fill((table @ beams.mH).real.amax(-1) > SAME_BEAM, -1)
    for beam in beams.unbind(1):
        likeness, row = (table @ beam.conj().unsqueeze(-1)).real.max(1)
        is_new = (likeness[:, 0] <= SAME_BEAM) & beam.any(-1)
        rows.append(row := pick(is_new, age.argmax(-1, keepdim=True), row))
        here = (places == row) & is_new.unsqueeze(-1)
        table = torch.where(here.unsqueeze(-1), beam.unsqueeze(1), table)
        age, taken = age.masked_fill(here, -1), taken | here
    return table, torch.cat(rows, -1), taken


def on_antennas(table: Tensor, values: Tensor, variance: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and its variance [B,A,K], from those of the beams [B,S,K] and the mean power `level` [B,1,1].

    Orthonormal beams are simply undone. Where beams overlap, each counts by its accuracy.
    """
    ridge = (variance.mean(-1) / level[:, 0]).clamp_min(LEAST_RIDGE)
    undo = torch.linalg.solve(table @ table.mH + ridge.diag_embed(), table).mH * (1 + ridge).unsqueeze(1)
    unheard = energy(torch.eye(table.shape[-1], device=table.device) - undo @ table).unsqueeze(-1)
    return undo @ values, power(undo) @ variance + level * unheard
