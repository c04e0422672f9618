"""The channel between soundings: the forecast from the one before, and the same back in time from the one after."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.step import advanced
from unfolded_et.sensing.tensors import phasor, power, wrapped

SHARPNESS = 3  # the two estimates share most of their pilots, so the surer one counts for more than its precision
PHASE_NOISE = 0.1  # its variance between two soundings, at most; a far larger turn is a CFO's, and runs straight


def reversed_in_time(memory: Memory) -> Memory:
    """The fading looks the same both ways, once its odd derivatives and all rates have changed their sign."""
    signs = (-1) ** torch.arange(ORDER, device=memory.mean.device)[:, None, None]
    mean, covariance = memory.mean * signs, memory.covariance * signs * signs[:, None]
    return memory._replace(mean=mean, covariance=covariance, shift=-memory.shift, rate=-memory.rate)


class _Carried(NamedTuple):
    channel: Tensor  # [B,A,K] in the user's units
    variance: Tensor
    phase: Tensor  # [B,A,1] the radio's and each chain's, as far as it is foreseen


def _carried(memory: Memory, epochs: float, layout: Layout) -> _Carried:
    """So many `epochs` later or earlier."""
    memory = advanced(memory if epochs >= 0 else reversed_in_time(memory), torch.full_like(memory.unit, abs(epochs)))
    channel, variance = answer(memory, layout)
    phase = memory.sync[:, :1] + memory.chains[:, 0, :, None]
    return _Carried(channel.complex() * memory.unit, variance * memory.unit.square(), phase)


def at(
    memories: Sequence[Memory], times: np.ndarray, wanted: np.ndarray, layout: Layout
) -> Iterator[tuple[Tensor, Tensor]]:
    """The channel and its variance [B,A,K] at each `wanted` time, from the `memories` after soundings at `times`."""

    @cache
    def carried(sounding: int, time: float) -> _Carried:
        return _carried(memories[sounding], time - times[sounding], layout)

    @cache
    def unforeseen(source: int, target: int) -> tuple[Tensor, Tensor]:
        """What one sounding misses of another: a turn of each chain [B,A,1], and the rest [B,A,K]."""
        foreseen, found = (carried(each, times[target]) for each in (source, target))
        turn = wrapped(found.phase - foreseen.phase)
        # A further small turn is a Doppler shift. Half a turn is a fade through zero, and no turn at all.
        turn = turn + ((foreseen.channel * phasor(turn)).conj() * found.channel).sum((1, 2), keepdim=True).sgn().imag
        return turn, found.channel * phasor(-turn) - foreseen.channel

    for time in wanted:
        if len(times) == 1:
            yield carried(0, time)[:2]
            continue
        after = min(max(int(times.searchsorted(time)), 1), len(times) - 1)
        passed = np.clip((time - times[after - 1]) / (times[after] - times[after - 1]), -1, 2)
        (first, first_variance, _), (second, second_variance, _) = carried(after - 1, time), carried(after, time)
        # An oscillator does not jump between soundings so close, so a turn that was not foreseen runs straight through.
        (turn, missed), (back, _) = unforeseen(after - 1, after), unforeseen(after, after - 1)
        first, second = (first + missed * max(passed, 0)) * phasor(turn * passed), second * phasor(back * (1 - passed))
        share = (SHARPNESS * (second_variance / first_variance).log()).sigmoid().nan_to_num() * (passed < 1)
        channel = second + share * (first - second)
        common = phasor(turn).mean(1, keepdim=True).angle().square()
        walked = abs(passed * (1 - passed)) * common * (-common / (2 * PHASE_NOISE)).exp()
        yield channel, torch.lerp(second_variance, first_variance, share) + walked * power(channel)
