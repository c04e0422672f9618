"""An epoch of the spectral prior, and its queries."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral import between, extent, intake, start, warm_up
from unfolded_et.engines.spectral.axes import LINES
from unfolded_et.engines.spectral.belief import Link, SpectralBelief
from unfolded_et.engines.spectral.choice import chosen_rows
from unfolded_et.engines.spectral.forecast import ALARM, Candidates, Forecast
from unfolded_et.engines.spectral.inference import Fit, Inference, SpectralSettings
from unfolded_et.engines.spectral.pattern import LONGEST, REVISITS, Layout, alike, is_regular, shortened
from unfolded_et.engines.spectral.sparse import new_paths
from unfolded_et.engines.spectral.spectra import slow_shifts
from unfolded_et.engines.spectral.update import Update
from unfolded_et.engines.spectral.view import barred, view_of
from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.front_end import front_end
from unfolded_et.radio.matching import Expectation
from unfolded_et.radio.noise_level import COLD_START_SNR
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.band import OVERSAMPLING, Band
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.pilots import Pilots, SplitPilots, split_pilots
from unfolded_et.sensing.tensors import energy, may_be_set, power
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.twin.gate import GateSettings, decide, margin_noise
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.join import apart
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE, TwinState

BIRTH_FACTORS = "growth", "kept", "breadth"
RECURRING = 0.15  # a spur's running share of jammed soundings, which one does not reach and two close ones do


class SpectralEngine(RadioEngine[RadioState]):
    """A Wiener filter over a window of pilots, whose spectra are learned from those same pilots."""

    gate: GateSettings  # the twin sets it

    def __init__(self, settings: SpectralSettings) -> None:
        super().__init__()
        self.settings = settings
        self.inference = Inference(settings)
        self.births = UETFISTA(settings.birth_layers, lam=1.8, mu=0.0, trainable=("lam", "step", "momentum"))
        self.factors = Factors(dict.fromkeys(BIRTH_FACTORS, 4.0), trainable=BIRTH_FACTORS)
        self.static = UETFISTA(16, lam=1.0, mu=0.0)

    def suits(self, observation: Observation) -> bool:
        """Whether to take a new link, from the layout of its first pilots. Their values do not matter."""
        if self.settings.scattered or observation.phi is not None:
            return observation.phi is None
        assert observation.grid is not None
        is_wide = observation.grid[1] >= (self.settings.wide_band or math.inf)
        return not observation.y.is_meta and (
            is_wide or observation.beams is not None or is_regular(start.sounded(observation)[0])
        )

    def adopt(self, state: TwinState, observation: Observation) -> RadioState:
        belief, noise_known = state.belief, observation.noise_var is not None
        if not isinstance(belief, SpectralBelief):
            return replace(RadioState.of(state.as_map()), belief=start.first_belief(state, observation))
        belief = belief if belief.noise_known == noise_known else replace(belief, noise_known=noise_known)
        return replace(RadioState.of(state), belief=belief)

    def split(self, y: Tensor, phi: PilotOperator, mask: Tensor | None) -> SplitPilots:
        """A stride with a factor of the number of antennas would leave some of them a coarser comb."""
        strides = itertools.count(round(1 / self.held_out_share))
        return split_pilots(y, phi, mask, 1 / next(n for n in strides if math.gcd(n, intake.rows_of(phi)) == 1))

    def for_noise(self, state: RadioState, fitting: Pilots) -> Pilots:
        return fitting

    def estimate_noise(self, state: RadioState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """The level that the window has shown so far."""
        belief = _own(state)
        level = belief.link.window.noise[:, 0] * belief.link.window.usual_level.mean(-1).exp()
        level = level * (belief.scale * intake.received_gain(state, fitting)).square()
        assumed = energy(fitting.y) / fitting.count[:, 0] / (1 + COLD_START_SNR)
        return torch.where(belief.learning, level, assumed), state.noise_epochs

    def groups(self, state: TwinState, pilots: Pilots | None = None) -> list[list[int]]:
        """The links that can be worked on together, now or with these `pilots`."""
        belief = _own(state)
        if pilots is None or len(state.unit) == 1:
            return alike(belief.link.window)
        return alike(belief.link.window, intake.heard_by(pilots.phi, belief.band), state.gap)

    def take(self, state: RadioState, pilots: SplitPilots, lag: int) -> RadioState:
        return apart(self.groups(state, pilots.all), partial(self._take, lag), state, pilots)

    def _take(self, lag: int, state: RadioState, pilots: SplitPilots) -> RadioState:
        forecast = self.forecast(state, pilots)
        radio = front_end(state, pilots, self.follows, partial(self.expectation, forecast))
        first = radio.from_fitting()

        snapshot, decision = forecast.against(first.pilots.all), torch.full_like(state.decision, UPDATE)
        unopposed = radio.locked & (self.gate.incumbent == "update")
        if self.gated and may_be_set(state.started & ~unopposed):
            candidates = Candidates.of(snapshot, first.pilots, self.follows.gains, state.age)
            decision = self._choose(candidates, 1 + radio.unseen_noise(first)).masked_fill(unopposed, UPDATE)

        final = radio.from_all(first, revised=True)
        decision = decision.masked_fill(~state.started, REFRESH).masked_fill(~final.pilots.all.heard, HOLD)
        if (taken := pilots.after_gate(final.pilots)) is not first.pilots:
            snapshot = forecast.against(taken.all)
        state = radio.recorded(final, max(lag + 1, forecast.system.shape[1]))
        epoch = Update(self.inference, self.settings, self.follows, state, snapshot, decision, radio.locked)
        return self.store(epoch, lag)

    # Predict

    def forecast(self, state: RadioState, pilots: SplitPilots) -> Forecast:
        belief = _own(state).unpadded()
        new = intake.taken_in(belief, state, pilots)
        link, layout = self._with_snapshot(new, belief, state)
        silence, system = torch.where(pilots.all.heard, 0, belief.silence + state.gap), belief.system
        if link.spectra is not belief.link.spectra or (system and not system.serves(link.window, layout)):
            system = None
        belief = replace(belief, link=link, scale=new.scale, silence=silence, system=system)
        return Forecast.of(belief, system or self.inference.system(belief), new.noise)

    def _with_snapshot(self, new: intake.Intake, belief: SpectralBelief, state: RadioState) -> tuple[Link, Layout]:
        window = new.link.window
        if state.receiver is not None and may_be_set(spurs := state.receiver.loud[:, 1:] > RECURRING):
            # A spur was there before it was noticed, and the earlier snapshots would keep it in the forecast.
            on_band = spurs.new_zeros(len(spurs), belief.band.tones).index_copy(-1, belief.band.places, spurs)
            window = window.without_tones(on_band)
        window, least = new.snapshot.after(window, state.gap), max(self.settings.window, belief.lag + 1)
        window, layout = shortened(window, belief.epochs, least, new.snapshot.heard.shape[2])
        spectra = extent.widened_while_young(new.link.spectra, state.age, layout.stride, belief.band)
        return new.link._replace(window=window, spectra=spectra).with_new_basis(~belief.learning), layout

    @torch.no_grad()
    def expectation(self, forecast: Forecast, pilots: SplitPilots) -> Expectation:
        belief, window, band = forecast.belief, forecast.belief.link.window, forecast.belief.band
        system = forecast.system
        rows = _on_tones(forecast.rows, system.layout, band) * band.ramp(window.sync[:, 0]).conj()
        expected = intake.read_by(pilots.all, rows, band) * belief.scale.unsqueeze(-1)
        error = forecast.error * (belief.scale * intake.gain(pilots.fitting)).square()
        noise = window.level[:, 0].exp().mean(-1)
        # Empty delays tell a burst from a louder channel, so no sounding is too loud to be heard.
        ceiling = torch.full_like(error, torch.inf)
        hidden, due = partial(barred, view=view_of(system)), self.settings.due(belief.epochs, system).look
        return Expectation(expected, error, lambda: forecast.spread, noise * forecast.noise, ceiling, hidden, due=due)

    # The gate

    @torch.no_grad()
    def _choose(self, candidates: Candidates, noise: Tensor | float) -> Tensor:
        residuals = candidates.residuals(self.static)
        decision = decide(self.gate, residuals, margin_noise(self.gate, noise, candidates.predicted_error))
        # Spectra that have seen no pilots give a poor update. If they could hold, they might never see any.
        return decision.masked_fill((decision == HOLD) & ~candidates.snapshot.forecast.belief.learning, UPDATE)

    # Store

    def store(self, epoch: Update, lag: int) -> RadioState:
        belief = epoch.with_noise_levels()  # N
        belief, fresh = epoch.as_decided(belief)  # z, and a first S
        belief, fresh, onsets = epoch.placed(belief, fresh)
        belief, receiver, relearned = epoch.reviewed(belief, fresh, onsets)
        belief, cells, born = self._with_new_paths(belief, epoch, fresh | relearned)  # S ← S + |FISTA(z − ẑ)|²
        system, z = epoch.system(belief, fresh | relearned | born, cells)  # K = Φ S Φᴴ + N
        due = epoch.is_due(belief, system, born)
        belief, receiver, fit = epoch.solved(belief, receiver, system, z, due)  # θ = argmin zᴴK⁻¹z; ĥ = S Φᴴ K⁻¹ z
        belief = epoch.learned(belief, fit, due, onsets)  # S ← S · |ΦᴴK⁻¹z|² / diag ΦᴴK⁻¹Φ, as far as learned
        belief = epoch.with_variance(epoch.with_doubts(belief, system, receiver, onsets), system, receiver, fit)

        belief = replace(belief, epochs=belief.epochs + 1, lag=lag)
        return replace(epoch.state, belief=belief, decision=epoch.decision, receiver=receiver)

    def _with_new_paths(
        self, belief: SpectralBelief, epoch: Update, fresh: Tensor
    ) -> tuple[SpectralBelief, Tensor | None, Tensor]:
        """With what FISTA finds in the innovation. Also this epoch's cells, and which links [B] have new power."""
        link, snapshot, continued = belief.link, epoch.snapshot, epoch.taken & ~fresh
        system, variance = snapshot.forecast.system, snapshot.forecast.variance
        noise, searched = link.window.noise_by_mode[:, 0, :, None], continued[:, None, None] & (system.filled[:, 0] > 0)
        cells, born = None, torch.zeros_like(continued)
        if link.window.has_beams and system.regular:
            first_heard = warm_up.first_heard(system, epoch.age) & continued.unsqueeze(-1)
            if may_be_set(born := first_heard.any(-1)):
                link, searched = warm_up.with_first_heard(link, system, first_heard), searched & ~first_heard[..., None]
        gain = (variance * belief.surprise.relu().exp()[:, None, None] + noise).rsqrt() * searched
        if (paths := new_paths(self.births, system, link.spectra, snapshot.components, gain)) is not None:
            link, cells = self._with_births(link, power(paths), variance)
            born = born | paths.detach().flatten(1).any(-1)
        surprise = torch.where(continued, snapshot.surprise(noise), belief.surprise * ~fresh)
        return replace(belief, link=link, surprise=surprise), cells, born

    def _with_births(self, link: Link, found: Tensor, variance: Tensor) -> tuple[Link, Tensor]:
        """The link with new paths of power `found` [B,A,D] in its spectra, and this epoch's cells.

        The earlier snapshots lack those paths, so for now they may have any Doppler shift.
        """
        growth, kept, breadth = self.factors.table(found)[:, 0]
        spectra = extent.including(link.spectra, found)
        added = 4 * growth * pad(found, (0, spectra.cell.shape[-1] - found.shape[-1]))
        shares = (slow_shifts(found) / (1 + breadth)).softmax(-1)
        cells = spectra.cells() + shares[:, None, None] * added.unsqueeze(1)
        link = link._replace(spectra=spectra.with_births(0.3 * kept * added))
        return link.with_new_basis(added.sum((1, 2)) > variance.mean(-1).sum(-1)), cells

    # Queries

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """One solve, unless the soundings outgrow the window."""
        runs = np.array_split(np.arange(len(times)), math.ceil(len(times) / self.settings.window))
        borders = [(times[before[-1]] + times[after[0]]) / 2 for before, after in itertools.pairwise(runs)]
        parts = []
        for run, epochs in zip(runs, np.split(wanted, wanted.searchsorted(borders)), strict=True):
            state, newest = RadioState.of(states[run[-1]]), times[run[-1]]
            received = partial(between.as_received, self.posterior, times[run] - newest, epochs - newest)
            parts.append(apart(self.groups(state), received, state))
        channels, variances = zip(*parts, strict=True)
        return torch.cat(channels, 1), torch.cat(variances, 1)

    def posterior(self, belief: SpectralBelief, epochs: Tensor) -> tuple[Tensor, Tensor]:
        """The channel and its variance [B,T,A,L] at `epochs` [T] after the newest, in the link's units and sync."""
        belief = belief.unpadded()
        system, window = self.inference.system(belief, epochs), belief.link.window
        iterations = self.settings.query_iterations
        fit = Fit.of(system, system.pilots(window), iterations, belief.epochs, window.needs_gradient)
        variance = self.inference.calibrated(system, fit.variance, fit.unresolved, belief)
        return belief.link.modes.unsqueeze(1) @ system.mean(fit.solution.score), variance * belief.knows.unsqueeze(1)

    def extrapolate(self, state: TwinState, epochs: float) -> SpectralBelief:
        return apart(self.groups(state), partial(self._extrapolated, epochs), state)

    def _extrapolated(self, epochs: float, state: TwinState) -> SpectralBelief:
        belief = _own(state)
        estimate, error = self.posterior(belief, belief.scale.new_full((1,), epochs))
        return replace(belief, estimate=estimate[:, 0], error=error[:, 0])

    def smooth(self, state: TwinState) -> Tensor:
        return apart(self.groups(state), self._smoothed, RadioState.of(state))

    def _smoothed(self, state: RadioState) -> Tensor:
        """The same posterior at the earlier snapshots' times."""
        belief, known, newest = _own(state).unpadded(), state.smoothed, state.x_hat.unsqueeze(1)
        window = belief.link.window
        if known is None:
            return newest
        snapshots = torch.arange(min(belief.lag, known.shape[1], window.age.shape[1] - 1), 0, -1, device=known.device)
        channels = belief.on_grid(self.posterior(belief, -window.age.amax(0)[snapshots])[0], window.sync[:, snapshots])
        # A refresh closed the segment of the snapshots before it.
        inside = (snapshots <= state.age.unsqueeze(-1)).unsqueeze(-1)
        received = state.as_received(to_bins(channels) * state.unit[:, None, None], 1)
        return torch.cat([torch.where(inside, received, known[:, -len(snapshots) :]), newest], 1)

    @torch.no_grad()
    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        return apart(self.groups(state), partial(self._chosen_beams, count, codebook), state)

    def _chosen_beams(self, count: int, codebook: Tensor | None, state: TwinState) -> Tensor:
        """[B,count,A]. Without a codebook they are among the link's own modes."""
        belief = _own(state)
        book = belief.link.modes.mH.resolve_conj() if codebook is None else codebook.unsqueeze(0)
        system = belief.system
        if system is None or not belief.link.window.has_beams:
            system = self.inference.system(belief.unpadded(), belief.scale.new_tensor([0, 1]))
        unheard = system.shares.sum(1) < 0.5
        blind = (count * (state.age + 1) < unheard.shape[-1]) & belief.link.spectra.all_alike(unheard)
        rows = chosen_rows(system, book.to(belief.estimate), count, blind, belief.surprise > ALARM, belief.epochs)
        return book.take_along_dim(rows.unsqueeze(-1), 1)

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        """Without those of `Calibration`, which only scales what a belief reports."""
        return {name: value for name, value in self.state_dict().items() if ".audit." not in name}

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        snapshots = max(self.settings.window, min(int(REVISITS * bins / rows), LONGEST), lag + 1)
        cells, blocks = 16 * 4 * LINES * OVERSAMPLING * bins, 4 * 8 * snapshots**2 * rows
        own = 0 if dense else cells + blocks + 8 * 8 * snapshots * bins
        return super().bytes_per_trajectory(rows, bins, dense) + own


def _on_tones(rows: Tensor, layout: Layout, band: Band) -> Tensor:
    """The newest snapshot's `rows` [B,R,M], from the template to the band [B,R,L]."""
    spread = rows.new_zeros(*rows.shape[:2], band.delays).scatter_(-1, layout.tones[:, 0].expand_as(rows), rows)
    return spread[..., : band.tones]


def _own(state: TwinState) -> SpectralBelief:
    assert isinstance(state.belief, SpectralBelief)
    return state.belief
