"""The spectral prior's part in an epoch of the twin."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.priors.prior import Predictor, Prior
from unfolded_et.priors.spectral import jumps, start
from unfolded_et.priors.spectral.axes import LINES, OVERSAMPLING, Band
from unfolded_et.priors.spectral.basis import Channels, starting_modes
from unfolded_et.priors.spectral.belief import Link, SpectralBelief
from unfolded_et.priors.spectral.inference import IRREGULAR_ITERATIONS, Fit, Inference, SpectralSettings, link_profile
from unfolded_et.priors.spectral.learner import Circumstances
from unfolded_et.priors.spectral.sparse import DelaySounding, new_paths, static_estimate
from unfolded_et.priors.spectral.spectra import Spectra, slow_shifts, starting_spectra
from unfolded_et.priors.spectral.system import Times, WindowSystem
from unfolded_et.priors.spectral.window import LONGEST, REVISITS, Layout, PilotWindow, layout_of, slots_needed
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.tensors import energy, lifted, may_be_clear, may_be_set, pick, positive, power
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.tracking.align import AlignSettings
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.noise import COLD_START_SNR
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import HOLD, REFRESH, TwinState

HIGHEST_SNR = 5e3  # pilots are taken as no cleaner, since the networks have seen none that were
YOUNG = 3  # epochs before a forecast can be called wrong
SETTLED, CHANNEL_PERIOD = 8, 4  # from that age on, the channels are made anew only this often
IMPUTATIONS = 3
FORESEEN = 3.0  # times the forecast's error and the noise
SURPRISE_RATE = 0.3
ALARM = 0.7  # at this surprise the spectra take a step in every epoch
NEGLECTED_FREEDOM = 0.005  # the share of what the pilots explain that may lie beyond the delays in use
LEAST_EXTENT, EXTENT_MARGIN, EXTENT_STEP = 48, 1.15, 16


class Forecast(NamedTuple):
    """This epoch's pilots in the window, and what the earlier slots say of them. Only `link` holds held-out values."""

    belief: SpectralBelief  # with the new link, scale and jumps
    system: WindowSystem
    pilots: Tensor  # [B, A, M] the newest slot, on the template
    fitting: Tensor  # [B, A, M] which of them the gate's candidates may see
    expected: Tensor  # [B, A, M] their forecast
    variance: Tensor  # [B, A, M] its error variance, by mode and channel
    earlier: Tensor  # [B, W - 1, A, M] the other slots, by mode and channel
    age: Tensor  # [B]
    restart: Tensor  # [B] the earlier slots' phases have turned out to be arbitrary


class SpectralPrior(Prior[Forecast]):
    """A Wiener filter over a window of pilots, whose spectra are learned from those same pilots."""

    belief_type = SpectralBelief

    def __init__(self, settings: SpectralSettings, alignment: AlignSettings) -> None:
        super().__init__()
        self.settings, self._follows = settings, (alignment.common != "identity", alignment.timing)
        self.inference = Inference(settings)
        self.births = UETFISTA(settings.birth_layers, lam=1.8, mu=0.0, trainable=("lam", "step", "momentum"))
        self.factors = Factors(
            dict.fromkeys(("growth", "kept", "breadth"), 4.0), trainable=("growth", "kept", "breadth")
        )
        self.static = UETFISTA(16, lam=1.0, mu=0.0)

    def can_read(self, observation: Observation) -> bool:
        return observation.pilot_index is not None

    def suits(self, state: TwinState, observation: Observation) -> bool:
        return start.is_regular(observation)

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        belief, noise_known = state.belief, observation.noise_var is not None
        if not isinstance(belief, SpectralBelief):
            return replace(state.as_map(), belief=start.first_belief(state, observation))
        return (
            state
            if belief.noise_known == noise_known
            else replace(state, belief=replace(belief, noise_known=noise_known))
        )

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """The level that the window has shown so far."""
        belief = _own(state)
        level = belief.link.window.noise[:, 0] * (belief.scale * _gain(fitting)).square()
        assumed = energy(fitting.y) / fitting.count[:, 0] / (1 + COLD_START_SNR)
        return torch.where(belief.learning, level, assumed), state.noise_weight

    def forecast(self, state: TwinState, pilots: SplitPilots, predictor: Predictor | None) -> Forecast:
        belief = _own(state)
        band, heard_any, antennas = belief.band, pilots.all.heard, belief.estimate.shape[1]
        values, heard = _spread(pilots.all, antennas, band)
        fitting = heard & _spread(pilots.fitting, antennas, band)[1]

        # Units in which these pilots have unit noise
        received = energy(pilots.fitting.y.detach()) / pilots.fitting.count[:, 0]
        noise_scale = (received / HIGHEST_SNR).clamp_min(1).sqrt()
        scale = torch.where(heard_any, noise_scale / positive(_gain(pilots.fitting)), belief.scale)
        ratio = torch.where(state.started, belief.scale / scale, 1)
        rescaled = may_be_set(ratio != 1)
        link, frame = belief.link.rescaled(ratio) if rescaled else belief.link, belief.link.window.frame[:, 0]
        if may_be_clear(state.started):
            reach, first = start.first_frame(heard, band, scale.dtype)
            frame = pick(state.started, frame, first)
            link = link._replace(spectra=link.spectra._replace(reach=pick(state.started, link.spectra.reach, reach)))
        values = values * (band.ramp(frame) / noise_scale[:, None, None])
        noise = torch.where(heard_any, 1, link.window.noise[:, 0])
        slot = PilotWindow._make(part.unsqueeze(1) for part in (values, heard, noise, torch.zeros_like(noise), frame))

        # What the earlier slots predict
        link, layout = self._with_slot(link, slot, belief, state.age)
        silence = torch.where(heard_any, 0, belief.silence + belief.interval)
        system = belief.system
        if (
            system is None
            or rescaled
            or system.layout is not layout
            or not torch.equal(system.window_noise, link.window.noise)
        ):
            system = self.inference.system(link, layout, band, self._now(silence, belief.summary))
        tones = layout.on_template(link.window.values)
        earlier = system.to_channels(tones[:, 1:])
        last, last_error = (
            belief.estimate.detach() * ratio[:, None, None],
            belief.error.detach() * ratio.square()[:, None, None],
        )
        expected, variance = self._predicted(link, system, earlier, last_error)

        # Align
        record, restart, newest = belief.jumps, torch.zeros_like(heard_any), tones[:, 0]
        if self._follows[0]:
            seen, reach = values.detach() * fitting, link.spectra.reach
            record, follow = jumps.watch(record, seen, fitting, last, last_error, reach, band)
            if may_be_set(follow.flatten()):
                follow = follow & follow.new_tensor(self._follows) & state.started.unsqueeze(-1)
                on_band = last.new_zeros(*last.shape[:2], band.delays).scatter(
                    -1, layout.tones[:, 0].expand_as(expected), expected
                )
                step = jumps.jump(seen, on_band[..., : band.tones] + 0.05 * last, follow, reach, band)
                slot = slot._replace(
                    values=slot.values * band.ramp(-step).unsqueeze(1), frame=slot.frame - step.unsqueeze(1)
                )
                older = PilotWindow._make(part[:, 1:] for part in link.window)
                link, newest = link._replace(window=slot.after(older, 0)), layout.on_template(slot.values)[:, 0]
                restart = follow[:, 0] & (belief.jumps.evidence[:, 0] <= 0) & (state.age <= YOUNG) & heard_any
        belief = replace(belief, link=link, scale=scale, silence=silence, jumps=record)
        fitting = layout.on_template(fitting.unsqueeze(1))[:, 0]
        return Forecast(belief, system, newest, fitting, expected, variance, earlier, state.age, restart)

    def _with_slot(self, link: Link, slot: PilotWindow, belief: SpectralBelief, age: Tensor) -> tuple[Link, Layout]:
        """The link with a new slot in its window, and channels that suit its spectra."""
        window = slot.after(link.window, belief.interval)
        layout = layout_of(window)
        slots = max(slots_needed(layout, self.settings.window), belief.lag + 1)
        if slots < window.age.shape[1]:
            window = window.newest(slots)
            layout = layout_of(window)
        spectra = link.spectra
        if may_be_set(young := age < _age_to_narrow(spectra, layout, belief.band)):
            most = start.most_delays(spectra.reach, layout.stride, belief.band)
            spectra = spectra.spanning(torch.where(young, most, spectra.extent))
        return _with_new_channels(link._replace(window=window, spectra=spectra), ~belief.learning), layout

    def _now(self, silence: Tensor, summary: Tensor) -> Times:
        epochs = silence.new_zeros(1)
        if may_be_set(silence.bool()):
            return self.inference.times(epochs, silence, summary)
        return Times(epochs, silence.new_ones(len(silence), 1, LINES))

    @torch.no_grad()
    def _predicted(
        self, link: Link, system: WindowSystem, earlier: Tensor, last_error: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The newest slot on the template, from the others alone, and its error variance by mode and channel."""
        others = pad(earlier, (0, 0, 0, 0, 1, 0))
        precision = positive(system.inverse[:, 0, 0].real.view_as(others[:, 0]))
        variance = (1 / precision - system.block_noise[:, 0]).relu().minimum(system.prior[:, 0])
        if system.layout.regular:
            expected = -system.by_blocks(others, slice(1)) / precision.unsqueeze(1)
            return system.to_template(expected)[:, 0], variance
        newest = torch.arange(others.shape[1], device=others.device).expand(len(others), -1) == 0
        before = link._replace(window=link.window.without(newest))
        past = self.inference.system(before, system.layout, system.band, system.times, system.cells)
        score = past.solve(others, IRREGULAR_ITERATIONS, 0.3).score
        return system.layout.on_template(link.modes.unsqueeze(1) @ past.mean(score))[:, 0], variance

    def residuals(self, forecast: Forecast, /) -> Tensor:
        system, fitting, expected = forecast.system, forecast.fitting, forecast.expected
        seen = forecast.pilots * fitting
        innovation, gain = seen - expected * fitting, (forecast.variance / (forecast.variance + 1)).unsqueeze(1)
        correction = torch.zeros_like(innovation)
        for _ in range(IMPUTATIONS):
            completed = torch.where(fitting, innovation, correction).unsqueeze(1)
            correction = system.to_template(gain * system.to_channels(completed))[:, 0]
        update = refresh = expected + correction
        if may_be_set(wrong := self._contradicted(forecast, seen, innovation)):
            sounding = self._sounding(system, forecast.belief.link.spectra, fitting.to(gain.dtype))
            refresh = pick(wrong, static_estimate(self.static, seen, sounding), update)
        residuals = forecast.pilots.unsqueeze(1) - torch.stack([update, refresh, expected], 1)
        return (residuals * (system.heard[:, 0] & ~fitting).unsqueeze(1)).flatten(2)

    @staticmethod
    def _contradicted(forecast: Forecast, seen: Tensor, innovation: Tensor) -> Tensor:
        """Whether a trusted forecast missed half of the signal, [B]. Only then is a refresh worth the window."""
        count = forecast.fitting.sum((1, 2))
        allowed = lifted(3 * forecast.variance.mean((1, 2)) * forecast.belief.surprise.relu().exp(), 1)
        excess = energy(innovation.flatten(1)) - allowed * (count + 3 * count.sqrt())
        return (excess > 0.5 * (energy(seen.flatten(1)) - count).relu()) & (forecast.age >= YOUNG)

    def predicted_error(self, forecast: Forecast, /) -> Tensor:
        """Raised while the fitting pilots are as foreseen: a hold then wins only by luck, and costs their slot."""
        error, innovation = forecast.variance.mean((1, 2)), (forecast.pilots - forecast.expected) * forecast.fitting
        foreseen = energy(innovation.flatten(1)) < FORESEEN * lifted(error, 1) * forecast.fitting.sum((1, 2))
        return torch.where(foreseen, 3 * error + 2, error).unsqueeze(-1)

    def store(self, state: TwinState, forecast: Forecast, decision: Tensor, lag: int, /) -> TwinState:
        belief, system = forecast.belief, forecast.system
        link, band, layout, scale = belief.link, belief.band, system.layout, belief.scale
        taken = decision != HOLD
        restart = (decision == REFRESH) | (forecast.restart & taken)
        fresh = restart | (taken & ~belief.learning)
        age = (state.age + 1).masked_fill(restart, 0)

        # What is new, or what to forget
        with torch.no_grad():
            innovation = system.to_channels(((forecast.pilots - forecast.expected) * system.heard[:, 0]).unsqueeze(1))[
                :, 0
            ]
            surprise = _surprise(belief.surprise, innovation, forecast.variance, taken).masked_fill(fresh, 0)
            doubted = forecast.variance * belief.surprise.relu().exp()[:, None, None]
            gain = lifted(doubted, 1).rsqrt() * (taken & ~fresh)[:, None, None]
        sounding = self._sounding(system, link.spectra, gain, system.channels)
        paths = new_paths(self.births, innovation * gain, sounding, link.spectra.extent)
        dropped = ~taken & system.live[:, 0]
        silence = torch.where(dropped, _own(state).silence + belief.interval, belief.silence)
        if paths is None and not may_be_set(fresh | dropped):
            pilots = torch.cat([system.to_channels(forecast.pilots.unsqueeze(1)), forecast.earlier], 1)
        else:
            newest = torch.arange(link.window.age.shape[1], device=taken.device) == 0
            link = link._replace(window=link.window.restarted(restart).without(dropped.unsqueeze(-1) & newest))
            if may_be_set(fresh):
                link, ratio = self._warmed_up(link, fresh, belief, state.array)
                scale = scale / ratio
            link, cells = (link, None) if paths is None else self._with_births(link, power(paths), forecast)
            layout = layout_of(link.window)
            system = self.inference.system(link, layout, band, self._now(silence, belief.summary), cells)
            pilots = system.to_channels(layout.on_template(link.window.values))

        # The channel, and one step on the spectra
        s, fixed = self.settings, len(layout.offsets) == 1
        unsettled = (age < link.window.age.shape[1]) | (surprise > ALARM)
        if paths is not None:
            unsettled = unsettled | paths.detach().flatten(1).any(-1)
        due = taken & (unsettled | (belief.epochs % (s.comb_period if fixed else s.hop_period) == 0))
        wanted = due | ~taken if fixed else None
        belief = replace(belief, scale=scale, surprise=surprise, silence=silence, learning=belief.learning | taken)
        if wanted is not None and system is belief.system and not may_be_set(wanted):
            belief = replace(belief, link=link, estimate=link.modes @ system.remainder(pilots))
        else:
            fit = self.inference.fit(
                system, pilots, s.comb_iterations if fixed else s.hop_iterations, belief.epochs, wanted
            )
            belief = self._concluded(replace(belief, link=link), fit, due, age)
        belief = replace(belief, epochs=belief.epochs + 1, lag=lag)
        return replace(state, belief=belief, decision=decision.masked_fill(restart, REFRESH))

    def _concluded(self, belief: SpectralBelief, fit: Fit, due: Tensor, age: Tensor) -> SpectralBelief:
        """The belief with the channel of this `fit`, and a step on the spectra of the links that are `due` [B]."""
        link, summary, system, layout = belief.link, belief.summary, fit.system, fit.system.layout
        estimate = system.mean(fit.solution.score)[:, 0]
        estimate = link.modes @ (estimate + system.remainder(fit.solution.residual) if layout.regular else estimate)
        reusable = layout.regular and len(layout.offsets) == 1 and not may_be_clear(system.live.flatten())
        if may_be_set(due):
            known = _circumstances(system, link.spectra, age, belief.surprise)
            learned, summary, freedom = self.inference.learn(link, fit, known, 0, belief.noise_known)
            narrowing = due & (age >= _age_to_narrow(link.spectra, layout, belief.band))
            extent = _extent_needed(link.spectra, freedom, layout, belief.band, narrowing)
            if may_be_clear(due):
                learned, summary = map_tensors(partial(pick, due), (learned, summary), (link, belief.summary))
            link, reusable = learned._replace(spectra=learned.spectra.spanning(extent)), False
            link = _with_new_channels(link, due & ((age < SETTLED) | (belief.epochs % CHANNEL_PERIOD == 0)))
        # Before a cold start's first pilots nothing is known, not even a scale.
        error = self.inference.calibrated(fit, belief.silence, summary)[:, 0] * _knows(belief)[:, None, None]
        return replace(
            belief, link=link, estimate=estimate, error=error, summary=summary, system=system if reusable else None
        )

    @staticmethod
    def _sounding(
        system: WindowSystem, spectra: Spectra, gain: Tensor, channels: Channels | None = None
    ) -> DelaySounding:
        """The newest slot's view of every delay that it resolves."""
        stride = round(system.band.delays / float(spectra.reach.max())) if system.layout.regular else 1
        delays = system.band.delays // stride
        return DelaySounding(system.band, system.layout.tones[:, 0], stride, gain, delays, channels)

    def _with_births(self, link: Link, found: Tensor, forecast: Forecast) -> tuple[Link, Tensor]:
        """The link with new paths of power `found` [B,A,D] in its spectra, and this epoch's cells.

        The earlier slots lack those paths, so for now they may have any Doppler shift.
        """
        growth, kept, breadth = self.factors.table(found)[:, 0]
        delays = torch.arange(1, found.shape[-1] + 1, device=found.device)
        last = (delays * found.detach().any(1)).amax(-1)
        spectra = link.spectra
        extent = torch.where(last > spectra.extent, _rounded_up(last).clamp_max(found.shape[-1]), spectra.extent)
        spectra = spectra.spanning(extent)
        added = 4 * growth * pad(found, (0, spectra.cell.shape[-1] - found.shape[-1]))
        shares = (slow_shifts(found) / (1 + breadth)).softmax(-1)
        cells = spectra.cells() + shares[:, None, None] * added.unsqueeze(1)
        link = link._replace(spectra=spectra.with_births(0.3 * kept * added))
        return _with_new_channels(link, added.sum((1, 2)) > forecast.variance.mean(-1).sum(-1)), cells

    def _warmed_up(
        self, link: Link, fresh: Tensor, belief: SpectralBelief, array: tuple[int, ...] | None
    ) -> tuple[Link, Tensor]:
        """The link with the spectra of `fresh` links [B] made from the newest slot alone, and its rescaling [B]."""
        band, window = belief.band, link.window.newest(1)
        layout, (links, antennas) = layout_of(window), link.modes.shape[:2]
        modes = starting_modes(array or (antennas,), link.modes).expand(links, -1, -1)
        tones = modes.mH @ layout.on_template(window.values.detach())[:, 0]
        count = window.heard.sum((1, 2, 3)).clamp_min(1).unsqueeze(-1) / antennas
        ratio = torch.ones_like(belief.scale)
        if not belief.noise_known:
            ratio = torch.where(fresh, _noise_floor(tones, count).rsqrt(), 1)
            link = link.rescaled(ratio)
            link = link._replace(window=link.window._replace(noise=link.window.noise / ratio.square().unsqueeze(-1)))
            window, tones = link.window.newest(1), tones * ratio[:, None, None]
        strength = (energy(tones) / count - 1).maximum(0.3 * count.rsqrt())
        reach = link.spectra.reach
        spectra = starting_spectra(strength, reach, start.most_delays(reach, layout.stride, band), band)
        cold, zeros = Link(window, spectra, modes, link.profile), torch.zeros_like(ratio)
        for layer in range(1, 1 + self.settings.warm_up_layers):
            cold = cold._replace(profile=link_profile(cold))
            system = self.inference.system(cold, layout, band, self._now(zeros, belief.summary))
            pilots = system.to_channels(layout.on_template(window.values))
            fit = self.inference.fit(system, pilots, self.settings.comb_iterations + 1, layer)
            known = _circumstances(system, cold.spectra, zeros, zeros)
            cold = self.inference.learn(cold, fit, known, layer, belief.noise_known).link
        width = max(cold.spectra.cell.shape[-1], link.spectra.cell.shape[-1])
        noise = link.window.noise * cold.window.noise / window.noise
        new, old = (
            (each.spectra.spanning(each.spectra.extent, width), each.modes, profile, levels)
            for each, profile, levels in ((cold, link_profile(cold), noise), (link, link.profile, link.window.noise))
        )
        spectra, modes, profile, noise = map_tensors(partial(pick, fresh), new, old)
        return Link(link.window._replace(noise=noise), spectra.spanning(spectra.extent), modes, profile), ratio

    def at(self, belief: SpectralBelief, epochs: Tensor) -> tuple[Tensor, Tensor]:
        """The channel and its variance [B,T,A,L] at `epochs` [T] after the newest, in the link's units and frame."""
        link, layout = belief.link, layout_of(belief.link.window)
        system = self.inference.system(
            link, layout, belief.band, self.inference.times(epochs, belief.silence, belief.summary)
        )
        pilots = system.to_channels(layout.on_template(link.window.values))
        fit = self.inference.fit(system, pilots, self.settings.query_iterations, belief.epochs)
        variance = self.inference.calibrated(fit, belief.silence, belief.summary)
        return link.modes.unsqueeze(1) @ system.mean(fit.solution.score), variance * _knows(belief).view(-1, 1, 1, 1)

    def extrapolate(self, state: TwinState, epochs: float, predictor: Predictor | None) -> SpectralBelief:
        belief = _own(state)
        estimate, error = self.at(belief, belief.scale.new_full((1,), epochs))
        return replace(belief, estimate=estimate[:, 0], error=error[:, 0])

    def smooth(self, state: TwinState) -> Tensor:
        """The same posterior at the earlier slots' times."""
        belief, known = _own(state), state.smoothed
        rows = 0 if known is None else min(belief.lag, known.shape[1], belief.link.window.age.shape[1] - 1)
        if known is None or rows == 0:
            return state.x_hat.unsqueeze(1)
        window = belief.link.window
        slots = torch.arange(rows, 0, -1, device=known.device)
        channels = belief.as_received(self.at(belief, -window.age.amax(0)[slots])[0], window.frame[:, slots])
        # A refresh closed the segment of the slots before it. The loop has counted this epoch.
        inside = (slots <= state.age.unsqueeze(-1)).unsqueeze(-1)
        revised = torch.where(inside, to_bins(channels) * state.unit[:, None, None], known[:, -rows:])
        return torch.cat([revised, state.x_hat.unsqueeze(1)], 1)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int) -> int:
        slots = max(self.settings.window, min(int(REVISITS * bins / rows), LONGEST), lag + 1)
        cells, blocks = 16 * 4 * LINES * OVERSAMPLING * bins, 4 * 8 * slots**2 * rows
        return 0 if dense else cells + blocks + 8 * 8 * slots * bins


def _own(state: TwinState) -> SpectralBelief:
    assert isinstance(state.belief, SpectralBelief)
    return state.belief


def _knows(belief: SpectralBelief) -> Tensor:
    """Whether a link has had any pilots or a map, [B]."""
    return belief.learning | belief.error.flatten(1).any(-1)


def _gain(pilots: Pilots) -> Tensor:
    """What a grid entry in working units is multiplied by on its way to a pilot, [B]."""
    assert isinstance(pilots.phi, SubsampledDFT)
    return pilots.phi.gain.real.amax(-1)


def _spread(pilots: Pilots, antennas: int, band: Band) -> tuple[Tensor, Tensor]:
    """The pilots on the band [B,A,L], and where there are any. Repeats of one entry are averaged."""
    assert isinstance(pilots.phi, SubsampledDFT)
    repeats = start.on_band(pilots.phi.gain.real.sign(), pilots.phi.index, antennas, band)
    return start.on_band(pilots.y, pilots.phi.index, antennas, band) / repeats.clamp_min(1), repeats.bool()


def _with_new_channels(link: Link, due: Tensor) -> Link:
    return link._replace(profile=pick(due, link_profile(link), link.profile)) if may_be_set(due) else link


def _surprise(running: Tensor, innovation: Tensor, variance: Tensor, counted: Tensor) -> Tensor:
    """Only channels whose forecast is as uncertain as the noise can tell whether it was honest."""
    weight = (variance / (variance + 1)).flatten(1)
    excess = (
        (lifted((weight * (power(innovation) / (variance + 1)).flatten(1)).sum(-1), 1) / lifted(weight.sum(-1), 1))
        .log()
        .clamp(-2, 3)
    )
    return torch.where(counted, torch.lerp(running, excess, SURPRISE_RATE), running)


def _circumstances(system: WindowSystem, spectra: Spectra, age: Tensor, surprise: Tensor) -> Circumstances:
    looks = system.count / system.heard.shape[2]
    width = (looks / system.live.sum(-1).clamp_min(1)).clamp_min(1)
    offsets = torch.full_like(looks, len(system.layout.offsets)).minimum(lifted(age.to(looks), 1))
    unfolding = (system.band.delays / system.layout.stride / spectra.reach).clamp_min(1)
    return Circumstances(age.to(looks), looks, width, offsets, unfolding, surprise)


def _age_to_narrow(spectra: Spectra, layout: Layout, band: Band) -> Tensor:
    """From when on [B] empty delays are dropped. A moving comb needs longer to tell a path from its aliases."""
    return torch.where(band.delays / layout.stride > 1.01 * spectra.reach, 12, 4)


def _extent_needed(spectra: Spectra, freedom: Tensor, layout: Layout, band: Band, due: Tensor) -> Tensor:
    """How many delays [B] to go on with. Most links fill a small part of the range, and all work grows with it."""
    before = freedom.cumsum(-1)
    needed = _rounded_up((before < (1 - NEGLECTED_FREEDOM) * before[:, -1:]).sum(-1))
    most = start.most_delays(spectra.reach, layout.stride, band)
    # A profile that nears the end of the range may go on beyond it.
    needed = torch.where(needed > 0.75 * band.delays / layout.stride, most, needed.minimum(most))
    stays = ~due | ((needed < spectra.extent) & (needed + 2 * EXTENT_STEP > spectra.extent))
    return torch.where(stays, spectra.extent, needed)


def _rounded_up(delays: Tensor) -> Tensor:
    return (((EXTENT_MARGIN * delays + 8) / EXTENT_STEP).ceil().long() * EXTENT_STEP).clamp_min(LEAST_EXTENT)


def _noise_floor(tones: Tensor, count: Tensor) -> Tensor:
    """The noise power [B] in a first sounding [B,A,M]: most of its delays are empty."""
    taper = torch.hann_window(tones.shape[-1] + 2, False, dtype=count.dtype, device=count.device)[1:-1]
    spectrum = power(torch.fft.ifft(tones * taper, norm="forward")).flatten(1) / (taper.square().mean() * count)
    floor = spectrum.quantile(0.3, -1) / 0.357  # that quantile of a unit exponential
    enough = count[:, 0] * tones.shape[1] >= 16
    return torch.where(enough, floor.maximum(spectrum.mean(-1) / HIGHEST_SNR), 1)
