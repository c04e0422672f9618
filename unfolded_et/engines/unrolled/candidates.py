"""The gate's three candidates, from the fitting pilots alone, and its choice among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import noise, radio
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller
from unfolded_et.engines.unrolled.correction import Correction
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.modes import modes_of
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.units import in_working_units
from unfolded_et.sensing.planes import Planes, on_each
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.tracking.pilots import is_held
from unfolded_et.twin.gate import GateSettings, decide

# A delay holds a path from so many times the power that was expected: of a miss, and of a sounding by itself.
NEW_PATH, PATH = 8.0, 3.0


def held_out(pattern: Pattern, share: float) -> Tensor:
    """[B,1,F]: one on about that `share` of the pilots, evenly spaced. All antennas give up the same tones."""
    count = pattern.count.long()
    return is_held(pattern.mask.cumsum(-1).long() - 1, (pattern.count * share + 0.5).long(), count) * pattern.mask


class _Periodogram(NamedTuple):
    raw: Tensor  # [B,M,D]
    real: Tensor  # about zero on the ghosts that the held-out tones' gaps give each path

    def beyond(self, usual: Tensor) -> Tensor:
        return (self.raw - usual).relu() * self.real


def _periodograms(pattern: Pattern, first: Planes, second: Planes) -> list[_Periodogram]:
    layout = pattern.layout
    raws = [each.power() / pattern.share for each in on_each(layout.to_delays, first, second)]
    around = (each[..., : layout.delays] * (layout.tones / layout.width) + 1e-9 for each in pattern.blurred(*raws))
    return [_Periodogram(raw, (raw / near).clamp_max(1).square()) for raw, near in zip(raws, around, strict=True)]


def choice(
    memory: Memory,
    y: Planes,
    pattern: Pattern,
    noise_var: Tensor,
    controller: Controller,
    solver: UETFISTA,
    gate: GateSettings,
    c: Constants,
) -> Tensor:
    """The decision [B]. The update may find new paths, but on a known one it keeps to its forecast's variance."""
    layout, kept, held = pattern.layout, slice(pattern.layout.delays), held_out(pattern, gate.held_out_share)
    fitting = pattern.thinned(pattern.mask - held)
    memory, y, loudness = in_working_units(memory, y, fitting, noise_var)
    y = modes_of(memory, layout).mH.mm(y)
    forecast = Forecast.of(memory, fitting, loudness, c)
    frame = radio.synchronised(memory, forecast, y * fitting.mask, controller, c).memory.frame
    gain = frame[:, 2:].exp()
    z = y * layout.turn(frame).conj() * gain**-2
    miss = noise.without_spurs(forecast, (z - forecast.tones) * fitting.mask)
    alone, window = miss + forecast.tones * fitting.mask, forecast.plausible(c) * pattern.spacing
    # A wrong forecast's miss looks like noise, which would hide every difference between the candidates.
    power = noise.estimated(memory, forecast, miss * gain, controller, c).now
    power = power.minimum(noise.at_most(forecast, alone * gain)) / gain.square()
    # A map has yet to earn any trust: it gets no new paths and no margin, and cannot be held.
    trusted = (memory.heard >= 1).to(power)

    of_miss, of_pilots = _periodograms(fitting, miss, alone)
    born = of_miss.beyond(NEW_PATH * (forecast.missed[..., kept] + power))
    born = born.minimum(of_pilots.beyond(PATH * (forecast.signal[..., kept] + power)))
    priors = forecast.covariance[:, 0, 0] + born * window * trusted, of_pilots.beyond(PATH * power) * window
    twice, prior, powers = fitting.doubled(), torch.cat(priors), torch.cat([power, power])
    weights = powers / (powers + twice.share * prior)
    solved = Correction.of(twice, Planes.cat([miss, alone]), prior + 1e-6 * powers, powers, weights).solved(solver)
    fitted = layout.to_tones(solved).each(lambda plane: plane.unflatten(0, (2, -1)))

    candidates = forecast.tones + fitted[0], fitted[1], forecast.tones + fitted[0] * (1 - trusted)
    residuals = torch.stack([((z - each) * (held * power.rsqrt())).packed().flatten(1) for each in candidates], 1)
    predicted = (forecast.missed.mean(-1, keepdim=True) * pattern.spacing / power).mean(1)
    return decide(gate, residuals, trusted[:, 0] * (1 + predicted * (gate.margin == "predictive")))
