"""K⁻¹z for a `WindowSystem`, by conjugate gradients that its blocks precondition.

Modes are independent. Where it pays, each is a problem of its own: one step solves the weak ones, and only the
others go on.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.spectral.blocks import multiply
from unfolded_et.engines.spectral.moves import Moves
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import energy, may_be_set, positive, real_product
from unfolded_et.solvers.cg import conjugate_gradient

MANY_MODES = 8
LEFT = 0.5  # the share of a link's tolerance that its solved modes may use up
FINISHING = 0.3  # the share of the iterations that follow a start
BACKWARD_ITERATIONS = 10


class Solution(NamedTuple):
    dual: Tensor  # [..., B, W, A, M] K⁻¹ z
    score: Tensor  # [..., B, V, A, D] Φᴴ K⁻¹ z
    residual: Tensor  # [..., B, W, A, M] what the iterations left of z


class Start(NamedTuple):
    """Where an earlier solve has got to."""

    dual: Tensor
    residual: Tensor
    links: Tensor  # [B] those that took part; the others' dual is zero


def solve(
    system: WindowSystem,
    pilots: Tensor,
    iterations: Tensor | int,
    tolerance: Tensor | float,
    start: Start | None = None,
    unrolled: bool = False,
) -> Solution:
    """Each link stops after its `iterations` [B], or once its residual's mean power over the noise's is below
    its `tolerance` [B]. A `start` has the residual of these `pilots`.

    The gradient is the exact solution's, which is cheaper and serves training, or that of the `unrolled` iterations.
    """
    with torch.set_grad_enabled(unrolled):
        dual, residual = descend(system, pilots, iterations, tolerance, start)
        score = system.adjoint(dual)
    if not unrolled and torch.is_grad_enabled() and (system.cells.requires_grad or pilots.requires_grad):
        score = _Score.apply(system.cells, pilots, score, system)
    return Solution(dual, score, residual)


def descend(
    system: WindowSystem,
    pilots: Tensor,
    iterations: Tensor | int,
    tolerance: Tensor | float,
    start: Start | None = None,
) -> tuple[Tensor, Tensor]:
    """The dual and the residual of `solve`."""
    limit, apart = torch.zeros_like(system.count) + iterations, _goes_by_mode(system)
    if start is None:
        (dual, residual), limit = first_step(system, pilots, limit > 0), limit - int(apart)
    else:
        dual, residual, new = start.dual, start.residual, ~start.links & (limit > 0)
        limit = torch.where(start.links, FINISHING * limit, limit - int(apart))
        # A link must come out as it would alone.
        if may_be_set(new):
            more, residual = first_step(system, residual, new)
            dual = dual + more
    if (modes := Unsolved.of(system, residual, tolerance, limit > 0)) is None:
        return dual, residual
    before = modes.taken(residual) * modes.wanted
    more, after, _ = conjugate_gradient(
        modes.covariance_times,
        before,
        limit.ceil().view(-1, 1, 1, 1),
        inverse=modes.by_blocks,
        enough=modes.allowed[..., None, None, None],
        measure=lambda residual: modes.misfit(residual)[..., None, None, None],
        inner=_by_mode if apart else lambda a, b: _by_mode(a, b).sum(-2, keepdim=True),
    )
    return modes.added(dual, more), modes.added(residual, after - before)


def first_step(system: WindowSystem, pilots: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks' dual at each mode's best length, and its residual, for some `links` [B]; or no step."""
    if not _goes_by_mode(system):
        return torch.zeros_like(pilots), pilots
    steps = links.long().view(-1, 1, 1, 1)
    return conjugate_gradient(system.covariance_times, pilots, steps, inverse=system.by_blocks, inner=_by_mode)[:2]


@dataclass(frozen=True, eq=False)
class Unsolved:
    """The modes that need more iterations, with their part of K. All links hold as many as the one with most."""

    system: WindowSystem
    index: Tensor  # [B, 1, a, 1] among the link's A, rising
    wanted: Tensor  # [..., B, 1, a, 1] false for one that only fills up
    allowed: Tensor  # [..., B] the misfit that they may keep
    cells: Tensor  # [B, V, a, D]
    noise: Tensor  # [B, W, a, M]
    inverse: Tensor  # [B, a, M, W, W]

    @staticmethod
    def of(system: WindowSystem, residual: Tensor, tolerance: Tensor | float, links: Tensor) -> "Unsolved | None":
        """Of some `links` [B]. None if there are none."""
        rising, order = energy(residual * system.noise.rsqrt()).detach().sum(-2).sort()
        allowed = tolerance * system.count
        solved = rising.cumsum(-1) <= LEFT * _goes_by_mode(system) * allowed.unsqueeze(-1)
        wanted = solved.scatter(-1, order, ~solved) & links.unsqueeze(-1)
        in_any_set = wanted.view(-1, *wanted.shape[-2:]).any(0)
        if (most := int(in_any_set.sum(-1).max())) == 0:
            return None
        index = (~in_any_set).argsort(dim=-1, stable=True)[:, :most].sort().values
        wanted = wanted.gather(-1, index.expand(*wanted.shape[:-1], -1))
        inverse = system.preconditioner[torch.arange(len(index), device=index.device).unsqueeze(-1), index]
        index, allowed = index[:, None, :, None], allowed - (rising * solved).sum(-1)
        cells, noise = (_taken(index, part) for part in (system.cells, system.noise))
        return Unsolved(system, index, wanted[..., None, :, None], allowed, cells, noise, inverse)

    def taken(self, values: Tensor) -> Tensor:
        return _taken(self.index, values)

    def added(self, whole: Tensor, part: Tensor) -> Tensor:
        return whole.scatter_add(-2, self.index.expand(part.shape), part)

    def covariance_times(self, pilots: Tensor) -> Tensor:
        return self.system.forward(self.cells * self.system.adjoint(pilots)) + self.noise * pilots

    def by_blocks(self, pilots: Tensor) -> Tensor:
        return multiply(self.inverse, pilots)

    def misfit(self, residual: Tensor) -> Tensor:
        """Its energy over the noise's power, [..., B]."""
        return energy((residual * self.noise.rsqrt()).flatten(-3))

    def with_moves(
        self, residual: Tensor, moves: Moves, covariance: Tensor, iterations: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The dual [B,W,A,M] for their `residual` [B,W,a,M], solved together with a step δ of the `moves`, and δ.

        `covariance` [B, P W, P W] is δ's under the blocks, by which the other modes follow it.
        """
        own = Moves((self.taken(moves.columns.flatten(1, 2)) * self.wanted).unflatten(1, moves.columns.shape[1:3]))

        def preconditioned(residual: Tensor) -> tuple[Tensor, Tensor]:
            dual = self.by_blocks(residual)
            step = own.newton_step(dual, covariance)
            return dual + self.by_blocks(own.times(step)), step

        dual, _, (step,) = conjugate_gradient(
            lambda dual, step: self.covariance_times(dual) - own.times(step),
            residual * self.wanted,
            iterations,
            inverse=preconditioned,
            enough=tolerance * self.system.count,
            measure=self.misfit,
        )
        following = self.system.by_blocks(moves.times(step))
        return self.added(following, dual - self.taken(following) * self.wanted), step


def _taken(index: Tensor, values: Tensor) -> Tensor:
    """[..., B, X, A, n] -> [..., B, X, a, n]."""
    return values.gather(-2, index.expand(*values.shape[:-2], -1, values.shape[-1]))


def _goes_by_mode(system: WindowSystem) -> bool:
    """A small array has no modes to leave, and a fixed pattern takes too few iterations to gain by it."""
    return system.shape[2] >= MANY_MODES and not system.layout.fixed


def _by_mode(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb, [..., B, W, A, M] -> [..., B, 1, A, 1]."""
    return real_product(a, b).sum(-2, keepdim=True).unsqueeze(-1)


class _Score(torch.autograd.Function):
    """The gradient of ΦᴴK⁻¹z takes one more solve, and no record of the iterations."""

    @staticmethod
    def forward(context: Any, cells: Tensor, pilots: Tensor, score: Tensor, system: WindowSystem) -> Tensor:
        context.system, context.score = system, score
        return score.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        system = context.system
        pilots = system.forward(gradients[0])
        size = positive(pilots.abs().amax((1, 2, 3), keepdim=True))
        back = solve(system, pilots / size, BACKWARD_ITERATIONS, 1e-12)
        return -size * (back.score.conj() * context.score).real, size * back.dual, None, None
