"""Each link's spatial modes: the basis in which its pilots' covariance is most nearly diagonal at every delay.

The eigenvectors of the whole covariance would mix clusters of like power, each with its own delay and Doppler shift.
"""

from functools import reduce

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import GROUPS, Memory
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.pilots import Pilots
from unfolded_et.engines.unrolled.radio import foreseen
from unfolded_et.engines.unrolled.sensing import Sensing
from unfolded_et.sensing.planes import Planes

SWEEPS = 2
FORGETTING = 0.98
BLOCK = 4  # delays in a row that belong to one group
TIED = 0.01  # powers this close, relative to their sum, are not told apart


def modes_of(memory: Memory, layout: Layout) -> Planes:
    """U [B,A,M]: the link's own channel is U times the bins."""
    return Planes.unpacked(memory.modes + layout.dft)


def _rotation(scatter: Planes) -> Planes:
    """A unitary matrix [B,M,M] that takes every pair of modes half of the way that would diagonalise it alone.

    That is a damped Newton step on the likelihood of independent modes, in all groups of the `scatter` [B,G,M,M].
    """
    ones = torch.eye(scatter.re.shape[-1], dtype=scatter.re.dtype, device=scatter.re.device)
    level = (scatter.re * ones).sum(-1, keepdim=True) + 1e-6
    usual = level.mean(-2, keepdim=True)
    level, say = level / usual + 1e-3, (usual / usual.sum(1, keepdim=True)).sqrt()
    scale = (level * level.mT).rsqrt()
    gap, both, pair = (level.mT - level) * scale, (level.mT + level) * scale, scatter * (scale / usual)
    curvature, coupling = (say * (gap.square() + (TIED * both).square())).sum(1), (say * pair.power()).sum(1)
    skew = (pair * (say * gap)).sum(1)[:, 0] * (curvature + (curvature * (curvature + 4 * coupling)).sqrt()) ** -1
    square = skew.mm(skew)
    # Newton's steps towards a unitary matrix converge only from nearby.
    scale = (square.power().sum((1, 2), keepdim=True) / 0.6).clamp_min(1) ** -0.25
    eye = Planes(ones, torch.zeros_like(ones))
    turn = skew * scale + square * (scale.square() / 2) + eye
    return _more_unitary(_more_unitary(turn))


def _more_unitary(matrix: Planes) -> Planes:
    return matrix * 1.5 - matrix.mm(matrix.mH.mm(matrix)) * 0.5


def _paths(pattern: Pattern, z: Planes) -> Planes:
    """The pilots [B,G,M,F/G] by delay, over their noise floor. Delays that hold only noise or another link fade."""
    layout, delays = pattern.layout, pattern.layout.to_every_delay(z)
    size = delays.power().mean(1, keepdim=True) + 1e-9
    floor = size.log().mean(-1, keepdim=True).exp()
    paths = delays * ((floor * (1 + (2 * floor / size).square())).rsqrt() * layout.on_every_delay(pattern.window))
    block = min(BLOCK, layout.tones // GROUPS)
    return paths.each(lambda plane: plane.unflatten(2, (-1, GROUPS, block)).movedim(3, 1).flatten(3))


def followed(memory: Memory, pilots: Pilots) -> Memory:
    """The memory in modes that have also seen these `pilots`."""
    layout = pilots.pattern.layout
    paths = _paths(pilots.pattern, Sensing.of(pilots, memory).without_others(foreseen(memory, layout)[1]))
    scatter, turns = Planes.unpacked(memory.scatter) * FORGETTING + paths.mm(paths.mH), []
    for _ in range(SWEEPS):
        turns.append(_rotation(scatter))
        back = turns[-1].mH[:, None]
        scatter = back.mm(back.mm(scatter).mH)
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
        exposure=moved @ memory.exposure,
        silence=moved @ memory.silence,
    )
