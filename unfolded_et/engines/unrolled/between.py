"""The channel between soundings: the forecast from the one before, and the same back in time from the one after."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.unrolled import radio
from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.step import later
from unfolded_et.sensing.tensors import phasor, power, wrapped

SHARPNESS = 3  # the two estimates share most of their pilots, so the surer one counts for more than its precision
SAME_TURN = 0.02  # radians by which two steps of one CFO differ
PHASE_NOISE = 0.1  # its variance between two soundings, at most; a far larger turn is a CFO's, and runs straight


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


def _unfollowed_cfo(memory: Memory) -> Tensor:
    """[B,1,1]: its mean square. Two equal steps in phase are a CFO's, some soundings before the link follows it."""
    last, before = memory.turns.split(1, 1)
    odds = math.sqrt(math.tau) / SAME_TURN * (-(wrapped(last - before) / SAME_TURN).square() / 2).exp()
    return odds / (1 + odds) * last.square() * ~radio.is_steady(memory)


def at(
    memories: Sequence[Memory], times: np.ndarray, wanted: np.ndarray, layout: Layout, c: Constants
) -> Iterator[tuple[Tensor, Tensor]]:
    """The channel and its variance [B,A,K] at each `wanted` time, from the `memories` after soundings at `times`."""

    @cache
    def carried(sounding: int, time: float) -> tuple[Tensor, Tensor]:
        return _carried(memories[sounding], time - times[sounding], layout, c)

    def bridged(source: int, target: int, time: float) -> tuple[Tensor, Tensor]:
        """From one sounding, with what it misses of the other spread over the gap; and the turn [B,1,1] in that.

        An oscillator does not jump between soundings so close, so a turn that was not foreseen runs straight through.
        """
        foreseen, found = (carried(each, times[target])[0] for each in (source, target))
        passed = np.clip((time - times[source]) / (times[target] - times[source]), -1, 2)
        turn = (foreseen.conj() * found).sum((1, 2), keepdim=True).angle()
        missed = (found * phasor(-turn) - foreseen) * max(passed, 0) * (source < target)
        return (carried(source, time)[0] + missed) * phasor(turn * passed), turn

    for time in wanted:
        if len(times) == 1:
            channel, variance = carried(0, time)
            yield channel, variance + _unfollowed_cfo(memories[0]) * (time - times[0]) ** 2 * power(channel)
            continue
        after = min(max(int(times.searchsorted(time)), 1), len(times) - 1)
        passed = np.clip((time - times[after - 1]) / (times[after] - times[after - 1]), -1, 2)
        (first, turn), (second, _) = bridged(after - 1, after, time), bridged(after, after - 1, time)
        first_variance, second_variance = carried(after - 1, time)[1], carried(after, time)[1]
        share = (SHARPNESS * (second_variance / first_variance).log()).sigmoid().nan_to_num() * (passed < 1)
        channel = second + share * (first - second)
        walked = abs(passed * (1 - passed)) * turn.square() * (-turn.square() / (2 * PHASE_NOISE)).exp()
        yield channel, torch.lerp(second_variance, first_variance, share) + walked * power(channel)
