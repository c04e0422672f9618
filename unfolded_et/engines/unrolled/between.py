"""The channel between soundings: the forecast from the one before, and the same back in time from the one after."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.unrolled import dynamics, radio
from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.sensing.tensors import phasor, power, wrapped

SHARPNESS = 3  # the two estimates share most of their pilots, so the surer one counts for more than its precision
PHASE_NOISE = 0.1  # its variance between two soundings, at most; a far larger turn is a CFO's, and runs straight


def reversed_in_time(memory: Memory) -> Memory:
    """The fading looks the same both ways, once its odd derivatives and all rates have changed their sign."""
    signs = (-1) ** torch.arange(ORDER, device=memory.mean.device)[:, None, None]
    mean, covariance = memory.mean * signs, memory.covariance * signs * signs[:, None]
    return memory._replace(mean=mean, covariance=covariance, shift=-memory.shift, rate=-memory.rate)


def _carried(memory: Memory, epochs: float, layout: Layout) -> tuple[Tensor, Tensor]:
    """The channel and its variance [B,A,K] so many `epochs` later or earlier, in the user's units and this sync."""
    memory = memory if epochs >= 0 else reversed_in_time(memory)
    span = torch.full_like(memory.unit, min(abs(epochs), dynamics.LONGEST))
    channel, variance = answer(dynamics.predicted(radio.later(memory, span), span), layout)
    return channel.complex() * memory.unit, variance * memory.unit.square()


def at(
    memories: Sequence[Memory], times: np.ndarray, wanted: np.ndarray, layout: Layout
) -> Iterator[tuple[Tensor, Tensor]]:
    """The channel and its variance [B,A,K] at each `wanted` time, from the `memories` after soundings at `times`."""

    @cache
    def carried(sounding: int, time: float) -> tuple[Tensor, Tensor]:
        return _carried(memories[sounding], time - times[sounding], layout)

    @cache
    def unforeseen(source: int, target: int) -> tuple[Tensor, Tensor]:
        """What one sounding misses of another: a turn of each chain [B,A,1], and the rest [B,A,K]."""
        foreseen, found = (carried(each, times[target])[0] for each in (source, target))
        own = wrapped(memories[target].chains - memories[source].chains)[:, 0, :, None]
        turn = own + ((foreseen * phasor(own)).conj() * found).sum((1, 2), keepdim=True).angle()
        return turn, found * phasor(-turn) - foreseen

    for time in wanted:
        if len(times) == 1:
            yield carried(0, time)
            continue
        after = min(max(int(times.searchsorted(time)), 1), len(times) - 1)
        passed = np.clip((time - times[after - 1]) / (times[after] - times[after - 1]), -1, 2)
        (first, first_variance), (second, second_variance) = carried(after - 1, time), carried(after, time)
        # An oscillator does not jump between soundings so close, so a turn that was not foreseen runs straight through.
        (turn, missed), (back, _) = unforeseen(after - 1, after), unforeseen(after, after - 1)
        first, second = (first + missed * max(passed, 0)) * phasor(turn * passed), second * phasor(back * (1 - passed))
        share = (SHARPNESS * (second_variance / first_variance).log()).sigmoid().nan_to_num() * (passed < 1)
        channel = second + share * (first - second)
        walked = abs(passed * (1 - passed)) * turn.square() * (-turn.square() / (2 * PHASE_NOISE)).exp()
        yield channel, torch.lerp(second_variance, first_variance, share) + walked * power(channel)
