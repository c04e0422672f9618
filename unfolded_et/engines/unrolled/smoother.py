"""Fixed-lag smoothing: ET-ADMM on how the channel has strayed from the forecast that the window's first epoch made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled import dynamics
from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.modes import modes_of
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.operators import LinearOperator
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import phasor, pick, power
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.window import Window
from unfolded_et.tracking.parts import stored

LEAST_CHANGE = 0.02  # the share of a deviation's variance that is new in each epoch, at least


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


def smoothed(window: Sequence[Epoch], layout: Layout, solver: ETADMM) -> Tensor:
    """The channel [B,L,A,F] in each epoch of the `window`, as it is known now, in the user's units.

    A refresh ends the first epoch's segment. Later epochs, and the newest in any case, keep their online estimates.
    """
    memories = [epoch.memory for epoch in window]
    online = torch.stack([answer(memory, layout)[0].complex() * memory.unit for memory in memories], 1)
    if len(window) == 1:
        return online

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(memory, name) for memory in memories], 1)

    anchor, links = memories[0], len(online)
    steps = torch.stack([0 * window[0].interval, *(epoch.interval for epoch in window[1:])], 1)
    elapsed, heard = steps.cumsum(1), stacked("heard")
    restarted = ((heard <= 1) & (stacked("interval") == 0)) | (heard == 0)
    inside = pad(restarted[:, 1:], (0, 0, 0, 0, 1, 0)).cumsum(1) == 0
    gauge = stacked("gauge")
    turns = gauge.take_along_dim(inside.sum(1, keepdim=True) - 1, 1) - gauge

    # Each sounding, and the anchor's forecast of it, in the anchor's modes and with the sub-bands joined as they are now
    modes = modes_of(anchor, layout).complex()[:, None]
    into = modes.mH @ torch.stack([modes_of(memory, layout).complex() for memory in memories], 1)
    estimates = torch.stack(
        [layout.to_tones(Planes.unpacked(memory.mean[:, :, 0])).complex() for memory in memories], 1
    )
    mask = stacked("pilots") * (stacked("age") == 0) * inside
    z = into @ (estimates + torch.complex(*stacked("residual").unbind(2))) * phasor(turns)
    means = [dynamics.predicted(anchor, each).mean[:, :, 0] for each in elapsed.unbind(1)]
    forecast = torch.stack([layout.to_tones(Planes.unpacked(mean)).complex() for mean in means], 1) * phasor(
        turns[:, :1]
    )
    noise = power(into) @ stacked("sounding_noise").clamp_min(1e-9)

    # The deviations are a Markov chain with the filter's variances. A path that is born later adds to them.
    known = anchor.known * layout.inside
    age = (anchor.age * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)
    columns = torch.stack([dynamics.aged_column(anchor, age + each) for each in elapsed.unbind(1)], 1)
    born = (power(into) @ stacked("level") - 2 * anchor.level[:, None]).relu() * inside
    variance = columns[:, :, 0].relu() + born + 1e-6 * noise
    rows = dynamics.transition(dynamics.spread_of(anchor)[:, None] * steps[:, 1:], 1)[:, :, 0]
    shared = (rows * columns[:, :-1]).sum(2) + born[:, :-1]
    correlation = (shared * (variance[:, 1:] * variance[:, :-1]).rsqrt()).clamp(-1, 1) * (1 - LEAST_CHANGE) ** 0.5
    # A tone that was heard long ago strays further than the mean one.
    staleness = (torch.lerp(2 * age, anchor.age, anchor.known)[:, None] + elapsed + 1) / (age[:, None] + elapsed + 1)
    staleness = staleness.clamp_max(2)

    pattern = Pattern.of(layout, mask.flatten(0, 1))
    phi = WindowSounding(pattern, variance.sqrt(), mask * staleness * noise.rsqrt())
    zeros, ones = torch.zeros_like(variance.flatten(2), dtype=z.dtype), torch.ones_like(variance.flatten(2))
    problem = Window(
        y=((z - forecast) * mask * noise.rsqrt()).flatten(2),
        phi=phi,
        noise_var=ones[..., 0],
        offset=zeros,
        weights=ones,
        ridge=pad(1 / (1 - correlation.square()), (0, 0, 0, 0, 1, 0), value=1.0).flatten(2),
        transition=(correlation * phasor(anchor.shift[:, None] * steps[:, 1:])).flatten(2),
        axes=variance.shape[2:],
    )
    own = modes @ (forecast + phi.on_tones(solver.solve(problem).solution) * staleness)

    # Each epoch's frame follows the turn of its own sounding.
    turn, slope = turns.flatten(0, 1), layout.slope - pattern.mean(layout.slope)
    followed = pattern.mean(turn) + slope * pattern.mean(turn * slope) / (pattern.mean(slope.square()) + 1e-6)
    frames = torch.stack([layout.turn(memory.frame).complex() * memory.unit for memory in memories], 1)
    doubt = stacked("tone_doubt")[:, :, 1:]
    result = own * frames * phasor(-followed).unflatten(0, (links, -1)) * (-doubt / 4).exp()
    revised = pad(inside[:, 1:], (0, 0, 0, 0, 0, 1))
    return pick(revised.flatten(), result.flatten(0, 1), online.flatten(0, 1)).view_as(online)
