"""Follow a receiver's phase and timing jumps, and nothing else.

A moving channel also turns from one packet to the next, but smoothly, and its gain and shape
change as much as its phase. So a jump is a change of the step that those do not account for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.axes import Band
from unfolded_et.priors.spectral.window import PilotWindow
from unfolded_et.sensing.tensors import energy, lifted, phase, phasor, power, wrapped
from unfolded_et.tracking.parts import stored

SEARCH_STEPS = 4  # per delay
FEWEST_PILOTS = 8
LEAST_MATCH = 20.0  # noise powers; below this the search for a delay finds the noise
MOST_INCOHERENCE = 1.0  # an estimate that explains less than half of the signal says nothing of jumps
MARGIN, OUTLIER = 4.0, 40.0  # over the change that fading accounts for: on average, and in one packet
STAGGERED_MARGIN, SUSPECT = 0.7, 1.5  # and the evidence that a large first step gives there
CHANGE_OVER_JITTER = 6.0  # the variance of white jitter's second difference, over its own
CONFIDENT = 0.1  # a forecast's variance over the pilots' power
# In shares of the reach: the earliest that a packet's mean delay is taken to be, and where a frame should put it.
EARLIEST, WELL_PLACED, BEST_PLACE = -0.4, (0.1, 0.4), 0.25
COMPACT, SAME_MATCH = 0.4, 0.98  # a profile that has a mean delay, and an alias that fits as well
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
    """The delay [B] of a cross-spectrum [B,L], within half the `reach` [B] of zero.

    Several spectra [B,C,L] share the delay, and each has a phase of its own.
    """
    size = SEARCH_STEPS * band.delays
    delays = torch.fft.fftfreq(size, 1 / band.delays, dtype=reach.dtype, device=reach.device)
    match = power(torch.fft.ifft(cross, size))
    match = match if cross.ndim == 2 else match.sum(1)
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
    record: JumpRecord,
    y: Tensor,
    heard: Tensor,
    last: Tensor,
    last_error: Tensor,
    predicted: Tensor,
    staggered: Tensor,
    reach: Tensor,
    band: Band,
) -> tuple[JumpRecord, Tensor]:
    """The next record, and whether to follow this packet's phase and timing, [B,2].

    The fitting pilots y, with unit noise, the `last` estimate and the forecast are [B,A,L] in the last packet's frame.
    `last_error` [B] is that estimate's variance per pilot. `staggered` [B]: the antennas hear different tones, and
    not those of the last packet.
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
    changes = torch.stack([wrapped(phase_change).square(), delay_change.square() * slope_variance], -1)
    doubt = last_error * count / size + 2 / explained
    fading = incoherence + doubt + gain_change.square() * record.measured
    # A first step of the timing cannot be a Doppler shift. One of the phase may be.
    telling = torch.stack([measured & record.measured, measured], -1)
    # Near a fade the phase swings, but the forecast knows of that.
    unforeseen = (energy((y - predicted * heard).flatten(1)) - count).relu() / explained
    excess = changes.minimum(CHANGE_OVER_JITTER * unforeseen.unsqueeze(-1)) / fading.unsqueeze(-1)
    # On a staggered comb that has moved, a step that is not followed passes for an alias: the costlier mistake.
    margin = torch.where(staggered, STAGGERED_MARGIN, MARGIN).unsqueeze(-1)
    evidence = torch.lerp(record.evidence, lifted(excess / margin).log().clamp(-1, 2), RATE * telling.to(excess))
    unexplained = wrapped(step[:, 0]).square() > MARGIN * fading
    suspect = staggered & unexplained & (record.evidence[:, 0] == FIRST_EVIDENCE)
    evidence = torch.stack([evidence[:, 0].masked_fill(suspect, SUSPECT), evidence[:, 1]], -1)
    return JumpRecord(step, measured, evidence), (evidence > 0) | (telling & (excess > OUTLIER))


def changed_its_mind(before: JumpRecord, record: JumpRecord, followed: Tensor) -> Tensor:
    """Whether earlier packets were aligned wrongly, [B]: jumps are first `followed`, or were a Doppler shift."""
    (phase_was, timing_was), (phase_is, timing_is) = ((each.evidence > 0).unbind(-1) for each in (before, record))
    return torch.where(phase_was, ~phase_is, followed) | (timing_is & ~timing_was)


def jump(
    y: Tensor, expected: Tensor, follow: Tensor, frame: Tensor, reach: Tensor, search: Tensor, band: Band
) -> Tensor:
    """The phase and delay [B,2] of the pilots y against those `expected`, both [B,A,L], as far as `follow` says.

    A comb cannot tell a delay from its aliases. Of those, the one is taken that leaves the packet
    itself nearest to zero delay, given the `frame` [B,2] that y is in. The step is sought within `search` [B].
    """
    cross = torch.linalg.vecdot(expected, y, dim=1)
    delay, (place, compact) = best_delay(cross, search, band), _mean_delay(y, reach, band)
    in_frame = (place - delay / reach - BEST_PLACE + 0.5) % 1 + BEST_PLACE - 0.5
    alias = delay - reach * (in_frame + (delay - frame[:, 1]) / reach - EARLIEST).floor()
    as_good = matched(cross, alias, band).abs() > SAME_MATCH * matched(cross, delay, band).abs()
    delay = torch.where(as_good & compact, alias, delay) * follow[:, 1]
    return torch.stack([phase(matched(cross, delay, band)) * follow.any(-1), delay], -1)


def recentred(window: PilotWindow, due: Tensor, reach: Tensor, band: Band) -> PilotWindow:
    """For the links that are `due` [B], in a frame that puts the newest slot's paths within the reach.

    A frame starts from the first packet's timing, which on a jumpy link may be far off.
    """
    place, compact = _mean_delay(window.values[:, 0].detach(), reach, band)
    received = (place - window.frame[:, 0, 1] / reach - EARLIEST) % 1 + EARLIEST
    place = received + window.frame[:, 0, 1] / reach
    astray = due & compact & ((place < WELL_PLACED[0]) | (place > WELL_PLACED[1]))
    return window.delayed((BEST_PLACE - place) * reach * astray, band)


def _mean_delay(y: Tensor, reach: Tensor, band: Band) -> tuple[Tensor, Tensor]:
    """Of pilots [B,A,L], in shares of the `reach` and up to a whole number; and whether that is clear. Both [B]."""
    profile = power(band.to_delays(y)).sum(1)
    turns = torch.arange(band.delays, device=y.device) * (2 * math.pi / reach.unsqueeze(-1))
    centre = (profile * phasor(turns)).sum(-1)
    return phase(centre) / (2 * math.pi), centre.abs() > COMPACT * profile.sum(-1)
