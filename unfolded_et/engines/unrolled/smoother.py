"""Fixed-lag smoothing: ET-ADMM on how the channel has strayed from the forecast that the window's first epoch made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled import dynamics
from unfolded_et.engines.unrolled.answer import answer, bin_variances
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.modes import modes_of
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.operators import LinearOperator, PilotOperator
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.window import Window
from unfolded_et.twin.parts import stored

# The filter's dynamics are a guess, so a deviation is taken to last only this share as well as they say.
PERSISTENCE = 0.8
NEW_PATH = 4.0  # a level that has grown so many times holds one


@stored("unrolled-epoch")
class Epoch(NamedTuple):
    memory: Memory  # after it
    interval: Tensor  # [B,1,1] since the one before


@dataclass(frozen=True, eq=False)
class WindowSounding(LinearOperator):
    """From each epoch's deviations, in units of their own size, to its whitened pilots: [B,L,M D] -> [B,L,M F]."""

    pattern: Pattern  # of the B L soundings
    size: Tensor  # [B,L,M,D]
    gain: Tensor  # [B,L,M,F] zero beside the pilots

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.size.shape[:2], self.gain[0, 0].numel(), self.size[0, 0].numel()

    def on_tones(self, x: Tensor) -> Tensor:
        return torch.fft.fft(x.view_as(self.size) * self.size, self.gain.shape[-1], norm="ortho")

    def apply(self, x: Tensor) -> Tensor:
        return (self.on_tones(x) * self.gain).flatten(2)

    def adjoint(self, r: Tensor) -> Tensor:
        delays = torch.fft.ifft(r.view_as(self.gain) * self.gain, norm="ortho")
        return (delays[..., : self.size.shape[-1]] * self.size).flatten(2)

    def spectral_norm_squared(self) -> Tensor:
        """A bound."""
        return (self.size.amax(-1) * self.gain.amax(-1)).square().amax(-1)

    @cached_property
    def column_energy(self) -> Tensor:
        """With that of the columns which each one overlaps, which makes the better preconditioner."""
        variance = self.size.square().flatten(0, 1)
        seen = self.pattern.blurred(variance, variance)[0][..., : variance.shape[-1]]
        return (seen * self.pattern.mean(self.gain.square().flatten(0, 1))).view_as(self.size).flatten(2)


def _stacked(memories: Sequence[Memory], name: str) -> Tensor:
    return torch.stack([getattr(memory, name) for memory in memories], 1)


def _on_tones(memories: Sequence[Memory], layout: Layout) -> Tensor:
    """Their own channels [B,L,M,F]."""
    return layout.to_tones(Planes(*_stacked(memories, "mean")[:, :, :, 0].unbind(2))).complex()


class _Chain(NamedTuple):
    """The deviations as a Markov chain."""

    variance: Tensor  # [B,L,M,D] on a tone of the mean age
    transition: Tensor  # [B,L-1,M,D] complex, between deviations of unit variance
    staleness: Tensor  # [B,L,1,F] a tone that was heard longer ago strays so many times further


def _chain(anchor: Memory, layout: Layout, steps: Tensor, levels: Tensor) -> _Chain:
    """With the `anchor`'s own variances. A path that is born later, as its `levels` [B,L,M,D] show, adds to them."""
    age, elapsed = anchor.mean_age(layout)[:, None], steps.cumsum(1)
    columns = torch.stack([dynamics.aged_column(anchor, each) for each in (age + elapsed).unbind(1)], 1)
    rows = dynamics.transition(dynamics.spread_of(anchor)[:, None] * steps[:, 1:], 1)[:, :, 0]
    filtered = columns[:, :, 0].relu() + 1e-9
    correlation = ((rows * columns[:, :-1]).sum(2) * (filtered[:, 1:] * filtered[:, :-1]).rsqrt()).clamp(-1, 1)
    known = bin_variances(anchor, age + elapsed) + 1e-9
    born = (levels - NEW_PATH * anchor.level[:, None]).relu()
    variance = known + born
    shared = correlation * (known[:, 1:] * known[:, :-1]).sqrt() + (born[:, 1:] * born[:, :-1] + 1e-18).sqrt()
    correlation = shared * (variance[:, 1:] * variance[:, :-1]).rsqrt() * PERSISTENCE
    tone_age = torch.where(anchor.known > 0, anchor.age, 2 * age[:, 0])[:, None]
    staleness = ((tone_age + elapsed + 1) / (age + elapsed + 1)).clamp_max(2)
    return _Chain(variance, correlation * phasor(anchor.shift[:, None] * steps[:, 1:]), staleness)


def smoothed(window: Sequence[Epoch], layout: Layout, solver: ETADMM) -> Tensor:
    """The channel [B,L,A,K] in each epoch of the `window`, as it is known now, in the user's units.

    A refresh ends the first epoch's segment. Later epochs, and the newest in any case, keep their online estimates.
    """
    memories = [epoch.memory for epoch in window]
    anchor, stacked = memories[0], partial(_stacked, memories)
    online = torch.stack([answer(memory, layout)[0].complex() for memory in memories], 1) * stacked("unit")
    if len(window) == 1:
        return online
    steps = torch.stack([0 * anchor.unit, *(epoch.interval for epoch in window[1:])], 1).clamp_max(dynamics.LONGEST)
    restarted = (stacked("heard") == 0) | ((stacked("heard") == 1) & (stacked("interval") == 0))
    inside = pad(restarted[:, 1:], (0, 0, 0, 0, 1, 0)).cumsum(1) == 0
    turns = stacked("gauge").take_along_dim(inside.sum(1, keepdim=True) - 1, 1) - stacked("gauge")

    # Each sounding, and the anchor's forecast of it, in the anchor's modes, with the sub-bands joined as by now
    modes = torch.stack([modes_of(memory, layout).complex() for memory in memories], 1)
    into, mask = modes[:, :1].mH @ modes, stacked("pilots") * (stacked("age") == 0) * inside
    # The anchor has used its own pilots. They only say where it is not to move.
    residuals = pad(torch.complex(*stacked("residual")[:, 1:].unbind(2)), (0, 0, 0, 0, 1, 0))
    z = into @ (_on_tones(memories, layout) + residuals) * phasor(turns)
    forecast = _on_tones([dynamics.predicted(anchor, each) for each in steps.cumsum(1).unbind(1)], layout)
    forecast, white = forecast * phasor(turns[:, :1]), mask * (power(into) @ stacked("precision") + 1e-12).sqrt()

    chain = _chain(anchor, layout, steps, power(into) @ stacked("level") * inside)
    pattern = Pattern.of(layout, mask.flatten(0, 1))
    phi = WindowSounding(pattern, chain.variance.sqrt(), white * chain.staleness)
    ones = torch.ones_like(chain.variance).flatten(2)
    problem = Window(
        y=((z - forecast) * white).flatten(2),
        phi=cast(PilotOperator, phi),  # conjugate gradients need no more of one
        noise_var=ones[..., 0],
        offset=torch.zeros_like(ones, dtype=z.dtype),
        weights=ones,
        ridge=pad(1 / (1 - power(chain.transition)).flatten(2), (0, 0, 1, 0), value=1.0),
        transition=chain.transition.flatten(2),
        axes=chain.variance.shape[2:],
    )
    own = forecast + phi.on_tones(solver.solve(problem).solution) * chain.staleness
    received = torch.stack([memory.basis(layout).complex() for memory in memories], 1)
    own = received @ (into.mH @ own * (-stacked("mode_doubt") / 2).exp())

    # Each epoch's sync follows the turn of its own sounding. Later soundings have halved the doubt about the phases.
    turn, slope = turns.flatten(0, 1), layout.slope - pattern.mean(layout.slope)
    followed = pattern.mean(turn) + slope * pattern.mean(turn * slope) / (pattern.mean(slope.square()) + 1e-6)
    syncs = layout.turn(stacked("sync").flatten(0, 1)).complex() * phasor(-followed)
    revised = own * syncs.view_as(turns) * stacked("unit") * (-stacked("tone_doubt")[:, :, 1:] / 4).exp()
    return torch.where(pad(inside[:, 1:], (0, 0, 0, 0, 0, 1)), layout.columns(revised), online)
