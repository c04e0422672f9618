"""Keep one link's gradient from drowning the others' on its way back through the epochs.

A link whose synchroniser is about to lose its lock has a gradient that grows with every epoch, and points anywhere.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.belief import UnrolledBelief
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.twin.state import TwinState

STEEPEST = 0.6  # of a link's own loss, against the parts of its memory that have no unit


class _Clipped(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *parts: Tensor) -> tuple[Tensor, ...]:
        context.save_for_backward(*parts)
        same = tuple(part.view_as(part) for part in parts)
        context.mark_non_differentiable(*(new for new, old in zip(same, parts, strict=True) if not old.requires_grad))
        return same

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        memory, g = Memory(*context.saved_tensors), Memory(*gradients)
        slopes = g.mean * memory.mean, g.level * memory.level, g.spread, g.hidden, g.notes, g.noise
        steepness = len(g.unit) * sum(part.flatten(1).square().sum(1) for part in slopes) ** 0.5
        kept = (STEEPEST / steepness).clamp_max(1)
        return tuple(part * kept.view(-1, *[1] * (part.ndim - 1)) for part in gradients)


def clipped(state: TwinState) -> TwinState:
    """The same state. Of an unrolled twin's, each link's gradient is limited."""
    if not isinstance(belief := state.belief, UnrolledBelief):
        return state
    return replace(state, belief=replace(belief, memory=Memory(*_Clipped.apply(*belief.memory)), answered=None))
