"""Each receive chain's own phase and gain, beside those that all have in common.

As in `radio`, the link keeps the odds of a few hypotheses on how far they stray. All its antennas weigh in on those.
"""

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.matching import measured, searched
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pilots import Pilots
from unfolded_et.engines.unrolled.radio import ANY_PHASE, SWITCHING, expected, foreseen, student, timing_reach
from unfolded_et.engines.unrolled.sensing import FAINT, Sensing
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import wrapped
from unfolded_et.sensing.tracing import constant

# Variances of a chain's step in phase and of its log gain, and their chances on a new link.
WANDER, CHANCES = torch.tensor(
    [
        [(0.0, 0.01, 0.2, ANY_PHASE), (0.0, 0.0005, 0.005, 0.05)],
        [(0.96, 0.005, 0.005, 0.03), (0.9, 0.04, 0.04, 0.02)],
    ],
    dtype=torch.float64,
    device="cpu",
).unbind(0)
UNFORESEEN = 0.05  # about the share of a delay's power that a forecast misses


def chances_of(memory: Memory) -> Tensor:
    """[B,2,H]."""
    return (memory.chain_odds + constant(CHANCES, memory.chains).log()).softmax(-1)


def doubt(memory: Memory, c: Constants) -> Tensor:
    """[B,1,1]: the variance of a chain's next step, as far as the link is sure that it takes any."""
    sure = chances_of(memory).square()
    kept = expected(sure / sure.sum(-1, keepdim=True), (-constant(WANDER, sure) / 2).exp())
    return -2 * c.chain_doubt * kept.log().sum(1, keepdim=True) * (1 - 1 / memory.chains.shape[-1])


def followed(memory: Memory, pilots: Pilots, controller: Controller, c: Constants) -> Memory:
    """The memory with this sounding's chains. The phases walk on from the last one's; the gains scatter about one."""
    phases = memory.chains[:, :1]
    memory = memory._replace(chains=torch.cat([phases, 0 * phases], 1))
    if pilots.beams is not None:  # they have mixed the chains
        return memory
    pattern, layout, phi = pilots.pattern, pilots.pattern.layout, Sensing.of(pilots, memory)
    tones, likely = foreseen(memory, layout)
    heard, own = (phi.to_rows.mm(each) for each in (phi.without_others(likely), phi.gram(tones, alone=True)))
    profile = memory.level.mean(1, keepdim=True)
    signal = pattern.blurred(profile, profile)[0][..., : layout.delays]
    weight = (memory.noise.exp().mean(1, keepdim=True) + UNFORESEEN * (signal + signal.mean(-1, keepdim=True))) ** -1
    template = phi.to_rows.mm(layout.to_tones(Planes.unpacked(memory.mean[:, :, 0]) * weight))
    found = searched(pattern, template.conj() * heard, timing_reach(memory))
    m = measured(pattern, heard, own, weight / (pilots.row_shares + FAINT), found, (2,))

    # What the chains have in common is the radio's.
    phase, say = m.phase + m.timing * m.pivot, (m.phase_variance + 1e-3).reciprocal()
    say = say / say.sum(1, keepdim=True)
    common = (Planes.phasor(phase) * say).sum(1).angle()
    values = torch.cat([wrapped(phase - common), m.gain - (say * m.gain).sum(1, keepdim=True)], -1)
    variance, freedom = m.phase_variance * (1 - say) + 1e-6, 1 - say

    first = constant(CHANCES, values)
    before = torch.lerp(chances_of(memory), first, SWITCHING)
    sizes = torch.cat([values.square(), values.square() / variance, variance, m.misfit], -1)
    ages = memory.exposure.mean(1, keepdim=True), pattern.mean(memory.age), pattern.mean(memory.known)
    of_link = *(log(each) for each in (*ages, pattern.count / 64)), freedom.mean(1, keepdim=True)
    typical = (say * log(sizes, 1e-4)).sum(1)[..., None]
    corrections = controller.chains(typical, *of_link, before[..., 1:].flatten(1)[..., None], memory.habits)
    doubts, evidence, leaning = corrections.split([2, 2, 6], 1)
    variance, wander = (c.chain_noise * variance * doubts.mT.exp()).clamp_max(1e3)[..., None], constant(WANDER, values)
    likelihood = (student(values[..., None], wander + variance) * freedom[..., None]).sum(1)
    leaning = torch.nn.functional.pad(leaning.view(-1, 2, 3), (1, 0))
    chances = (before.log() + leaning + likelihood * (evidence / 2).exp() / values.shape[1] ** 0.5).softmax(-1)
    step = expected(chances[:, None], wander / (wander + variance))[..., 0] * values
    chains = torch.stack([wrapped(phases[:, 0] + step[..., 0]), step[..., 1]], 1)
    return memory._replace(chains=chains, chain_odds=(chances + 1e-6).log() - first.log())
