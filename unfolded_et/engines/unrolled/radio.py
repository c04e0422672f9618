"""The sounding's phase, timing offset and gain.

Each of the three has HYPOTHESES about how far it strays from its prediction. A measurement with the variance r is
believed by the share w / (w + r) under the hypothesis w, and the link keeps their odds.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.matching import Measured, measured, searched
from unfolded_et.engines.unrolled.memory import HABITS, Memory
from unfolded_et.engines.unrolled.sensing import FAINT
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import wrapped
from unfolded_et.sensing.tracing import constant

# Variances of the phase in radians, the timing in bins and the log gain, and their chances on a new link.
ANY_PHASE = 6.0
WANDER, CHANCES = torch.tensor(
    [
        [(0.0, 0.004, 0.12, ANY_PHASE), (0.0, 0.002, 0.03, 0.3), (0.0, 0.001, 0.015, 1.0)],
        [(0.5, 0.08, 0.07, 0.35), (0.5, 0.15, 0.2, 0.15), (0.55, 0.25, 0.15, 0.05)],
    ],
    dtype=torch.float64,
    device="cpu",
).unbind(0)
SWITCHING = 0.04  # the chance that a radio draws its habits anew in an epoch
CFO_CHANCE = 0.9  # and what a new link adds to that for its phase
STRAY_RATE = 0.5
LEAKAGE = 0.01  # of the channel's power
LONGEST_DRIFT = 40.0  # epochs


class Synchronised(NamedTuple):
    memory: Memory
    chances: Tensor  # [B,3,H] of the hypotheses
    unresolved: Tensor  # [B,3,H] the variance that is left under each
    measured: Measured
    clues: Tensor  # [B,C,1]
    repeats: Tensor  # [B,4,1] whether these tones missed the same way before: a radio would not do that


def _phase_wrapped(sync: Tensor) -> Tensor:
    return torch.cat([wrapped(sync[:, :1]), sync[:, 1:]], 1)


def student(miss: Tensor, variance: Tensor) -> Tensor:
    """Its log density with four degrees of freedom, up to a constant."""
    return -variance.log() / 2 - 2.5 * (miss.square() / (4 * variance)).log1p()


def expected(chances: Tensor, values: Tensor) -> Tensor:
    return (chances * values).sum(-1, keepdim=True)


def chances_of(memory: Memory, switching: Tensor | float = SWITCHING) -> Tensor:
    """[B,3,H] for the next sounding."""
    first = constant(CHANCES, memory.odds)
    return torch.lerp((memory.odds + first.log()).softmax(-1), first, switching)


def odds_of(chances: Tensor) -> Tensor:
    """`chances` [B,3,H] as the memory keeps them."""
    return (chances + 1e-6).log() - constant(CHANCES, chances).log()


def coherence(memory: Memory, switching: float = SWITCHING) -> Tensor:
    """[B]: the mean of exp(j step) over the band, for the next sounding's random steps."""
    chances, wander = chances_of(memory, switching), constant(WANDER, memory.odds)
    kept = (-wander[0] / 2).exp(), (1 + wander[1] * math.pi**2 / 3).rsqrt()
    return (chances[:, 0] * kept[0]).sum(-1) * (chances[:, 1] * kept[1]).sum(-1)


def timing_reach(memory: Memory) -> Tensor:
    """[B,1,1]: the variance within which the next timing offset is looked for."""
    return 0.05 + expected(chances_of(memory), constant(WANDER, memory.odds))[:, 1:2]


def foreseen(memory: Memory, layout: Layout) -> tuple[Planes, Planes]:
    """The forecast [B,M,F], and its mean over the radio's random steps."""
    tones = layout.to_tones(Planes.unpacked(memory.mean[:, :, 0]))
    return tones, tones * coherence(memory)[:, None, None]


def _measured(memory: Memory, forecast: Forecast) -> Measured:
    phi, pattern, kept = forecast.sensing, forecast.pattern, slice(forecast.pattern.layout.delays)
    z = phi.without_others(forecast.tones * coherence(memory)[:, None, None])
    # At a high SNR, the many delays that hold only leakage would outvote the paths.
    missed = forecast.missed[..., kept] + forecast.noise + LEAKAGE * forecast.signal.mean((1, 2), keepdim=True)
    filtered = Planes.unpacked(memory.mean[:, :, 0]) * (missed + 0.02 * forecast.signal[..., kept]).reciprocal()
    found = searched(pattern, (pattern.layout.to_tones(filtered).conj() * z).sum(1), timing_reach(memory))
    return measured(pattern, z, phi.gram(forecast.tones, alone=True), (missed * (phi.coverage + FAINT)) ** -1, found)


class _Weighed(NamedTuple):
    chances: Tensor  # [B,1,H]
    step: Tensor  # [B,1,1]
    unresolved: Tensor  # [B,1,H]


def _weighed(before: Tensor, wander: Tensor, value: Tensor, variance: Tensor, evidence: Tensor) -> _Weighed:
    """Bayes' rule for one measured `value`."""
    chances = (before.log() + student(value, wander + variance) * (evidence / 4).exp()).softmax(-1)
    share = wander / (wander + variance)
    return _Weighed(chances, expected(chances, share) * value, share * variance)


def synchronised(memory: Memory, forecast: Forecast, controller: Controller, c: Constants) -> Synchronised:
    """The memory with the sync of the pilots that the `forecast` is for."""
    pattern, young, wander = forecast.pattern, forecast.young, constant(WANDER, memory.odds)
    # Until its rate is known, a CFO looks like a new phase. So a young link takes any step for a rate, and tries it.
    in_a_row = (
        forecast.sensing.mean((memory.interval / forecast.mode_age).clamp_max(1) * (1 - forecast.mode_unheard)) ** 4
    )
    before = chances_of(memory, SWITCHING + pad(CFO_CHANCE * in_a_row * young**4, (0, 0, 0, 2)))
    start, bias, m = memory.predicted_sync(), memory.centre[:, 2:], _measured(memory, forecast)
    values = torch.cat([wrapped(m.phase), m.timing, m.gain - bias], 1)
    variances = torch.cat([m.phase_variance, m.timing_variance, m.phase_variance], 1)
    levels = values.square(), variances, values.square() / variances
    clues = torch.cat([forecast.clues, *(log(each, 1e-4) for each in levels), 2 * log(m.misfit)], 1)
    strays, lately = values[:, :2], pattern.mean(memory.strays)
    agreement = 3 * strays * lately / (strays.square() + lately.square() + variances[:, :2] + 1e-4)
    repeats = torch.cat([agreement, log(lately.square(), 1e-3) + 1], 1)
    believed = before[..., 1:].flatten(1)[..., None]
    corrections = controller.radio(clues, believed, m.pivot.abs() / 2, memory.habits, repeats)
    doubt, follow, speed, evidence, leaning, habits = corrections.split([3, 3, 2, 3, 9, HABITS], 1)
    before = before * pad(leaning.view(-1, 3, 3), (1, 0)).exp()
    rates = torch.logspace(-0.3, -1.1, HABITS, dtype=young.dtype, device=young.device)[:, None]
    habits = torch.lerp(memory.habits, habits / 2, rates)
    variances = ((c.sync_doubt * variances * doubt.exp()).clamp_max(1e3) + 1e-6).split(1, 1)

    # The timing comes first, since on a sub-band the phase at the band's centre depends on it.
    tilts = pattern.mean(memory.tilts * memory.known).mT
    timing = _weighed(before[:, 1:2], wander[1] + tilts, m.timing, variances[1], evidence[:, 1:2])
    lever = m.pivot.square() * expected(timing.chances, timing.unresolved)
    at_centre = wrapped(m.phase + timing.step * m.pivot)
    phase = _weighed(before[:, :1], wander[0], at_centre, variances[0] + lever, evidence[:, :1])
    phase = phase._replace(unresolved=wander[0] * variances[0] / (wander[0] + variances[0]))  # on the sounded tones
    gain = _weighed(before[:, 2:], wander[2], values[:, 2:], variances[2], evidence[:, 2:])
    chances, step, unresolved = (torch.cat(parts, 1) for parts in zip(phase, timing, gain, strict=True))

    # The phase walks on from the last sounding's, the timing scatters about a line, and the gain about a level.
    follow = (follow + torch.cat([torch.full_like(young, 6), 2 * young - 2, 3 * young - 2], 1)).sigmoid()
    as_cfo = 3 * phase.chances[..., 2:].sum(-1, keepdim=True) + c.cfo_trust * in_a_row * phase.chances[..., -1:]
    speed = (speed + torch.cat([as_cfo - 2, 2 * young - 4], 1)).sigmoid()
    further_bias = values[:, 2:] / (1 + 10 * variances[2] + values[:, 2:].square())
    memory = memory._replace(
        sync=_phase_wrapped(start + step),
        centre=_phase_wrapped(memory.centre + follow * torch.cat([step[:, :2], further_bias], 1)),
        rate=_phase_wrapped(memory.rate + pad(speed, (0, 0, 0, 1)) * step / memory.interval.clamp_min(1)),
        odds=odds_of(chances),
        habits=habits,
        strays=torch.lerp(memory.strays, strays, STRAY_RATE * pattern.near),
    )
    clues = torch.cat([clues, chances[:, :2, 1:].flatten(1)[..., None], habits], 1)
    return Synchronised(memory, chances, unresolved, m, clues, repeats)


def is_steady(memory: Memory) -> Tensor:
    """[B,1,1]: whether the phase goes on from one sounding to the next."""
    return chances_of(memory)[:, :1, -1:] < 0.5


def later(memory: Memory, epochs: Tensor) -> Memory:
    """The sync goes on at its steady rates. A phase that is new in each sounding has none."""

    def drifted(silence: Tensor) -> Tensor:
        """A drift is not known well enough to be carried far, and could move the paths onto their aliases."""
        return LONGEST_DRIFT * (silence / LONGEST_DRIFT).tanh()

    cfo, drift, _ = memory.rate.split(1, 1)
    turn, shift = cfo * epochs, drift * (drifted(memory.interval + epochs) - drifted(memory.interval))
    return memory._replace(
        sync=memory.sync + torch.cat([turn * is_steady(memory), shift, 0 * shift], 1),
        centre=memory.centre + torch.cat([turn, shift, 0 * shift], 1),
    )
