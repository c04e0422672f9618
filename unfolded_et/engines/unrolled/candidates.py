"""The gate's three candidates, from the fitting pilots alone, and its choice among them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import chains, noise, radio
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import Controller
from unfolded_et.engines.unrolled.correction import Correction
from unfolded_et.engines.unrolled.forecast import Forecast
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pilots import Pilots
from unfolded_et.engines.unrolled.sensing import FAINT, Sensing
from unfolded_et.engines.unrolled.units import in_working_units
from unfolded_et.sensing.pilots import is_held
from unfolded_et.sensing.planes import Planes, on_each
from unfolded_et.sensing.tensors import energy
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.twin.gate import GateSettings, decide

# A delay holds a path from so many times the power that was expected: of a miss, and of a sounding by itself.
NEW_PATH, PATH = 8.0, 3.0


def held_out(tones: Tensor, share: float) -> Tensor:
    """[B,1,F]: one on about that `share` of the sounded `tones`, evenly spaced. All rows and ports give up the same."""
    count = tones.sum(-1, keepdim=True).clamp_min(1)
    return is_held(tones.cumsum(-1).long() - 1, (count * share + 0.5).long(), count.long()) * tones


class _Periodogram(NamedTuple):
    raw: Tensor  # [B,M,D]
    real: Tensor  # about zero on the ghosts that the held-out tones' gaps give each path

    def beyond(self, usual: Tensor) -> Tensor:
        return (self.raw - usual).relu() * self.real


def _periodograms(phi: Sensing, first: Planes, second: Planes) -> list[_Periodogram]:
    pattern, layout = phi.pilots.pattern, phi.pilots.pattern.layout
    share = pattern.share * (phi.coverage + FAINT)
    raws = [each.power() / share for each in on_each(layout.to_delays, first, second)]
    around = (each[..., : layout.delays] * (layout.tones / layout.width) + 1e-9 for each in pattern.blurred(*raws))
    return [_Periodogram(raw, (raw / near).clamp_max(1).square()) for raw, near in zip(raws, around, strict=True)]


def choice(
    memory: Memory, pilots: Pilots, controller: Controller, solver: UETFISTA, gate: GateSettings, c: Constants
) -> Tensor:
    """The decision [B]. The update may find new paths, but on a known one it keeps to its forecast's variance."""
    layout, held = pilots.pattern.layout, held_out(pilots.shared, gate.held_out_share)
    memory, fitting, loudness = in_working_units(memory, pilots.without(held))
    memory = chains.followed(memory, fitting, controller, c)
    forecast = Forecast.of(memory, Sensing.of(fitting, memory), loudness, c)
    sync = radio.synchronised(memory, forecast, controller, c).memory.sync
    phi, gain, kept = Sensing.of(fitting, memory, sync), sync[:, 2:].exp(), slice(layout.delays)
    foreseen = phi.gram(forecast.tones)
    miss = noise.without_spurs(forecast, phi.heard - foreseen)
    alone, window = miss + foreseen, forecast.new_paths * forecast.plausible(c)
    # A wrong forecast's miss looks like noise, which would hide every difference between the candidates.
    power = noise.estimated(memory, forecast, miss * gain, controller, c).now
    power = power.minimum(noise.at_most(forecast, alone * gain)) / gain.square()
    # A map has yet to earn any trust: it gets no new paths and no margin, and cannot be held.
    trusted = (memory.heard >= 1).to(power)

    of_miss, of_pilots = _periodograms(phi, miss, alone)
    born = of_miss.beyond(
        (PATH + (NEW_PATH - PATH) * (1 - forecast.mode_young**8)) * (forecast.missed[..., kept] + power)
    )
    born = born.minimum(of_pilots.beyond(PATH * ((forecast.signal + forecast.foreign)[..., kept] + power)))
    priors = forecast.covariance[:, 0, 0] + born * window * trusted, of_pilots.beyond(PATH * power) * window
    crosstalk, share = forecast.crosstalk._replace(sensing=phi), fitting.pattern.share * phi.coverage
    problems = [
        Correction.of(crosstalk, r, prior + 1e-6 * power, power, power / (power + share * prior))
        for r, prior in zip((miss, alone), priors, strict=True)
    ]
    fitted = layout.to_tones(Correction.together(problems).solved(solver)).each(lambda x: x.unflatten(0, (2, -1)))

    # Beside each of a port's candidates, the other ports have their updates.
    candidates = forecast.tones + fitted[0], fitted[1], forecast.tones + fitted[0] * (1 - trusted)
    whole = Sensing.of(replace(pilots, y=pilots.y * memory.unit.reciprocal()), memory, sync)
    own, white = whole.without_others(candidates[0]), held * power.rsqrt()
    residuals = torch.stack(
        [((own - whole.gram(each, alone=True)) * white).packed().flatten(1) for each in candidates], 1
    )
    predicted = phi.mean(forecast.missed.mean(-1, keepdim=True) * fitting.pattern.spacing / power)[:, 0]
    # A refresh also forgets the modes that these pilots say nothing of, so it takes that much more to justify it.
    at_stake = (phi.cover.mean(1) + FAINT) ** -2
    # A few pilots of another link leak into every delay, and pass for noise. No candidate can miss by less than that.
    values = held.sum(-1) * phi.coverage.sum(1) + FAINT
    usual = phi.mean(forecast.noise / (power * gain.square()))[:, 0]
    least = (energy(residuals).amin(1, keepdim=True) / values).maximum(usual).clamp_max(1)
    return decide(gate, residuals, trusted[:, 0] * (least + predicted * (gate.margin == "predictive")) * at_stake)
