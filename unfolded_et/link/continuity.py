"""Rely on a link's earlier slots only as far as their forecast is borne out, and else on the slot alone.

Sionna draws new links in every call, and a transmitter may start each slot with a new phase or precoder. A tracker
would take either for fast fading. One slot cannot tell them from it, so the tracker goes on all the same.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.link.pilots import Sounding
from unfolded_et.link.slots import Estimate, SlotTracker
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.twin.join import joined_states
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState

RATE = 0.5  # of the running misses
UNRELATED = 0.7  # of the signal's power; a forecast that misses more has foreseen nothing
ENOUGH = 9.0  # log odds
AGREEMENT = 1.5  # times the variance from the slot alone
BETTER = 0.7  # of the other's miss


class Misses(NamedTuple):
    """Powers [B] in a slot's first sounding, without the noise's."""

    signal: Tensor
    missed: Tensor  # by the forecast
    reshaped: Tensor  # by the forecast under the best common phase
    chance: Tensor  # how far the noise moves these


class Memory(NamedTuple):
    """What one slot leaves to the next."""

    state: TwinState
    evidence: Tensor  # [B] the log odds against the forecasts' latest hits being luck
    usual: Misses | None = None
    doubted: Tensor | None = None  # [D] the links whose last slot was also read alone
    restarted: TwinState | None = None  # their state from that slot alone


def tracked(track: SlotTracker, memory: Memory | None, soundings: list[Sounding], slot: int) -> tuple[Memory, Estimate]:
    """The memory after the `slot` of this number, and the channels in it."""
    if memory is None:
        state, estimate = track(None, soundings, slot)
        return Memory(state, torch.zeros_like(soundings[0].noise)), estimate
    state, now, usual = _continued(track, memory, soundings)
    state, estimate = track(state, soundings, slot)
    # A new phase lands within δ of its forecast with a chance of about δ.
    gained = (positive(usual.signal.relu() + now.chance) / positive(now.missed.relu() + now.chance)).log() / 2
    evidence = (memory.evidence + gained).relu() * (now.missed < UNRELATED * usual.signal + now.chance)
    doubted = (evidence < ENOUGH).nonzero()[:, 0]
    if not len(doubted):
        return Memory(state, evidence, usual), estimate
    restarted, alone = track(None, [each.of(doubted) for each in soundings], slot)
    # The earlier slots still help a link that has kept its shape, unless the tracker has taken a new phase for motion.
    unrelated = (usual.reshaped > UNRELATED * usual.signal - usual.chance)[doubted]
    apart = power(estimate.channel[doubted] - alone.channel)
    astray = (apart - AGREEMENT * alone.variance).flatten(1).sum(1) > 0
    # The motion may be real all the same.
    real = (-evidence[doubted]).expm1().square() * ~unrelated
    alone = alone._replace(variance=alone.variance + real.view(-1, 1, 1, 1, 1) * apart)
    return Memory(state, evidence, usual, doubted, restarted), estimate.with_links(doubted, alone, unrelated | astray)


def _continued(track: SlotTracker, memory: Memory, soundings: list[Sounding]) -> tuple[TwinState, Misses, Misses]:
    """The state to go on from, which is the restarted one if that foresaw far more, and its new and usual misses."""
    state, doubted, now = memory.state, memory.doubted, _misses(track, memory.state, soundings)
    usual = now if memory.usual is None else map_tensors(partial(torch.lerp, weight=RATE), memory.usual, now)
    if doubted is None or memory.restarted is None:
        return state, now, usual
    fresh = _misses(track, memory.restarted, [each.of(doubted) for each in soundings])
    better = fresh.missed.relu() < BETTER * now.reshaped.minimum(now.signal)[doubted]
    if not better.any():
        return state, now, usual
    source = torch.arange(len(now.signal), device=doubted.device)
    source[doubted[better]] = len(source) + better.nonzero()[:, 0]
    # A state of one sounding has no interval yet, and the next step sets it.
    both = joined_states(
        [replace(each, clock=replace(each.clock, interval=None)) for each in (state, memory.restarted)]
    ).like(soundings[0].values)
    rows = torch.arange(len(both.unit)).view(-1, soundings[0].symbols.shape[1])[source.cpu()].flatten()
    now, usual = (
        Misses._make(torch.cat(pair)[source] for pair in zip(old, fresh, strict=True)) for old in (now, usual)
    )
    return map_tensors(itemgetter(rows), both), now, usual


@torch.no_grad()
def _misses(track: SlotTracker, state: TwinState, soundings: list[Sounding]) -> Misses:
    values, forecast, noise = (
        soundings[0].values.flatten(1),
        track.forecast(state, soundings).flatten(1),
        soundings[0].noise,
    )
    signal, expected, match = (
        power(values).mean(-1) - noise,
        power(forecast).mean(-1),
        (forecast.conj() * values).mean(-1),
    )
    chance = (noise / values.shape[-1]).sqrt() * (2 * expected + (1 - UNRELATED) ** 2 * noise).sqrt()
    missed, reshaped = (signal + expected - 2 * part for part in (match.real, match.abs()))
    return Misses(signal, missed, reshaped, chance)
