"""The spectral prior's part in an epoch of the twin."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.priors.prior import Predictor, Prior
from unfolded_et.priors.spectral import extent, intake, jumps, onset, start, warm_up
from unfolded_et.priors.spectral.axes import LINES, OVERSAMPLING, Band
from unfolded_et.priors.spectral.belief import Link, SpectralBelief
from unfolded_et.priors.spectral.choice import chosen_rows
from unfolded_et.priors.spectral.forecast import YOUNG, Forecast, Outlook, outlook
from unfolded_et.priors.spectral.inference import Fit, Inference, SpectralSettings, power_excess
from unfolded_et.priors.spectral.sparse import new_paths, newest_sounding
from unfolded_et.priors.spectral.spectra import slow_shifts
from unfolded_et.priors.spectral.system import Times, WindowSystem
from unfolded_et.priors.spectral.window import (
    LONGEST,
    REVISITS,
    Layout,
    PilotWindow,
    layout_of,
    slots_needed,
    usual_gaps,
)
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import energy, lifted, may_be_clear, may_be_set, pick, power
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.tracking.align import AlignSettings
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.noise import COLD_START_SNR
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import HOLD, REFRESH, TwinState

ALARM = 0.7  # at this surprise the spectra take a step in every epoch
NEW_CHANNELS, CHANNEL_PERIOD = 8, 12  # the channels are made anew in every epoch up to that age, and then this often
EASY_SNR = 60.0
BIRTH_FACTORS = "growth", "kept", "breadth"


class SpectralPrior(Prior[Forecast]):
    """A Wiener filter over a window of pilots, whose spectra are learned from those same pilots."""

    belief_type = SpectralBelief

    def __init__(self, settings: SpectralSettings, alignment: AlignSettings) -> None:
        super().__init__()
        self.settings, self._follows = settings, (alignment.common != "identity", alignment.timing)
        self.inference = Inference(settings)
        self.births = UETFISTA(settings.birth_layers, lam=1.8, mu=0.0, trainable=("lam", "step", "momentum"))
        self.factors = Factors(dict.fromkeys(BIRTH_FACTORS, 4.0), trainable=BIRTH_FACTORS)
        self.static = UETFISTA(16, lam=1.0, mu=0.0)

    def can_read(self, observation: Observation) -> bool:
        return observation.phi is None

    def suits(self, state: TwinState, observation: Observation) -> bool:
        return self.can_read(observation) if self.settings.scattered else start.is_regular(observation)

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        belief, noise_known = state.belief, observation.noise_var is not None
        if not isinstance(belief, SpectralBelief):
            return replace(state.as_map(), belief=start.first_belief(state, observation))
        if belief.noise_known == noise_known:
            return state
        return replace(state, belief=replace(belief, noise_known=noise_known))

    def split(self, y: Tensor, phi: PilotOperator, mask: Tensor | None, share: float) -> SplitPilots:
        """An even stride would hold out the same antennas on every tone, and leave them a coarser comb."""
        rows = y.shape[-1]
        held = int(rows * share + 0.5)
        if held > 1 and rows % (2 * held) == 0:
            share = int(rows / (rows / held + 0.25)) / rows
        return super().split(y, phi, mask, share)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """The level that the window has shown so far."""
        belief = _own(state)
        level = belief.link.window.noise[:, 0] * (belief.scale * intake.gain(fitting)).square()
        assumed = energy(fitting.y) / fitting.count[:, 0] / (1 + COLD_START_SNR)
        return torch.where(belief.learning, level, assumed), state.noise_weight

    def through(self, pilots: Pilots, gain: Tensor, row_gain: Tensor) -> tuple[Tensor, Pilots]:
        """A slot has one noise level, so the gains are divided out and the chains' levels averaged."""
        size = power(gain).reciprocal().mean(-1).rsqrt()
        return size, replace(pilots, y=pilots.y * (size.unsqueeze(-1) / row_gain))

    # Predict

    def forecast(self, state: TwinState, pilots: SplitPilots, predictor: Predictor | None) -> Forecast:
        belief = _own(state)
        new = intake.taken_in(belief, pilots, state.started)
        link, layout = self._with_slot(new, belief, state.age)
        silence = torch.where(pilots.all.heard, 0, belief.silence + belief.interval)
        system = belief.system
        if system is None or not system.serves(link.window, layout) or link.spectra is not belief.link.spectra:
            system = self.inference.system(link, layout, belief.band, self._times(belief, link, silence))
        expected = outlook(link, system)

        slot, record, restart = new.slot, belief.jumps, torch.zeros_like(state.started)
        if self._follows[0]:
            slot, record, followed = self._aligned(new, belief, expected, layout, state)
            if record is not belief.jumps:
                restart = jumps.changed_its_mind(belief.jumps, record, followed) & (state.age <= YOUNG)
        if slot is not new.slot:
            link = link._replace(window=slot.after(PilotWindow._make(part[:, 1:] for part in link.window), 0))
        belief = replace(belief, link=link, scale=new.scale, silence=silence, jumps=record)
        fitting = pad(new.fitting, (0, 0, 0, link.window.heard.shape[2] - new.fitting.shape[1])).unsqueeze(1)
        newest, fitting = (layout.on_template(part)[:, 0] for part in (link.window.values[:, :1], fitting))
        return Forecast(belief, system, expected, newest, fitting, state.age, restart)

    def _times(self, belief: SpectralBelief, link: Link, silence: Tensor) -> Times:
        """This epoch; through beams also the next, so that choosing them needs no system of its own."""
        if link.window.has_beams:
            return self.inference.times(silence.new_tensor([0, 1]), silence, belief.summary)
        return self.inference.now(silence, belief.summary)

    def _with_slot(self, new: intake.Intake, belief: SpectralBelief, age: Tensor) -> tuple[Link, Layout]:
        window = new.slot.after(new.link.window, belief.interval)
        layout = layout_of(window)
        slots = max(slots_needed(window, layout, self.settings.window), belief.lag + 1)
        if slots < window.age.shape[1]:
            alike = layout.all_rows or window.has_beams
            window = window.newest(slots).trimmed(new.fitting.shape[1]) if alike else window.with_last_word(slots)
            layout = layout_of(window)
        spectra = extent.widened_while_young(new.link.spectra, age, layout.stride, belief.band)
        return new.link._replace(window=window, spectra=spectra).with_new_channels(~belief.learning), layout

    def _aligned(
        self, new: intake.Intake, belief: SpectralBelief, expected: Outlook, layout: Layout, state: TwinState
    ) -> tuple[PilotWindow, jumps.JumpRecord, Tensor]:
        """The slot with any jump of its fitting pilots undone, the next record, and whose phase was followed [B]."""
        slot, band, reach = new.slot, belief.band, new.link.spectra.reach
        seen, rows = slot.values[:, 0].detach() * new.fitting, expected.rows[:, : new.fitting.shape[1]]
        predicted = _on_tones(rows, layout, band)
        calm = jumps.is_calm(belief.jumps, seen, new.fitting, predicted, expected.error)
        if not may_be_clear(calm):
            return slot, belief.jumps, ~calm
        last = belief.estimate.detach() * new.ratio[:, None, None]
        if slot.has_beams:
            last, error = slot.beams[:, 0].detach() @ last, expected.error
        else:
            error = (belief.error.detach() * new.fitting).sum((1, 2)) / new.fitting.sum((1, 2)).clamp_min(1)
            error = error * new.ratio.square()
        heard, before = slot.heard[:, 0], belief.link.window.heard[:, 0]
        staggered = (heard != heard[:, :1]).flatten(1).any(-1) & (heard[:, 0] != before[:, 0]).any(-1)
        staggered = staggered & heard.any(-1).all(-1)
        # Sparser pilots than the link's first tell fewer delays apart.
        search = reach.minimum(band.delays / usual_gaps(heard))
        record, follow = jumps.watch(belief.jumps, seen, new.fitting, last, error, predicted, staggered, search, band)
        record, follow = map_tensors(partial(pick, calm), belief.jumps, record), follow & ~calm.unsqueeze(-1)
        # A receiver that does not keep its phase, or its chains', slips in timing too, if only by a little.
        slipping = record.evidence[:, 0] > 0
        slipping = slipping if state.receiver is None else slipping | state.receiver.chains.jumpy[:, 0]
        turned, follow = follow[:, 0] & state.started, follow | (slipping & record.measured).unsqueeze(-1)
        if not may_be_set(follow.flatten()):
            return slot, record, turned
        follow = follow & follow.new_tensor(self._follows) & state.started.unsqueeze(-1)
        # The last estimate stands in for a forecast that has faded.
        step = jumps.jump(seen, predicted + 0.05 * last, follow, slot.frame[:, 0], reach, search, band).unsqueeze(1)
        return slot._replace(values=slot.values * band.ramp(-step), frame=slot.frame - step), record, turned

    # The gate

    def residuals(self, forecast: Forecast, /) -> Tensor:
        return forecast.residuals(self.static)

    def predicted_error(self, forecast: Forecast, /) -> Tensor:
        return forecast.predicted_error()

    def misfit(self, forecast: Forecast, /) -> Tensor:
        return forecast.misfit()

    def expected_pilots(self, state: TwinState, forecast: Forecast, pilots: Pilots, /) -> Tensor:
        belief = forecast.belief
        rows = _on_tones(forecast.outlook.rows, forecast.system.layout, belief.band).unsqueeze(1)
        return intake.read_by(pilots, belief.as_received(rows, _own(state).link.window.frame[:, :1]).squeeze(1))

    # Store

    def store(self, state: TwinState, forecast: Forecast, decision: Tensor, lag: int, /) -> TwinState:
        belief, system, taken = forecast.belief, forecast.system, decision != HOLD
        restart = (decision == REFRESH) | (forecast.restart & taken)
        fresh = restart | (taken & ~belief.learning)
        age, window = (state.age + 1).masked_fill(restart, 0), belief.link.window
        delay = self._early_by(belief, restart, age)
        if delay is not None:
            delay = delay * taken
            fresh = fresh | delay.bool()
        continued = taken & ~fresh

        # What is new, and what to forget
        innovation = forecast.innovation()
        surprise = torch.where(continued, forecast.surprise(innovation), belief.surprise * ~fresh)
        doubted = forecast.outlook.variance * belief.surprise.relu().exp()[:, None, None]
        gain = lifted(doubted, 1).rsqrt() * continued[:, None, None] * (system.filled[:, 0] > 0)
        first_heard = None
        if belief.link.window.has_beams and system.regular:
            first_heard = warm_up.first_heard(system, age) & continued.unsqueeze(-1)
            gain, first_heard = gain * ~first_heard.unsqueeze(-1), first_heard if first_heard.any() else None
        sounding = newest_sounding(system, belief.link.spectra.reach, gain, system.channels)
        paths = new_paths(self.births, innovation * gain, sounding, belief.link.spectra.extent)
        dropped = ~taken & system.live[:, 0]
        silence = torch.where(dropped, _own(state).silence + belief.interval, belief.silence)
        belief = replace(belief, surprise=surprise, silence=silence, lag=lag)
        if paths is None and first_heard is None and not may_be_set(fresh | dropped):
            pilots = forecast.all_pilots()
        else:
            window = window if delay is None else window.delayed(delay, belief.band)
            newest = torch.arange(window.age.shape[1], device=taken.device) == 0
            link, cells = (
                belief.link._replace(window=window.restarted(restart).without(dropped[:, None] & newest)),
                None,
            )
            if may_be_set(astray := restart & (belief.jumps.evidence[:, 1] > 0) & self._follows[1]):
                link = link._replace(window=jumps.recentred(link.window, astray, link.spectra.reach, belief.band))
            if first_heard is not None:
                link = warm_up.with_first_heard(link, system, first_heard)
            if may_be_set(fresh):
                link, ratio = warm_up.warmed_up(self.inference, belief, link, fresh, state.array)
                belief = replace(belief, scale=belief.scale / ratio)
            if paths is not None:
                link, cells = self._with_births(link, power(paths), forecast.outlook)
            now = self._times(belief, link, silence)
            system = self.inference.system(link, layout_of(link.window), belief.band, now, cells)
            belief, pilots = replace(belief, link=link), system.pilots(link.window)

        unsettled = (age < system.shape[1]) | (surprise > ALARM)
        unsettled = unsettled if paths is None else unsettled | paths.detach().flatten(1).any(-1)
        belief = self._solved(replace(belief, learning=belief.learning | taken), system, pilots, taken, unsettled, age)
        belief = replace(belief, epochs=belief.epochs + 1)
        return replace(state, belief=belief, decision=decision.masked_fill(restart, REFRESH))

    def _early_by(self, belief: SpectralBelief, restart: Tensor, age: Tensor) -> Tensor | None:
        """`onset.needed_delay`, for the slots that are kept."""
        window, suspect = belief.link.window, (belief.surprise > ALARM) | (belief.epochs % CHANNEL_PERIOD == 0)
        window = window.restarted(restart) if may_be_set(restart) else window
        return onset.needed_delay(window, belief.link.spectra.reach, age, suspect, belief.band)

    def _with_births(self, link: Link, found: Tensor, expected: Outlook) -> tuple[Link, Tensor]:
        """The link with new paths of power `found` [B,A,D] in its spectra, and this epoch's cells.

        The earlier slots lack those paths, so for now they may have any Doppler shift.
        """
        growth, kept, breadth = self.factors.table(found)[:, 0]
        spectra = extent.including(link.spectra, found)
        added = 4 * growth * pad(found, (0, spectra.cell.shape[-1] - found.shape[-1]))
        shares = (slow_shifts(found) / (1 + breadth)).softmax(-1)
        cells = spectra.cells() + shares[:, None, None] * added.unsqueeze(1)
        link = link._replace(spectra=spectra.with_births(0.3 * kept * added))
        return link.with_new_channels(added.sum((1, 2)) > expected.variance.mean(-1).sum(-1)), cells

    def _solved(
        self,
        belief: SpectralBelief,
        system: WindowSystem,
        pilots: Tensor,
        taken: Tensor,
        unsettled: Tensor,
        age: Tensor,
    ) -> SpectralBelief:
        """The belief with its new channel. Between the spectra's steps, a fixed pattern needs only the blocks."""
        s, fixed = self.settings, len(system.layout.offsets) == 1
        period = s.beam_period if belief.link.window.has_beams else s.comb_period if fixed else s.hop_period
        due = taken & (unsettled | (belief.epochs % period == 0))
        wanted = due | ~taken if fixed and system.regular else None
        if wanted is not None and not may_be_set(wanted):
            estimate = belief.link.modes @ system.remainder(pilots)
            if system is belief.system:
                return replace(belief, estimate=estimate)
            return self._concluded(belief, system, estimate, *system.variance)
        # The cleaner the pilots, the smaller the residual that still matters.
        harder = (system.mode_power.mean(-1) / EASY_SNR).sqrt().clamp(1, 4)
        iterations = s.comb_iterations if fixed else (s.hop_iterations * harder).round()
        fit = self.inference.fit(system, pilots, iterations, belief.epochs, wanted)
        estimate = belief.link.modes @ (system.mean(fit.solution.score)[:, 0] + system.remainder(fit.solution.residual))
        belief = self._learned(belief, fit, due, age) if may_be_set(due) else belief
        return replace(self._concluded(belief, system, estimate, fit.variance, fit.unresolved), system=None)

    def _learned(self, belief: SpectralBelief, fit: Fit, due: Tensor, age: Tensor) -> SpectralBelief:
        """After a step on the spectra of the links that are `due` [B]."""
        link, summary, freedom = self.inference.learn(belief.link, fit, age, belief.surprise, 0, belief.noise_known)
        if may_be_clear(due):
            link, summary = map_tensors(partial(pick, due), (link, summary), (belief.link, belief.summary))
        spectra = extent.fitted_to(link.spectra, freedom, age, due, fit.system.layout.stride, belief.band)
        belief = replace(belief, excess=torch.where(due, power_excess(fit.system, belief), belief.excess))
        stale = due & ((age < NEW_CHANNELS) | (belief.epochs % CHANNEL_PERIOD == 0))
        return replace(belief, link=link._replace(spectra=spectra).with_new_channels(stale), summary=summary)

    def _concluded(
        self, belief: SpectralBelief, system: WindowSystem, estimate: Tensor, variance: Tensor, unresolved: Tensor
    ) -> SpectralBelief:
        error = self.inference.calibrated(system, variance, unresolved, belief)[:, 0]
        repeats = belief.link.window.has_beams or not may_be_clear(system.live.flatten())
        return replace(belief, estimate=estimate, error=error * belief.knows, system=system if repeats else None)

    # Queries

    def at(self, belief: SpectralBelief, epochs: Tensor) -> tuple[Tensor, Tensor]:
        """The channel and its variance [B,T,A,L] at `epochs` [T] after the newest, in the link's units and frame."""
        system = self._system_at(belief, epochs)
        fit = self.inference.fit(
            system, system.pilots(belief.link.window), self.settings.query_iterations, belief.epochs
        )
        variance = self.inference.calibrated(system, fit.variance, fit.unresolved, belief)
        return belief.link.modes.unsqueeze(1) @ system.mean(fit.solution.score), variance * belief.knows.unsqueeze(1)

    def _system_at(self, belief: SpectralBelief, epochs: Tensor) -> WindowSystem:
        times = self.inference.times(epochs, belief.silence, belief.summary)
        return self.inference.system(belief.link, layout_of(belief.link.window), belief.band, times)

    def extrapolate(self, state: TwinState, epochs: float, predictor: Predictor | None) -> SpectralBelief:
        belief = _own(state)
        estimate, error = self.at(belief, belief.scale.new_full((1,), epochs))
        return replace(belief, estimate=estimate[:, 0], error=error[:, 0])

    def smooth(self, state: TwinState) -> Tensor:
        """The same posterior at the earlier slots' times."""
        belief, known, newest = _own(state), state.smoothed, state.x_hat.unsqueeze(1)
        window = belief.link.window
        if known is None:
            return newest
        slots = torch.arange(min(belief.lag, known.shape[1], window.age.shape[1] - 1), 0, -1, device=known.device)
        channels = belief.as_received(self.at(belief, -window.age.amax(0)[slots])[0], window.frame[:, slots])
        # A refresh closed the segment of the slots before it.
        inside = (slots <= state.age.unsqueeze(-1)).unsqueeze(-1)
        revised = torch.where(inside, to_bins(channels) * state.unit[:, None, None], known[:, -len(slots) :])
        return torch.cat([revised, newest], 1)

    @torch.no_grad()
    def next_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        """[B,count,A]. Without a codebook they are among the link's own modes."""
        belief = _own(state)
        book = belief.link.modes.mH.resolve_conj() if codebook is None else codebook.unsqueeze(0)
        system = belief.system
        if system is None or not belief.link.window.has_beams:
            system = self._system_at(belief, belief.scale.new_tensor([0, 1]))
        rows = chosen_rows(system, book.to(belief.estimate), count, state.age, belief.surprise > ALARM, belief.epochs)
        return book.take_along_dim(rows.unsqueeze(-1), 1)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int) -> int:
        slots = max(self.settings.window, min(int(REVISITS * bins / rows), LONGEST), lag + 1)
        cells, blocks = 16 * 4 * LINES * OVERSAMPLING * bins, 4 * 8 * slots**2 * rows
        return 0 if dense else cells + blocks + 8 * 8 * slots * bins


def _on_tones(rows: Tensor, layout: Layout, band: Band) -> Tensor:
    """The newest slot's `rows` [B,R,M], from the template to the band [B,R,L]."""
    spread = rows.new_zeros(*rows.shape[:2], band.delays).scatter_(-1, layout.tones[:, 0].expand_as(rows), rows)
    return spread[..., : band.tones]


def _own(state: TwinState) -> SpectralBelief:
    assert isinstance(state.belief, SpectralBelief)
    return state.belief
