"""The channel between soundings: the forecast from the one before, and the same back in time from the one after."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.step import later
from unfolded_et.sensing.tensors import phasor, power

SHARPNESS = 3  # the two estimates share most of their pilots, so the surer one counts for more than its precision
UNEVEN_TURN = 0.3  # the share of a common turn's square by which it may stray from a straight line


def reversed_in_time(memory: Memory) -> Memory:
    """The fading looks the same both ways, once its odd derivatives and all rates have changed their sign."""
    signs = (-1) ** torch.arange(ORDER, device=memory.mean.device)[:, None, None]
    mean, covariance = memory.mean * signs, memory.covariance * signs * signs[:, None]
    return memory._replace(mean=mean, covariance=covariance, shift=-memory.shift, rate=-memory.rate)


def _carried(memory: Memory, epochs: float, layout: Layout, c: Constants) -> tuple[Tensor, Tensor]:
    """The channel and its variance [B,A,K] so many `epochs` later or earlier, in the user's units."""
    memory = memory if epochs >= 0 else reversed_in_time(memory)
    channel, variance = answer(later(memory, torch.full_like(memory.unit, abs(epochs)), c), layout)
    return channel.complex() * memory.unit, variance * memory.unit.square()


def at(
    memories: Sequence[Memory], times: np.ndarray, time: float, layout: Layout, c: Constants
) -> tuple[Tensor, Tensor]:
    """The channel and its variance [B,A,K] at a `time`, from the `memories` after the soundings at these `times`."""
    after = min(max(int(times.searchsorted(time)), 1), len(times) - 1)
    second, second_variance = _carried(memories[after], time - times[after], layout, c)
    if after == 0:
        return second, second_variance
    first, first_variance = _carried(memories[after - 1], time - times[after - 1], layout, c)
    # An oscillator does not jump between soundings so close, so a turn that was not foreseen runs straight through.
    passed = np.clip((time - times[after - 1]) / (times[after] - times[after - 1]), -1, 2)
    turn = (first.conj() * second).sum((1, 2), keepdim=True).angle()
    first, second = first * phasor(turn * passed), second * phasor(turn * (passed - 1))
    share = (SHARPNESS * (second_variance / first_variance).log()).sigmoid().nan_to_num() * (passed < 1)
    channel = second + share * (first - second)
    strayed = UNEVEN_TURN * abs(passed * (1 - passed)) * turn.square().clamp_max(0.1) * power(channel)
    return channel, torch.lerp(second_variance, first_variance, share) + strayed
