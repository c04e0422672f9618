"""How a sounding's sub-band joins the others, under a radio whose phase or timing jumps.

Each sub-band is synchronised with its own past, so only the delay profile ties it to the others: a step in phase at a
joint, or a wrong delay of one sub-band, would leak into the empty delays. Axes of two are the joints below and above.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.learning import beside
from unfolded_et.engines.unrolled.memory import Memory, Notes
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.radio import ANY_PHASE, WANDER, Synchronised, expected, odds_of, student
from unfolded_et.engines.unrolled.unobserved import anchored
from unfolded_et.sensing.planes import Planes, on_each
from unfolded_et.sensing.tracing import constant


class Joined(NamedTuple):
    memory: Memory
    turn: Planes  # [B,1,F] by which the link's own channel has to turn
    phase_doubt: Tensor  # [B,1,F] the variance that is left in each tone's phase, beside the sounded ones


class _Measured(NamedTuple):
    steps: Tensor  # [B,2,1] the turn of each side that leaks the least
    strength: Tensor  # [B,2,1] the log likelihood's curvature there
    pull: Tensor  # [B,1,1] its slope in the sounded sub-band's delay
    stiffness: Tensor  # [B,1,1] and its curvature


def _marks(pattern: Pattern) -> Tensor:
    """[B,2,F]: one on the tones within a comb's spacing of each joint."""
    tone = torch.arange(pattern.layout.tones, device=pattern.mask.device) + 0.5
    below, above = (side.sum(-1, keepdim=True) for side in (pattern.below, pattern.above))
    ends = torch.cat([below, pattern.layout.tones - above], 1)
    return ((tone - ends).abs() < pattern.spacing + 0.25).to(ends)


def _measured(memory: Memory, forecast: Forecast, miss: Planes, marks: Tensor, ramp: Tensor, c: Constants) -> _Measured:
    pattern, layout = forecast.pattern, forecast.pattern.layout
    signal, missed = forecast.signal[..., : layout.delays], forecast.missed[..., : layout.delays]
    stale = (missed * signal).sum(-1, keepdim=True) / (signal + 1e-3 * forecast.noise).sum(-1, keepdim=True)
    floor = (forecast.noise + c.staleness * stale) * pattern.spacing
    profile = (memory.level + beside(memory.level)) / 2
    filled = c.focus * (profile + beside(profile)) * Notes(*memory.notes.unbind(1)).focus.exp()
    weight = filled / (filled + floor) / floor

    # The filter smooths a step away, so its residuals are put back. Its estimate fills the comb and fades into the
    # padding: any other edge would leak as a joint does.
    left_out = Planes.unpacked(memory.residual) * (1 - pattern.near) + miss
    whole = forecast.tones * (1 - layout.beyond).square() + left_out * pattern.spacing
    outer = layout.to_delays(whole[:, None] * pattern.sides[:, :, None])
    inner = layout.to_delays(whole)[:, None] - outer
    # A side that has never been heard only repeats what the sounded tones said before.
    is_heard = (marks * pattern.sides * memory.known * layout.inside).sum(-1, keepdim=True).clamp_max(1)
    match = (outer.conj() * (inner * weight[:, None])).sum(2, 3)[..., 0] * is_heard
    steps = match.angle()

    whole = whole * Planes.phasor((steps * pattern.sides).sum(1, keepdim=True))
    value, first, second = on_each(layout.to_delays, whole, whole * ramp, whole * ramp.square())
    pull = 2 * (weight * (value.conj() * first).im).sum((1, 2), keepdim=True)
    stiffness = 2 * (weight * (value.dot(second) - first.power())).sum((1, 2), keepdim=True)
    return _Measured(steps, 2 * (match.power() + 1e-8).sqrt(), pull, stiffness.abs())


def _tilt(
    found: Synchronised, forecast: Forecast, m: _Measured, corrections: list[Tensor], c: Constants
) -> tuple[Tensor, Tensor]:
    """By how many bins the sounded sub-band lies too early, and the variance [B,1,H] that is left of that."""
    doubt, overall, own, lasting, slip = corrections
    wander, timing, trust = constant(WANDER, doubt)[1], found.measured, (-doubt).exp() / c.tilt_doubt
    variance = forecast.pattern.mean(found.memory.tilts * found.memory.known).mT
    # The timing scatters about its line, so a sub-band whose soundings all come late lies early itself.
    share = variance / (variance + (wander + c.sync_doubt * timing.timing_variance) * (-own).exp())
    late, variance = share * timing.timing, variance * (1 - share) + forecast.unheard * wander
    variance = variance / (1 + variance * m.stiffness * trust)
    tilt = expected(found.chances[:, 1:2], late + variance * trust * (m.pull - m.stiffness * late))
    tilt = (
        tilt * 2 * overall.sigmoid() + (lasting / 2 - 3).sigmoid() * forecast.pattern.mean(found.memory.strays)[:, 1:]
    )
    return tilt.clamp(-1, 1), variance + c.tilt_slip * (slip / 2).exp() * found.unresolved[:, 1:2]


def joined(found: Synchronised, forecast: Forecast, miss: Planes, controller: Controller, c: Constants) -> Joined:
    """Turn the tones on either side of the sounding, and tilt its own, until they go on from each other.

    The `miss` [B,M,F] is the forecast's, as if every row had heard every sounded tone.
    """
    pattern, layout = forecast.pattern, forecast.pattern.layout
    memory, anchoring = anchored(found.memory, forecast)
    # A tilt of the sounded tones that keeps the joints as they are
    ramp = (pattern.near * layout.inside).cumsum(-1) * (2 * math.pi / layout.width)
    ramp, marks = ramp - pattern.mean(ramp), _marks(pattern)
    m = _measured(memory, forecast, miss, marks, ramp, c)

    # Under each hypothesis about the phase, a joint has slipped by what the synchroniser left unresolved.
    unresolved = expected(found.chances, found.unresolved)
    slipped = found.unresolved[:, :1] + 3 * pattern.mean(ramp.square()) * unresolved[:, 1:2]
    loose = (marks @ memory.joints.mT + c.slip * slipped).clamp_max(ANY_PHASE)
    by_side = m.strength, m.steps.square(), expected(found.chances[:, :1], loose), m.strength.flip(1)
    sizes = log(m.stiffness), m.pull.abs().log1p() / 2, *(log(each, 1e-3).mT for each in by_side)
    corrections = controller.joints(found.clues, *sizes, found.repeats)
    joint_doubt, looser, evidence, side_doubt, *of_link = (each.mT for each in corrections.split(1, 1))
    timing_doubt, common_doubt, *of_tilt = (each.mean(1, keepdim=True) for each in of_link)

    variance, loose = c.joint_doubt * joint_doubt.exp() / m.strength + 1e-5, loose * (looser / 2).exp()
    likelihood = (student(m.steps, loose + variance) * (evidence / 4).exp()).sum(1, keepdim=True)
    chances, share = ((found.chances[:, :1] + 1e-6).log() + likelihood).softmax(-1), loose / (loose + variance)
    turned = expected(chances, share) * m.steps
    left = share * variance + (share * m.steps - turned).square()
    joints = memory.joints * (1 - marks.amax(1, keepdim=True)) + left.mT @ (marks / marks.sum(-1, True).clamp_min(1))

    tilt, tilts = _tilt(found, forecast, m, of_tilt, c)
    has_others = ((1 - pattern.near) * memory.known).amax(-1, keepdim=True)
    tilt, middle = has_others * tilt, pattern.mean(layout.slope)
    turn = (turned * pattern.sides).sum(1, keepdim=True) - tilt * ramp + anchoring
    memory = memory._replace(
        sync=memory.sync - torch.cat([tilt * middle, tilt, 0 * tilt], 1),
        centre=memory.centre - torch.cat([tilt * middle, 0 * tilt, 0 * tilt], 1),
        odds=odds_of(torch.cat([chances, found.chances[:, 1:]], 1)),
        joints=joints,
        tilts=torch.lerp(memory.tilts, tilts.mT, pattern.near),
        gauge=memory.gauge + turn,
    )

    # A tone's phase is in doubt by every joint between it and the sounding, and by the timing's lever.
    passed = (chances @ joints).cumsum(-1)
    between = (passed - pattern.mean(passed)).abs() * (side_doubt.exp() * pattern.sides).sum(1, keepdim=True)
    lever = timing_doubt.exp() * unresolved[:, 1:2] * (layout.slope - middle).square()
    common = common_doubt.exp() * 0.3 * (unresolved[:, :1] + unresolved[:, 2:]) * (1 - forecast.unheard)
    return Joined(memory, Planes.phasor(turn), c.phase_doubt * ((between + lever) * (1 - pattern.near) + common))
