"""The sounding's phase, timing offset and gain.

Each of the three has HYPOTHESES about how far it strays from its prediction. A measurement with the variance r is
believed by the share w / (w + r) under the hypothesis w, and the link keeps their odds.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller, log
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.planes import Planes

# Variances of the phase in radians, the timing in bins and the log gain, and their chances on a new link.
WANDER = ((0.0, 0.004, 0.12, 6.0), (0.0, 0.002, 0.03, 0.3), (0.0, 0.001, 0.015, 1.0))
CHANCES = ((0.5, 0.08, 0.07, 0.35), (0.5, 0.15, 0.2, 0.15), (0.55, 0.25, 0.15, 0.05))
SWITCHING = 0.01  # the chance that a radio changes its habits in an epoch
MOST_GAIN = 4.0  # in nepers, from one sounding to the next


class Measured(NamedTuple):
    """A sounding against the forecast. Values are [B,1,1]."""

    phase: Tensor  # at `pivot`
    timing: Tensor
    gain: Tensor
    pivot: Tensor  # the slope at which an error in the timing leaves the phase alone
    phase_variance: Tensor  # and the gain's
    timing_variance: Tensor
    misfit: Tensor  # what is left, over what was expected


class Synchronised(NamedTuple):
    memory: Memory
    chances: Tensor  # [B,3,H] of the hypotheses
    unresolved: Tensor  # [B,3,H] the variance that is left under each
    measured: Measured
    clues: Tensor  # [B,C,1]


def table(values: Any, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype).to(like.device, non_blocking=True)


def _wrapped(angle: Tensor) -> Tensor:
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def student(miss: Tensor, variance: Tensor) -> Tensor:
    """Its log density with four degrees of freedom, up to a constant."""
    return -variance.log() / 2 - 2.5 * (miss.square() / (4 * variance)).log1p()


def expected(chances: Tensor, values: Tensor) -> Tensor:
    return (chances * values).sum(-1, keepdim=True)


def chances_of(memory: Memory) -> Tensor:
    """[B,3,H] for the next sounding."""
    first = table(CHANCES, memory.odds)
    return torch.lerp((memory.odds + first.log()).softmax(-1), first, 4 * SWITCHING)


def coherence(memory: Memory) -> Tensor:
    """[B]: the mean of exp(j step) over the band, for the next sounding's random steps."""
    chances, wander = chances_of(memory), table(WANDER, memory.odds)
    kept = (-wander[0] / 2).exp(), (1 + wander[1] * math.pi**2 / 3).rsqrt()
    return (chances[:, 0] * kept[0]).sum(-1) * (chances[:, 1] * kept[1]).sum(-1)


def _searched(forecast: Forecast, mean: Planes, z: Planes, reach: Tensor) -> Tensor:
    """The timing offset at which z matches the forecast best, on a grid, under a prior of variance `reach`."""
    pattern, layout = forecast.pattern, forecast.pattern.layout
    doubt = (forecast.missed + 0.02 * forecast.signal)[..., : layout.delays] + forecast.noise
    product = (layout.to_tones(mean * doubt.reciprocal()).conj() * z).sum(1)
    steps = 2 * layout.tones
    height = 2 * Planes.of(torch.fft.ifft(product.complex(), steps, norm="forward")).power().sqrt()
    bins = (
        ((torch.arange(steps, device=reach.device) + steps // 2) % steps - steps // 2).to(reach) * layout.width / steps
    )
    score = height / (1 + height.amax(-1, keepdim=True) / 100) - 2.5 * (bins.square() / (4 * reach)).log1p()
    score = score - 1e3 * (2 * bins.abs() * pattern.spacing > layout.width)
    return bins[score.argmax(-1, keepdim=True)]


def measure(memory: Memory, forecast: Forecast, z: Planes, reach: Tensor) -> Measured:
    """A search, then one Gauss-Newton step on the innovation's likelihood, for z [B,M,F] in the predicted frame."""
    pattern, layout = forecast.pattern, forecast.pattern.layout
    mean = Planes.unpacked(memory.mean[:, :, 0])
    found = _searched(forecast, mean.each(Tensor.detach), z.each(Tensor.detach), reach.detach())
    weight = (forecast.missed + forecast.noise).reciprocal()[..., : layout.delays]
    foreseen = forecast.tones * pattern.mask
    heard = layout.to_delays(z * Planes.phasor(found * layout.slope))
    own, tilted = layout.to_delays(foreseen), layout.to_delays(foreseen * layout.slope)

    def total(values: Tensor) -> Tensor:
        return (values * weight).sum((1, 2), keepdim=True)

    information = total(own.power()) + 1e-3
    pivot = total(own.dot(tilted)) / information
    tilted = tilted - own * pivot
    fit = (own.conj() * heard).each(total) * information.reciprocal()
    size, tilt = fit.power() + 1e-6, total(tilted.power()) + 1e-3
    miss = heard - own * fit
    newton = -((tilted.conj() * heard).each(total) * fit.conj()).im / (size * tilt + 1)
    misfit = (total(own.power() * miss.power() * weight) / pattern.share + 1) / (information + 1)
    scale = (1 + misfit) / (4 * size.clamp_max(1))
    gain = (size.log() / 2).clamp(-MOST_GAIN, MOST_GAIN)
    phase = fit.angle() - found * pivot
    return Measured(phase, found + newton.clamp(-1, 1), gain, pivot, scale / information, scale / tilt, misfit)


def synchronised(memory: Memory, forecast: Forecast, y: Planes, controller: Controller, c: Constants) -> Synchronised:
    """The memory with the frame of the pilots y [B,M,F]."""
    pattern, wander, before = forecast.pattern, table(WANDER, y.re), chances_of(memory)
    z = y * pattern.layout.turn(memory.centre * table(((1,), (1,), (0,)), y.re)).conj()
    m = measure(memory, forecast, z, 0.05 + expected(before, wander)[:, 1:2])
    # A forecast that is too bold always seems louder than the sounding, so only a gain's changes are the radio's.
    m = m._replace(gain=m.gain - memory.centre[:, 2:])
    seen = torch.cat([_wrapped(m.phase), m.timing, m.gain], 1).square()
    variances = torch.cat([m.phase_variance, m.timing_variance, m.phase_variance], 1)
    levels = seen, variances, seen / variances
    clues = torch.cat([forecast.clues(memory), *(log(each, 1e-4) for each in levels), 2 * log(m.misfit)], 1)
    doubt, follow, speed, evidence = controller.radio(clues, before[..., 1:].flatten(1)[..., None], m.pivot.abs() / 2).split([3, 3, 2, 3], 1)  # fmt: skip
    variances = (c.frame_doubt * variances * doubt.exp()).clamp_max(1e3) + 1e-6

    def weighed(part: slice, value: Tensor, variance: Tensor, widened: Tensor | float = 0.0) -> tuple[Tensor, ...]:
        """The chances, the step and the variance that is left."""
        spread = wander[part] + widened
        odds = before[:, part].log() + student(value, spread + variance) * (evidence[:, part] / 4).exp()
        chances, share = odds.softmax(-1), spread / (spread + variance)
        return chances, expected(chances, share) * value, share * variance

    # The timing comes first, since on a sub-band the phase at the band's centre depends on it.
    tilts = pattern.mean(memory.tilts * memory.known).mT
    timing = weighed(slice(1, 2), m.timing, variances[:, 1:2], tilts)
    lever = m.pivot.square() * expected(timing[0], timing[2])
    phase = weighed(slice(0, 1), _wrapped(m.phase + timing[1] * m.pivot), variances[:, :1] + lever)
    gain = weighed(slice(2, 3), m.gain, variances[:, 2:])
    chances, step, unresolved = (torch.cat(parts, 1) for parts in zip(phase, timing, gain, strict=True))
    # The lever moves the sounded tones' phase together with the timing, whatever the phase itself does.
    unresolved = torch.cat([wander[:1] / (wander[:1] + variances[:, :1]) * variances[:, :1], unresolved[:, 1:]], 1)

    # The phase walks on from the last sounding's, while timing and gain scatter about a line.
    young = forecast.young
    follow = (follow + torch.cat([0 * young + 6, 2 * young - 2, 3 * young - 2], 1)).sigmoid()
    speed = (speed + torch.cat([3 * chances[:, :1, 2:].sum(-1, keepdim=True) - 2, 2 * young - 4], 1)).sigmoid()
    rate = memory.rate + torch.cat([speed, 0 * young], 1) * step / memory.interval.clamp_min(1)
    turns = table(((1,), (0,), (0,)), step)
    usual = m.gain / (1 + 10 * variances[:, 2:] + m.gain.square())
    frame = memory.centre * table(((1,), (1,), (0,)), step) + step
    centre = memory.centre + follow * torch.cat([step[:, :2], usual], 1)
    frame, centre = (each + turns * (_wrapped(each) - each) for each in (frame, centre))
    odds = (chances + 1e-6).log() - table(CHANCES, chances).log()
    memory = memory._replace(frame=frame, centre=centre, rate=rate + turns * (_wrapped(rate) - rate), odds=odds)
    return Synchronised(memory, chances, unresolved, m, torch.cat([clues, chances[:, :2, 1:].flatten(1)[..., None]], 1))
