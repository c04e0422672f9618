"""How a sounding's sub-band joins the others, under a radio whose phase or timing jumps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.learning import beside
from unfolded_et.engines.unrolled.memory import Memory, Notes
from unfolded_et.engines.unrolled.radio import CHANCES, WANDER, Synchronised, expected, student, table
from unfolded_et.sensing.planes import Planes


class Joined(NamedTuple):
    memory: Memory
    turn: Planes  # [B,1,F] by which the link's own channel has to turn
    phase_doubt: Tensor  # [B,1,F] the variance that is left in each tone's phase, beside the sounded ones


def joined(found: Synchronised, forecast: Forecast, z: Planes, controller: Controller, c: Constants) -> Joined:
    """Turn the tones on either side of the sounding z [B,M,F], and tilt its own, until they go on from each other.

    Each sub-band is synchronised with its own past, so only the delay profile ties it to the others: a step at a joint
    would leak into the empty delays. The filter smooths such a step away, so its residuals are put back first.
    """
    memory, pattern, layout = found.memory, forecast.pattern, forecast.pattern.layout
    wander, kept = table(WANDER, z.re), slice(layout.delays)
    signal, missed = forecast.signal[..., kept], forecast.missed[..., kept]
    stale = (missed * signal).sum(-1, keepdim=True) / (signal + 1e-3 * forecast.noise).sum(-1, keepdim=True)
    floor = (forecast.noise + c.staleness * stale) * pattern.spacing
    profile = (memory.level + beside(memory.level)) / 2
    filled = c.focus * (profile + beside(profile)) * Notes(*memory.notes.unbind(1)).focus.exp()
    weight = filled / (filled + floor) / floor
    # The estimate fills the comb and fades into the padding: any other edge would leak as a joint does.
    left_out = Planes.unpacked(memory.residual) * (1 - pattern.near) + z - forecast.tones * pattern.mask
    whole = forecast.tones * (1 - layout.beyond).square() + left_out * pattern.spacing
    sides = torch.cat([pattern.below, pattern.above], 1)
    at_joints = torch.cat([_joint(pattern.below, pattern.spacing), _joint(pattern.above.flip(-1), pattern.spacing).flip(-1)], 1)  # fmt: skip
    # A side that has never been heard only repeats what the sounded tones said before.
    is_heard = (at_joints * sides * memory.known * layout.inside).sum(-1, keepdim=True).clamp_max(1)
    outer = layout.to_delays(whole[:, None] * sides[:, :, None])
    inner = layout.to_delays(whole)[:, None] - outer
    match = (outer.conj() * (inner * weight[:, None])).each(lambda part: part.sum((2, 3))[..., None]) * is_heard
    steps, strength = match.angle(), 2 * (match.power() + 1e-8).sqrt()

    # A tilt keeps the joints as they are, and has the slope and curvature of the same likelihood.
    place = torch.cumsum(pattern.near * layout.inside, -1) * (2 * math.pi / layout.width)
    place = place - pattern.mean(place)
    whole = whole * Planes.phasor((steps * sides).sum(1, keepdim=True))
    level, first, second = (layout.to_delays(whole * place**order) for order in range(3))
    pull = 2 * (weight * (level.conj() * first).im).sum((1, 2), keepdim=True)
    stiffness = 2 * (weight * (level.dot(second) - first.power())).sum((1, 2), keepdim=True)

    half_width = pattern.mean(place.square()) * 3
    unresolved = found.unresolved[:, :1] + half_width * expected(found.chances, found.unresolved)[:, 1:2]
    loose = (at_joints @ memory.joints.mT + c.slip * unresolved).clamp_max(wander[0, -1])
    levels = strength, steps.square(), expected(found.chances[:, :1], loose)
    shared = torch.cat([found.clues, log(stiffness.abs()), pull.abs().log1p() / 2], 1)
    # One network serves both sides.
    values = controller.joints(shared, *(log(each, 1e-3).mT for each in levels), log(strength.flip(1), 1e-3).mT)
    joint_doubt, looser, evidence, doubt, *of_link = (each.mT for each in values.split(1, 1))
    tilt_doubt, tilt_share, timing_doubt, common_doubt = (each.mean(1, keepdim=True) for each in of_link)

    variance, loose = c.joint_doubt * joint_doubt.exp() / strength + 1e-5, loose * (looser / 2).exp()
    odds = (student(steps, loose + variance) * (evidence / 4).exp()).sum(1, keepdim=True)
    chances = ((found.chances[:, :1] + 1e-6).log() + odds).softmax(-1)
    share = loose / (loose + variance)
    turned = expected(chances, share) * steps
    left = share * variance + (share * steps - turned).square()

    # The timing scatters about its line, so a sub-band whose soundings all come late lies early itself.
    m, unheard = found.measured, forecast.unheard
    others = ((1 - pattern.near) * memory.known).sum(-1, keepdim=True).clamp_max(1)
    tilts = pattern.mean(memory.tilts * memory.known).mT
    shared_out = tilts / (tilts + wander[1] + c.frame_doubt * m.timing_variance)
    late, tilts = shared_out * m.timing, tilts * (1 - shared_out) + unheard * wander[1]
    trust = (-tilt_doubt).exp() / c.tilt_doubt
    tilts = tilts / (1 + tilts * stiffness.abs() * trust)
    tilt = expected(found.chances[:, 1:2], late + tilts * trust * (pull - stiffness.abs() * late))
    tilt = others * (tilt * 2 * tilt_share.sigmoid()).clamp(-1, 1)

    turn = (turned * sides).sum(1, keepdim=True) - tilt * place
    joints = memory.joints * (1 - at_joints.sum(1, keepdim=True).clamp_max(1)) + left.mT @ _spread_out(at_joints)
    centre = pattern.mean(layout.slope)
    moved = torch.cat([-tilt * centre, -tilt, 0 * tilt], 1)
    memory = memory._replace(
        frame=memory.frame + moved,
        centre=memory.centre + moved * table(((1,), (0,), (0,)), moved),
        odds=torch.cat([(chances + 1e-6).log() - table(CHANCES[0], chances).log(), memory.odds[:, 1:]], 1),
        joints=joints,
        gauge=memory.gauge + turn,
        tilts=torch.lerp(memory.tilts, (tilts + 0.05 * found.unresolved[:, 1:2]).mT, pattern.near),
    )

    # A tone's phase is in doubt by every joint between it and the sounding, and by the timing's lever.
    passed = (chances @ joints).cumsum(-1)
    between = (passed - pattern.mean(passed)).abs() * (doubt.exp() * sides).sum(1, keepdim=True)
    left_over = expected(found.chances, found.unresolved)
    lever = timing_doubt.exp() * left_over[:, 1:2] * (layout.slope - centre).square()
    common = common_doubt.exp() * 0.3 * (left_over[:, :1] + left_over[:, 2:]) * (1 - unheard)
    return Joined(memory, Planes.phasor(turn), c.phase_doubt * ((between + lever) * (1 - pattern.near) + common))


def _joint(side: Tensor, spacing: Tensor) -> Tensor:
    """[B,1,F]: one on the tones within a comb's spacing of where the lower `side` ends."""
    tone = torch.arange(side.shape[-1], device=side.device) + 0.5
    return ((tone - side.sum(-1, keepdim=True)).abs() < spacing + 0.25).to(side)


def _spread_out(marks: Tensor) -> Tensor:
    return marks / marks.sum(-1, keepdim=True).clamp_min(1)
