"""Follow a receiver's phase and timing jumps, and nothing else.

A moving channel also turns from one packet to the next, but smoothly, and its gain and shape
change as much as its phase. So a jump is a change of the step that those do not account for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.axes import Band
from unfolded_et.sensing.tensors import energy, lifted, phase, power
from unfolded_et.tracking.parts import stored

SEARCH_STEPS = 4  # per delay
FEWEST_PILOTS = 8
LEAST_MATCH = 20.0  # noise powers; below this the search for a delay finds the noise
MOST_INCOHERENCE = 1.0  # an estimate that explains less than half of the signal says nothing of jumps
MARGIN, OUTLIER = 4.0, 40.0  # over the change that fading accounts for: on average, and in one packet
CONFIDENT = 0.1  # a forecast's variance over the pilots' power
RATE, FIRST_EVIDENCE = 0.3, -0.3


@stored("jump-record")
class JumpRecord(NamedTuple):
    step: Tensor  # [B, 3] the last packet's phase, delay and log gain against the one before
    measured: Tensor  # [B] whether that could be measured
    evidence: Tensor  # [B, 2] above zero while the phase, and the timing, count as jumpy


def no_jumps(like: Tensor) -> JumpRecord:
    """For links [B]."""
    links = len(like)
    return JumpRecord(
        like.new_zeros(links, 3), torch.zeros_like(like, dtype=torch.bool), like.new_full((links, 2), FIRST_EVIDENCE)
    )


def best_delay(cross: Tensor, reach: Tensor, band: Band) -> Tensor:
    """The delay [B] of a cross-spectrum [B,L], within half the `reach` [B] of zero."""
    size = SEARCH_STEPS * band.delays
    delays = torch.fft.fftfreq(size, 1 / band.delays, dtype=reach.dtype, device=reach.device)
    match = power(torch.fft.ifft(cross, size))
    peak = (match * (delays.abs() <= reach.unsqueeze(-1) / 2)).argmax(-1, keepdim=True)
    before, top, after = match.gather(-1, (peak + torch.arange(-1, 2, device=peak.device)) % size).unbind(-1)
    between = ((after - before) / lifted(4 * top - 2 * (before + after)).abs()).clamp(-0.5, 0.5)
    return delays[peak[:, 0]] + between / SEARCH_STEPS


def matched(cross: Tensor, delay: Tensor, band: Band) -> Tensor:
    """The sum [B] of a cross-spectrum once its `delay` [B] is undone."""
    return torch.linalg.vecdot(band.ramp(torch.stack([torch.zeros_like(delay), delay], -1))[:, 0], cross)


def is_calm(record: JumpRecord, y: Tensor, heard: Tensor, predicted: Tensor, error: Tensor) -> Tensor:
    """Whether a link [B] with no jumps so far has come close to a confident forecast, so that none need be sought."""
    count, received = heard.sum((1, 2)), energy(y.flatten(1))
    close = energy((y - predicted * heard).flatten(1)) < lifted(3 * error, 1.3) * count
    return close & (error * count < CONFIDENT * received) & record.measured & (record.evidence.amax(-1) < -0.5)


def watch(
    record: JumpRecord, y: Tensor, heard: Tensor, last: Tensor, last_error: Tensor, reach: Tensor, band: Band
) -> tuple[JumpRecord, Tensor]:
    """The next record, and whether to follow this packet's phase and timing, [B,2].

    The fitting pilots y, with unit noise, and the `last` estimate are [B,A,L] in the last packet's frame.
    `last_error` [B] is that estimate's variance per pilot.
    """
    cross, weight = torch.linalg.vecdot(last, y, dim=1), (power(last) * heard).sum(1)
    count, size, received = heard.sum((1, 2)), lifted(weight.sum(-1)), energy(y.flatten(1))
    delay = best_delay(cross, reach, band)
    match = matched(cross, delay, band)
    explained = lifted(power(match) / size)
    incoherence = (received - count - explained).relu() / explained
    measured = (incoherence < MOST_INCOHERENCE) & (explained > LEAST_MATCH) & (count >= FEWEST_PILOTS)

    # A delay turns each tone in proportion to its distance from the band's centre.
    turn = (torch.arange(band.tones, dtype=y.dtype.to_real(), device=y.device) - (band.tones - 1) / 2) * (
        2 * math.pi / band.delays
    )
    centre = weight @ turn / size
    slope_variance = (weight @ turn.square() / size - centre.square()).relu()
    step = torch.stack([phase(match) - delay * centre, delay, 0.5 * (explained / size).log()], -1) * measured[:, None]
    phase_change, delay_change, gain_change = (step - record.step).unbind(-1)
    wrapped = (phase_change + math.pi) % (2 * math.pi) - math.pi
    changes = torch.stack([wrapped.square(), delay_change.square() * slope_variance], -1)
    doubt = last_error * count / size + 2 / explained
    fading = incoherence + doubt + gain_change.square() * record.measured
    # A first step of the phase may be a Doppler shift. One of the timing cannot.
    telling = torch.stack([measured & record.measured, measured], -1)
    excess = changes / fading.unsqueeze(-1)
    evidence = torch.lerp(record.evidence, lifted(excess / MARGIN).log().clamp(-1, 2), RATE * telling.to(excess))
    follow = (evidence > 0) | (telling & (excess > OUTLIER))
    return JumpRecord(step, measured, evidence), follow


def jump(y: Tensor, expected: Tensor, follow: Tensor, reach: Tensor, band: Band) -> Tensor:
    """The phase and delay [B,2] of the pilots y against those `expected`, both [B,A,L], as far as `follow` says."""
    cross = torch.linalg.vecdot(expected, y, dim=1)
    delay = best_delay(cross, reach, band) * follow[:, 1]
    return torch.stack([phase(matched(cross, delay, band)) * follow.any(-1), delay], -1)
