"""Each link's spatial modes: the eigenvectors of its pilots' covariance, followed by Jacobi rotations."""

from functools import reduce

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.planes import Planes

SWEEPS = 2
FORGETTING = 0.98
TIED = 0.01  # eigenvalues this close, relative to their sum, are not told apart


def modes_of(memory: Memory, layout: Layout) -> Planes:
    """U [B,A,M]: the channel is U times the bins."""
    return Planes.unpacked(memory.modes + layout.dft)


def _rotation(scatter: Planes) -> Planes:
    """A unitary matrix that takes every pair of modes half of the way that would diagonalise it alone."""
    ones = torch.eye(scatter.re.shape[-1], dtype=scatter.re.dtype, device=scatter.re.device)
    level = (scatter.re * ones).sum(-1)
    gap, both = level[:, None] - level[..., None], level[:, None] + level[..., None] + 1e-6
    gap, pair = gap / both, scatter * both.reciprocal()
    width = (gap.square() + TIED**2).sqrt()
    skew = pair * (gap / width / (width + (width.square() + 4 * pair.power()).sqrt()))
    square = skew.mm(skew)
    # Newton's steps towards a unitary matrix converge only from nearby.
    scale = (square.power().sum((1, 2), keepdim=True) / 0.6).clamp_min(1) ** -0.25
    eye = Planes(ones, torch.zeros_like(ones))
    turn = skew * scale + square * (scale.square() / 2) + eye
    return _more_unitary(_more_unitary(turn))


def _more_unitary(matrix: Planes) -> Planes:
    return matrix * 1.5 - matrix.mm(matrix.mH.mm(matrix)) * 0.5


def _paths(layout: Layout, z: Planes) -> Planes:
    """The pilots by delay, over their noise floor, without the delays that hold only noise or another cell."""
    delays = layout.to_every_delay(z)
    size = delays.power().mean(1, keepdim=True) + 1e-9
    floor = size.log().mean(-1, keepdim=True).exp()
    return delays * (floor * (1 + (2 * floor / size).square())).rsqrt()


def followed(memory: Memory, layout: Layout, y: Planes) -> Memory:
    """The memory in modes that have also seen the pilots y [B,A,F]."""
    paths = _paths(layout, modes_of(memory, layout).mH.mm(y))
    scatter, turns = Planes.unpacked(memory.scatter) * FORGETTING + paths.mm(paths.mH), []
    for _ in range(SWEEPS):
        turns.append(_rotation(scatter))
        scatter = turns[-1].mH.mm(scatter).mm(turns[-1])
    turn = reduce(Planes.mm, turns)
    modes, into = _more_unitary(modes_of(memory, layout).mm(turn)), turn.mH
    moved = into.power()
    level = moved @ memory.level

    def by_power(values: Tensor) -> Tensor:
        return moved @ (values * (memory.level + 1e-3)) / (level + 1e-3)

    return memory._replace(
        modes=modes.packed() - layout.dft,
        scatter=scatter.packed(),
        mean=into[:, None].mm(Planes.unpacked(memory.mean)).packed(),
        residual=into.mm(Planes.unpacked(memory.residual)).packed(),
        bank=into[:, None].mm(Planes.unpacked(memory.bank)).packed(),
        covariance=moved[:, None, None] @ memory.covariance,
        level=level,
        shift=by_power(memory.shift),
        spread=by_power(memory.spread),
        noise=(moved @ memory.noise.exp()).log(),
    )
