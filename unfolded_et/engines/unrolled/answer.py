"""The channel as the radio received it, and its error variance, from the memory."""

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import dynamics
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory, Notes
from unfolded_et.sensing.planes import Planes

AGES = 3  # at which the variance is worked out; each tone's lies between two of them
OUTDATED = 16.0  # epochs, after which the controller's correction of a silent tone's variance fades


def _powers(memory: Memory) -> Tensor:
    """[B,M,D]. The levels are what suits the filter, so they only share out the power that the estimates have had."""
    total, floor = memory.level.sum((1, 2), keepdim=True) / memory.known.shape[-1], 0.01
    return memory.level * (memory.power + floor) / (total + floor)


def bin_variances(memory: Memory, ages: Tensor) -> Tensor:
    """[B,J,M,D] on tones of these `ages` [B,J,1,1]."""
    notes = Notes(*memory.notes[:, :, None].exp().unbind(1))
    carried, faded = dynamics.aged_variance(memory, ages * notes.age**0.25)
    # Far ahead nothing is known, and that needs no correction.
    level, power = memory.level[:, None], _powers(memory)[:, None]
    faded = faded * notes.faded / (level - faded + faded * notes.faded + 1e-9)
    return (
        notes.carried * carried + (faded + notes.aliased) * power + notes.disputed * memory.heard.clamp_max(1)[:, None]
    )


def unheard_variance(memory: Memory) -> Tensor:
    """[B,M,1] on a tone. A mode that has never been heard has the power of those that have, and the noise's."""
    heard = memory.exposure.clamp_max(1)
    usual = memory.power / (heard.sum(1, keepdim=True) + 1e-3) + memory.heard.clamp_max(1)
    return (1 - heard).square() * usual


def answer(memory: Memory, layout: Layout) -> tuple[Planes, Tensor]:
    """Both [B,A,K], in working units."""
    youngest, modes = memory.interval, memory.basis(layout)
    older = (memory.age - youngest) * memory.known
    # A few tones that were heard long ago must not leave the rest between two knots.
    span = (3 * older.sum(-1, keepdim=True) / (memory.known.sum(-1, keepdim=True) + 1)).minimum(older.amax(-1, True))
    knots = torch.linspace(0, 1, AGES, dtype=span.dtype, device=span.device)[:, None]
    at_knots = bin_variances(memory, (youngest + knots * span)[..., None]).sum(-1) / layout.tones
    share = older / (span + 1e-3)
    hats = (1 - (share.clamp_max(1) - knots).abs() * (AGES - 1)).relu()
    variance = ((at_knots + 1e-9).sqrt().mT @ hats).square()
    whole = _powers(memory).sum(-1, keepdim=True) / layout.tones
    variance = torch.lerp(variance.maximum(whole), variance, memory.known * (-(share - 1).relu() / 4).exp())

    factor, phase_doubt = memory.tone_doubt.split(1, 1)
    unsounded = (1 - memory.known) * memory.heard
    factor = factor / (1 + ((youngest + 2 * unsounded) / OUTDATED).square())
    variance = (variance + unheard_variance(memory)) * factor.exp()
    tones, kept = layout.to_tones(Planes.unpacked(memory.mean[:, :, 0])), (-memory.mode_doubt / 2).exp()
    own, variance = modes.mm(tones * kept), modes.power() @ (variance + tones.power() * (1 - kept.square()))
    kept = (-phase_doubt / 2).exp()
    variance = variance + own.power() * (1 - kept.square())
    # On a tone that has never been sounded, the power that the estimate lacks is error.
    lacking = (whole.mean(1, keepdim=True) - own.power().mean(1, keepdim=True)).relu() * (1 - memory.known)
    variance = variance.maximum(lacking)
    channel, variance = own * (layout.turn(memory.sync) * kept), variance * (2 * memory.sync[:, 2:]).exp()
    return channel.each(layout.columns), layout.columns(variance)
