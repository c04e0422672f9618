"""One epoch of the unrolled twin. docs/equations.md gives it in symbols.

Axes: B links, A antennas, M modes, F padded tones, D delays, R states of a bin. Values per link are [B,1,1].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import doppler, dynamics, inputs, modes, noise, radio
from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.candidates import choice
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import BinValues, Controller, log
from unfolded_et.engines.unrolled.correction import Correction
from unfolded_et.engines.unrolled.forecast import Forecast, Innovation
from unfolded_et.engines.unrolled.joints import joined
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.learning import learned
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.units import in_working_units, louder
from unfolded_et.engines.unrolled.unobserved import faded
from unfolded_et.sensing.planes import Planes
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.tracking.state import HOLD, REFRESH, UPDATE
from unfolded_et.twin.gate import GateSettings

POWER_RATE = 0.15
CORRUPT = 8.0  # nepers too loud; a second such packet in a row is a change of units


class Sounding(NamedTuple):
    y: Tensor  # [B,A,K,2] real and imaginary part
    mask: Tensor  # [B,K] true on a pilot; a tone that is zero on all antennas has none
    noise_var: Tensor  # [B] zero if unknown
    interval: Tensor  # [B] epochs since the last step


class Outcome(NamedTuple):
    memory: Memory
    decision: Tensor  # [B]
    channel: Tensor  # [B,A,K,2] in the memory's unit
    variance: Tensor  # [B,A,K]


def later(memory: Memory, epochs: Tensor) -> Memory:
    """The prediction for so many `epochs` [B,1,1] on."""
    epochs = epochs.clamp_max(dynamics.LONGEST)
    return dynamics.predicted(radio.later(memory, epochs), epochs)


def step(
    memory: Memory,
    layout: Layout,
    sounding: Sounding,
    controller: Controller,
    solver: UETFISTA,
    gate: GateSettings | None,
    is_map: bool = False,
) -> Outcome:
    """Without a `gate` every update stands."""
    pilots = torch.where(sounding.mask[:, None, :, None], sounding.y, 0)
    y, noise_var = Planes(*pilots.unbind(-1)).each(layout.padded), sounding.noise_var[:, None, None]
    mask = ((y.re.abs() + y.im.abs()).sum(1, keepdim=True) > 0).to(noise_var)
    pattern, c = Pattern.of(layout, mask), controller.values(mask)
    arrived, started = mask.sum((1, 2)) > 0, memory.heard.flatten() > 0
    was_taken = (memory.interval == 0) & (memory.heard >= 1)
    memory = predicted = later(memory, sounding.interval[:, None, None])

    decision = torch.where(started, UPDATE, REFRESH)
    if gate is not None:
        with torch.no_grad():
            chosen = choice(memory, y, pattern, noise_var, controller, solver, gate, c)
            nepers = louder(memory, y, pattern)
        arrived = arrived & ~((nepers > CORRUPT) & was_taken.flatten())
        decision = torch.where(started & (nepers.abs() < radio.MOST_GAIN), chosen, REFRESH)
        memory = memory.cleared(started & (decision == REFRESH))

    memory, y, loudness = in_working_units(memory, y, pattern, noise_var)
    memory = modes.followed(memory, layout, y)
    y = modes.modes_of(memory, layout).mH.mm(y)
    forecast = Forecast.of(memory, pattern, loudness, c)
    found = radio.synchronised(memory, forecast, y, controller, c)
    updated = corrected(found, forecast, y, controller, solver, c, is_map)
    is_sound = arrived & updated.is_finite()
    decision = torch.where(is_sound, decision, HOLD)
    # A sounding that the gate does not believe still says in which frame it came.
    held = predicted if gate is None else found.memory.where(is_sound, predicted)
    memory = updated.where(decision != HOLD, held)
    channel, variance = answer(memory, layout)
    return Outcome(memory, decision, torch.stack([channel.re, channel.im], -1), variance)


def corrected(
    found: radio.Synchronised,
    forecast: Forecast,
    y: Planes,
    controller: Controller,
    solver: UETFISTA,
    c: Constants,
    is_map: bool,
) -> Memory:
    """The synchronised memory, once it has taken the pilots y [B,M,F]."""
    pattern, layout = forecast.pattern, forecast.pattern.layout

    # Undo the radio, join the sub-bands, and measure the innovation and the noise
    gain = found.memory.frame[:, 2:].exp()
    z = y * layout.turn(found.memory.frame).conj() * gain**-2
    memory, turn, phase_doubt = joined(found, forecast, z, controller, c)
    known = torch.maximum(memory.known, pattern.near)
    tones = faded(layout.to_tones(Planes.unpacked(memory.mean)) * turn[:, None], known, forecast, c)
    mean, residual = layout.to_delays(tones), Planes.unpacked(memory.residual) * turn
    memory = memory._replace(mean=mean.packed())
    miss = noise.without_spurs(forecast, z * turn - tones[:, 0] * pattern.mask)
    heard = noise.estimated(memory, forecast, miss * gain, controller, c, is_map)
    news = Innovation.of(forecast, miss, residual, heard.now / gain.square())
    # Training spares itself the gradient through the periodogram.
    bank, spectra = doppler.heard(memory.bank, pattern, turn, tones[:, 0], miss, news.expected, cut=controller.training)

    # The controller sets this epoch's values
    plausible = forecast.plausible(c)
    v, notes, hidden = controller.of_bins(
        inputs.of_bins(memory, forecast, news, spectra, plausible),
        torch.cat([found.clues, 2 * log((news.noise / forecast.noise).mean(1, keepdim=True))], 1),
        ((memory.level + news.raw * plausible) / news.noise - 1).relu().log1p().square() + 1e-3,
        memory.hidden,
    )
    born = _births(forecast, news, plausible, v, c)
    forgotten = (1.5 * v.forgetting - 9).sigmoid()
    covariance = forecast.covariance * (1 - forgotten)[:, None, None]
    covariance = covariance + dynamics.diagonal(born + (forgotten * memory.level)[:, None])
    column, level = covariance[:, 0], memory.level + born[:, 0]
    prior = column[:, 0].maximum(born[:, 0])

    # UET-FISTA fits the innovation, and a bin's other states follow by their covariance
    weights = news.noise / (news.noise + pattern.share * level) * (v.weight / 2).exp()
    problem = Correction.of(pattern, miss, prior, news.noise * (v.noise / 3).exp(), weights)
    dual = (problem.solved(solver) * prior.reciprocal())[:, None]

    # A tone that was heard a moment ago shares only the `fresh` part of the sounded tones' error
    fresh = dynamics.aged_column(memory, memory.interval) + dynamics.diagonal(born)[:, 0]
    fresh = torch.where((forecast.age > 1.01 * memory.interval)[:, None], fresh, column)
    fresh = fresh * (_by_state(v.fresh, v.fresh_moving) / 2).exp()
    stale = column * (_by_state(torch.zeros_like(prior), v.moving) / 4).exp() - fresh
    around = inputs.of_tones(memory, forecast, level)
    by_tone = controller.tones(*around.inputs, log(phase_doubt, 1e-3), found.clues)
    of_fresh, of_stale, of_moving, variance_factor, doubt_factor = by_tone.split(1, 1)
    younger = around.older.clamp(1e-3, 1.0) ** c.age_exponent - 1
    fresh_share = 1 + around.away * of_fresh / 4
    stale_share = 1 + _by_state(around.away * (younger + of_stale / 4), around.away * younger + of_moving / 4)
    change = layout.to_tones(dual * fresh) * fresh_share[:, None] + layout.to_tones(dual * stale) * stale_share

    # Store. Under hops the covariance is the mean of the sub-bands that have had their turn since this one.
    own = 1 / (1 / problem.seen + pattern.spacing / (c.resolved * prior))
    learnt = (1 - 1e-5) * (v.learnt / 2 + (own / news.noise).log()).sigmoid()
    covariance = covariance - (column * (learnt / prior)[:, None])[:, None] * column[:, :, None]
    power = pattern.mean((tones[:, 0] + change[:, 0]).power()) + covariance[:, 0, 0].sum(-1, True) / layout.tones
    memory = memory._replace(
        mean=(mean + layout.to_delays(change)).packed(),
        covariance=torch.lerp(memory.covariance + dynamics.diagonal(born), covariance, _turnover(memory, forecast)),
        level=level,
        hidden=hidden,
        notes=notes
        + torch.stack([c.carried, c.faded, c.aliased, *[torch.ones_like(c.faded)] * 2]).log()[:, None, None],
        noise=heard.usual,
        sounding_noise=news.noise,
        known=known,
        age=memory.age * (1 - pattern.near),
        pilots=torch.lerp(memory.pilots, pattern.mask, pattern.near),
        residual=(residual * (1 - pattern.near) + miss - change[:, 0] * pattern.mask).packed(),
        bank=bank,
        tone_doubt=torch.cat([variance_factor / 2, phase_doubt * (doubt_factor / 2).exp()], 1),
        power=torch.lerp(memory.power, power.sum(1, keepdim=True), (1 / (1 + memory.heard)).clamp_min(POWER_RATE)),
        heard=(memory.heard + 1).clamp_max(1e6),
        interval=0 * memory.interval,
    )
    return learned(memory, forecast, news, spectra, v, c)


def _by_state(value: Tensor, moving: Tensor) -> Tensor:
    """[B,R,...]: one number for the channel itself, and one for all of its derivatives."""
    return torch.stack([value, *[moving] * (ORDER - 1)], 1)


def _births(forecast: Forecast, news: Innovation, plausible: Tensor, v: BinValues, c: Constants) -> Tensor:
    """The variance [B,R,M,D] of new paths: what stands out of the forecast's error."""
    threshold = torch.lerp(c.birth_threshold, c.first_threshold, forecast.young**8)
    chance = (v.birth + c.birth_slope * ((news.raw / news.expected + 0.01) / threshold).log()).sigmoid()
    size = (news.raw * (v.born / 3).exp() * chance + c.stray_births * v.stray.exp() * news.noise) * c.birth_gain
    born = size * forecast.pattern.spacing * plausible + 1e-6 * news.noise
    return _by_state(born, born * (v.born_moving / 2).exp())


def _turnover(memory: Memory, forecast: Forecast) -> Tensor:
    """[B,1,1,1,1]: the sounded tones' share of those that have been heard since their last turn."""
    inside = forecast.pattern.layout.inside
    near = forecast.pattern.near * inside
    since = memory.known * inside * ((memory.age < 1.01 * forecast.age) | (forecast.unheard > 0.5))
    return (near.sum(-1, keepdim=True) / near.maximum(since).sum(-1, keepdim=True).clamp_min(1))[:, None, None]
