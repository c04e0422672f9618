"""One epoch of the unrolled twin. docs/equations.md gives it in symbols.

Axes: B links, A antennas, M modes, F padded tones, D delays, R states of a bin. Values per link are [B,1,1].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled import chains, doppler, dynamics, inputs, modes, noise, radio
from unfolded_et.engines.unrolled.aliases import Ownership, ownership
from unfolded_et.engines.unrolled.answer import answer
from unfolded_et.engines.unrolled.candidates import choice
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import BinValues, Controller, log
from unfolded_et.engines.unrolled.correction import Correction
from unfolded_et.engines.unrolled.forecast import Forecast, Innovation
from unfolded_et.engines.unrolled.joints import joined
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.learning import learned
from unfolded_et.engines.unrolled.matching import MOST_GAIN
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.pilots import Pilots, Sounding
from unfolded_et.engines.unrolled.sensing import Sensing
from unfolded_et.engines.unrolled.units import in_working_units, louder
from unfolded_et.engines.unrolled.unobserved import faded
from unfolded_et.sensing.planes import Planes
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.twin.gate import GateSettings
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

POWER_RATE = 0.15
CORRUPT = 8.0  # nepers too loud; a second such packet in a row is a change of units


class Outcome(NamedTuple):
    memory: Memory
    decision: Tensor  # [B]
    channel: Tensor  # [B,A,K,2] in the memory's unit
    variance: Tensor  # [B,A,K]


def advanced(memory: Memory, epochs: Tensor) -> Memory:
    """The channel and the radio, so many `epochs` [B,1,1] on."""
    epochs = epochs.clamp_max(dynamics.LONGEST)
    return dynamics.predicted(radio.later(memory, epochs), epochs)


def later(memory: Memory, epochs: Tensor, c: Constants) -> Memory:
    """The prediction for another packet, by when the chains may have jumped."""
    unforeseen = pad(chains.doubt(memory, c) * (memory.interval == 0), (0, 0, 1, 0))
    return advanced(memory._replace(tone_doubt=memory.tone_doubt + unforeseen), epochs)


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
    pilots, c = Pilots.of(sounding, layout), controller.values(sounding.y)
    arrived, started = pilots.mask.sum((1, 2)) > 0, memory.heard.flatten() > 0
    was_taken = (memory.interval == 0) & (memory.heard >= 1)
    memory = predicted = later(memory, sounding.interval[:, None, None], c)

    decision = torch.where(started, UPDATE, REFRESH)
    if gate is not None:
        with torch.no_grad():
            chosen = choice(memory, pilots, controller, solver, gate, c)
            nepers = louder(memory, pilots)
        arrived = arrived & ~((nepers > CORRUPT) & was_taken.flatten())
        decision = torch.where(started & (nepers.abs() < MOST_GAIN), chosen, REFRESH)
        memory = memory.cleared(started & (decision == REFRESH))

    memory, pilots, loudness = in_working_units(memory, pilots)
    memory = modes.followed(chains.followed(memory, pilots, controller, c), pilots)
    forecast = Forecast.of(memory, Sensing.of(pilots, memory), loudness, c)
    found = radio.synchronised(memory, forecast, controller, c)
    updated = corrected(found, forecast, controller, solver, c, is_map)
    is_sound = arrived & updated.is_finite()
    decision = torch.where(is_sound, decision, HOLD)
    # A sounding that the gate does not believe still says in which sync it came.
    held = predicted if gate is None else found.memory.where(is_sound, predicted)
    memory = updated.where(decision != HOLD, held)
    channel, variance = answer(memory, layout)
    return Outcome(memory, decision, torch.stack([channel.re, channel.im], -1), variance)


def corrected(
    found: radio.Synchronised, forecast: Forecast, controller: Controller, solver: UETFISTA, c: Constants, is_map: bool
) -> Memory:
    """The synchronised memory, once it has taken the pilots that the `forecast` is for."""
    pilots, pattern, layout = forecast.sensing.pilots, forecast.pattern, forecast.pattern.layout

    # Undo the radio, join the sub-bands, and measure the innovation and the noise
    phi, gain = Sensing.of(pilots, found.memory, found.memory.sync), found.memory.sync[:, 2:].exp()
    filling, cover = pilots.density.reciprocal(), phi.cover
    memory, turn, phase_doubt = joined(found, forecast, (phi.heard - phi.gram(forecast.tones)) * filling, controller, c)
    phi, chain_doubt = phi.turned(turn), chains.doubt(memory, c)
    crosstalk, clues = forecast.crosstalk._replace(sensing=phi), torch.cat([found.clues, chain_doubt.tanh()], 1)
    known = torch.maximum(memory.known, pattern.near)
    tones = faded(layout.to_tones(Planes.unpacked(memory.mean)) * turn[:, None], known, forecast, c)
    mean, residual = layout.to_delays(tones), Planes.unpacked(memory.residual) * turn
    memory = memory._replace(mean=mean.packed())
    miss = noise.without_spurs(forecast, phi.heard - phi.gram(tones[:, 0]))
    heard = noise.estimated(memory, forecast, miss * gain, controller, c, is_map)
    news = Innovation.of(forecast, miss, residual, heard.now / gain.square())
    # Training spares itself the gradient through the periodogram.
    filled = tones[:, 0], miss * filling, news.expected * filling
    bank, spectra = doppler.heard(memory.bank, pattern, turn, *filled, cut=controller.training)

    # The controller sets this epoch's values
    owned = ownership(memory, forecast, news, c)
    plausible = torch.lerp(forecast.plausible(c, owned.among_ports), owned.chance, pattern.crowded)
    say = ((memory.level + news.raw * plausible * cover) / news.noise - 1).relu().log1p().square() + 1e-3
    v, notes, hidden = controller.of_bins(
        inputs.of_bins(memory, forecast, news, spectra, plausible, owned),
        torch.cat([clues, 2 * log((news.noise / forecast.noise).mean(1, keepdim=True))], 1),
        say,
        memory.hidden,
    )
    born = _births(forecast, news, plausible, v, c)
    forgotten = cover * (1.5 * v.forgetting - 9).sigmoid()
    covariance = forecast.covariance * (1 - forgotten)[:, None, None]
    covariance = covariance + dynamics.diagonal(born + (forgotten * memory.level)[:, None])
    column, level = covariance[:, 0], memory.level + born[:, 0]
    prior = column[:, 0].maximum(born[:, 0])

    # UET-FISTA fits the innovation, and a bin's other states follow by their covariance
    weights = news.noise / (news.noise + pattern.share * phi.coverage * level) * (v.weight / 2).exp()
    problem = Correction.of(crosstalk, miss, prior, news.noise * (v.noise / 3).exp(), weights)
    dual = (problem.solved(solver) * prior.reciprocal())[:, None]

    # A tone that was heard a moment ago shares only the `fresh` part of the sounded tones' error
    fresh = dynamics.aged_column(memory, memory.interval) + dynamics.diagonal(born)[:, 0]
    fresh = torch.where((forecast.age > 1.01 * memory.interval)[:, None], fresh, column)
    fresh = fresh * (_by_state(v.fresh, v.fresh_moving) / 2).exp()
    stale = column * (_by_state(torch.zeros_like(prior), v.moving) / 4).exp() - fresh
    around = inputs.of_tones(memory, forecast, level)
    by_tone = controller.tones(*around.inputs, log(phase_doubt, 1e-3), clues)
    of_fresh, of_stale, of_moving, variance_factor, doubt_factor = by_tone.split(1, 1)
    younger = around.older.clamp(1e-3, 1.0) ** c.age_exponent - 1
    fresh_share = 1 + around.away * of_fresh / 4
    stale_share = 1 + _by_state(around.away * (younger + of_stale / 4), around.away * younger + of_moving / 4)
    change = layout.to_tones(dual * fresh) * fresh_share[:, None] + layout.to_tones(dual * stale) * stale_share

    # Store. Under hops the covariance is the mean of the sub-bands that have had their turn since this one.
    own = phi.coverage / (1 / problem.blurred + pattern.spacing / (c.resolved * prior))
    unlearnt = prior * (1 - own / (own + news.noise + problem.rivalry * prior))
    unresolved = news.noise + crosstalk.spilled(unlearnt, unlearnt)[0][..., : layout.delays]
    learnt = (1 - 1e-5) * (v.learnt / 2 + (own / unresolved).log()).sigmoid()
    covariance = covariance - (column * (learnt / prior)[:, None])[:, None] * column[:, :, None]
    power = pattern.mean((tones[:, 0] + change[:, 0]).power()) + covariance[:, 0, 0].sum(-1, True) / layout.tones
    rate = (1 / (1 + memory.exposure.mean(1, keepdim=True))).clamp_min(POWER_RATE)
    left = (miss - phi.gram(change[:, 0])) * filling
    phase_doubt = phase_doubt * (doubt_factor / 2).exp() + chain_doubt * (1 - pattern.near) * memory.known
    memory = memory._replace(
        mean=(mean + layout.to_delays(change)).packed(),
        covariance=torch.lerp(memory.covariance + dynamics.diagonal(born), covariance, _turnover(memory, forecast)),
        level=level,
        hidden=hidden,
        notes=notes + _analytic_notes(forecast, news, owned, c),
        noise=heard.usual,
        precision=phi.coverage / unresolved.mean(-1, keepdim=True),
        exposure=(memory.exposure + cover).clamp_max(1e6),
        silence=((memory.silence + memory.interval) * (1 - cover) ** 4).clamp_max(dynamics.LONGEST),
        mode_doubt=_mode_doubt(found, cover, say, v, c),
        known=known,
        age=memory.age * (1 - pattern.near),
        pilots=torch.lerp(memory.pilots, pattern.mask, pattern.near),
        residual=(residual * (1 - pattern.near * cover) + left).packed(),
        bank=bank,
        tone_doubt=torch.cat([variance_factor / 2, phase_doubt], 1),
        power=torch.lerp(memory.power, power.sum(1, keepdim=True), rate),
        heard=(memory.heard + 1).clamp_max(1e6),
        interval=0 * memory.interval,
    )
    return learned(memory, forecast, news, spectra, v, c)


def _by_state(value: Tensor, moving: Tensor) -> Tensor:
    """[B,R,...]: one number for the channel itself, and one for all of its derivatives."""
    return torch.stack([value, *[moving] * (ORDER - 1)], 1)


def _births(forecast: Forecast, news: Innovation, plausible: Tensor, v: BinValues, c: Constants) -> Tensor:
    """The variance [B,R,M,D] of new paths: what stands out of the forecast's error."""
    threshold = torch.lerp(c.birth_threshold, c.first_threshold, forecast.mode_young**8)
    chance = (v.birth + c.birth_slope * ((news.raw / news.expected + 0.01) / threshold).log()).sigmoid()
    size = (news.raw * (v.born / 3).exp() * chance + c.stray_births * v.stray.exp() * news.noise) * c.birth_gain
    odds = plausible * (1.5 * v.plausible).exp()
    born = size * forecast.new_paths * 1.01 * odds / (odds + 1.01 - plausible) + 1e-6 * news.noise
    return _by_state(born, born * (v.born_moving / 2).exp())


def _analytic_notes(forecast: Forecast, news: Innovation, owned: Ownership, c: Constants) -> Tensor:
    """[B,NOTES,M,D]."""
    chance, ones = owned.chance, torch.ones_like(news.raw)
    at_stake = (forecast.signal + forecast.foreign)[..., : ones.shape[-1]] + (news.raw - 3 * news.expected).relu()
    doubt = c.disputed * (1 - chance).square() + c.leak * owned.of_other_ports
    disputed = chance * doubt * at_stake * forecast.new_paths + 1e-6 * news.noise
    return torch.stack([c.carried * ones, c.faded * ones, c.aliased * ones, ones, ones, disputed], 1).log()


def _mode_doubt(found: radio.Synchronised, cover: Tensor, say: Tensor, v: BinValues, c: Constants) -> Tensor:
    """[B,M,1]. Each mode is synchronised with its own past, so the radio's steps lie between it and those left out."""
    steps = -2 * radio.coherence(found.memory, switching=0.0).log()[:, None, None]
    correction = (say * v.turned).sum(-1, keepdim=True) / say.sum(-1, keepdim=True)
    return c.mode_doubt * steps * (1 - cover) ** 4 * correction.exp()


def _turnover(memory: Memory, forecast: Forecast) -> Tensor:
    """[B,1,1,1,1]: the sounded tones' share of those that have been heard since their last turn."""
    inside = forecast.pattern.layout.inside
    near = forecast.pattern.near * inside
    since = memory.known * inside * ((memory.age < 1.01 * forecast.age) | (forecast.unheard > 0.5))
    return (near.sum(-1, keepdim=True) / near.maximum(since).sum(-1, keepdim=True).clamp_min(1))[:, None, None]
