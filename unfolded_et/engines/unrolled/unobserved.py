"""What no pilot shows, and what would therefore stray further with every sounding of a long link."""

import math

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.planes import Planes

EXCESS_FADE = 0.3  # nepers an epoch, at most
ANCHORING = 0.1  # the share of a timing offset that is handed back in each epoch


def faded(tones: Planes, known: Tensor, forecast: Forecast, c: Constants) -> Planes:
    """The states [B,R,M,F], with less beyond the tones that are `known`, and far less if a mode is stronger there."""
    layout, passed, power = forecast.pattern.layout, known.cumsum(-1), tones[:, 0].power()
    below, above = (passed < 0.5).to(known), (passed - known > passed[..., -1:] - 0.5).to(known)
    # The padded band is a ring, so the tones on both sides make one gap.
    gap = (below + above).sum(-1, keepdim=True) + 1
    steps = above.cumsum(-1) + below * (gap - below.sum(-1, keepdim=True) - 1 + below.cumsum(-1))
    far = 1 - (2 * steps / gap - 1).abs()
    outside = (power * (below + above)).sum(-1, keepdim=True) / gap
    inside = (power * known).sum(-1, keepdim=True) / passed[..., -1:].clamp_min(1) + forecast.noise
    excess = outside.square() / (outside.square() + inside.square())
    return tones * (-c.padding_fade * layout.beyond - EXCESS_FADE * excess * far).exp()[:, None]


def anchored(memory: Memory, forecast: Forecast) -> tuple[Memory, Tensor]:
    """The memory, and the radians [B,1,F] by which its channel has to turn.

    Pilots show only the sum of the paths' delays and the timing offset. If the two have drifted apart, both go back,
    or the paths would end on their aliases.
    """
    layout, profile = forecast.pattern.layout, memory.level.sum(1, keepdim=True)
    now = (Planes.phasor(2 * math.pi * layout.delay) * profile).sum(2) * (profile.sum(2, True) + 1e-3).reciprocal()
    anchor = torch.lerp(memory.anchor, now.packed()[..., 0], forecast.young**4)
    early = (Planes.unpacked(anchor[..., None]) * now.conj()).angle() * layout.width / (2 * math.pi)
    late = memory.centre[:, 1:2]
    back = ANCHORING * early.clamp(late.clamp_max(0), late.clamp_min(0))
    change = torch.cat([0 * back, back, 0 * back], 1)
    turn = -back * layout.slope * (1 - layout.beyond)
    return memory._replace(anchor=anchor, sync=memory.sync - change, centre=memory.centre - change), turn
