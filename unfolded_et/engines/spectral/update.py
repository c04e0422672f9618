"""The parts of storing an epoch in a spectral belief. `SpectralEngine.store` gives their order."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from unfolded_et.engines.spectral import extent, noise, radio, review, sweeps, warm_up
from unfolded_et.engines.spectral.aliases import Onsets, onsets_of
from unfolded_et.engines.spectral.belief import SpectralBelief, merged
from unfolded_et.engines.spectral.calibration import features_of
from unfolded_et.engines.spectral.forecast import ALARM, Innovation
from unfolded_et.engines.spectral.inference import Due, Fit, Inference, SpectralSettings, power_excess
from unfolded_et.engines.spectral.pattern import layout_of
from unfolded_et.engines.spectral.revision import unsteady
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.engines.spectral.view import View, view_of
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.state import RadioState
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.radio.syncs import COMMON
from unfolded_et.sensing.tensors import may_be_clear, may_be_set, pick
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import HOLD, REFRESH

NEW_BASIS = 8  # the basis is made anew in every epoch up to that age, and then at each look
LEAST_COHERENCE = 0.01
EASY_SNR = 60.0
SAME_NOISE = 0.3  # a smaller change in the log of a new snapshot's noise waits for the next epoch's system


@dataclass(frozen=True, eq=False)
class Update:
    """For a `snapshot` on which the gate has made its `decision` [B]."""

    inference: Inference
    settings: SpectralSettings
    follows: Follows
    state: RadioState
    snapshot: Innovation
    decision: Tensor
    locked: Tensor  # [B] the pilots are as foreseen

    @cached_property
    def taken(self) -> Tensor:
        return self.decision != HOLD

    @cached_property
    def restart(self) -> Tensor:
        return self.decision == REFRESH

    @cached_property
    def age(self) -> Tensor:
        return (self.state.age + 1).masked_fill(self.restart, 0)

    @cached_property
    def attended(self) -> Tensor:
        """The links [B] whose noise, aliases and doubts are looked at anew. For the others nothing has changed."""
        forecast = self.snapshot.forecast
        step, look = self._due(forecast.system)
        # A beam's doubt grows with the time since it was heard.
        return ~self.locked | self._is_unsettled(forecast.belief) | (step if self.snapshot.window.has_beams else look)

    def _due(self, system: WindowSystem) -> Due:
        return self.settings.due(self.snapshot.forecast.belief.epochs, system)

    def _is_unsettled(self, belief: SpectralBelief) -> Tensor:
        """The links [B] for which everything is due in every epoch."""
        return (self.age < self.snapshot.forecast.system.shape[1]) | (belief.surprise > ALARM)

    @cached_property
    def _foreseen(self) -> tuple[WindowSystem, Tensor]:
        """The forecast's system, and its z."""
        return self.snapshot.forecast.system, self.snapshot.all_pilots()

    @property
    def _learns_noise(self) -> bool:
        return self.follows.gains or self.follows.noise or not self.snapshot.forecast.belief.noise_known

    def with_noise_levels(self) -> SpectralBelief:
        """The forecast's belief with the new snapshot, and a step on all snapshots' noise."""
        belief = self.snapshot.forecast.belief
        link, due = belief.link._replace(window=self.snapshot.window), self.taken & belief.learning & ~self.restart
        if self._learns_noise and may_be_set(due := due & self.attended):
            stepped = noise.with_noise_levels(link, *self._foreseen, belief.noise_known)
            link = merged(due, stepped, link) if may_be_clear(due) else stepped
        return replace(belief, link=link)

    def as_decided(self, belief: SpectralBelief) -> tuple[SpectralBelief, Tensor]:
        """A hold drops the newest snapshot, and a refresh all others. Also which links [B] start from new spectra."""
        state, taken, window = self.state, self.taken, belief.link.window
        fresh, dropped = self.restart | (taken & ~belief.learning), ~taken & window.heard[:, 0].flatten(1).any(-1)
        # A map that the first pilots do not bear out keeps only its powers.
        alone = self.restart | (fresh & ~self.snapshot.is_half_foreseen()) if may_be_set(fresh) else fresh
        if may_be_set(alone | dropped):
            newest = torch.arange(window.age.shape[1], device=taken.device) == 0
            window = window.without(torch.where(newest, dropped.unsqueeze(-1), alone.unsqueeze(-1)))
        link = belief.link._replace(window=window)
        if may_be_set(fresh):
            link = warm_up.warmed_up(self.inference, belief, link, fresh, state.array, self._learns_noise)
        assert isinstance(state.belief, SpectralBelief)
        silence = torch.where(taken, 0, state.belief.silence + state.gap)
        return replace(belief, link=link, silence=silence, learning=belief.learning | taken), fresh

    def placed(self, belief: SpectralBelief, fresh: Tensor) -> tuple[SpectralBelief, Tensor, Onsets | None]:
        """With the first paths where the spectra expect them. A link that has to move is `fresh` too."""
        if not may_be_set(self.attended):
            return belief, fresh, None
        state, band, layout = self.state, belief.band, layout_of(belief.link.window)
        onsets = onsets_of(belief, layout.stride, state.receiver, state.delay_range)
        shift, ranges = (part * (self.taken & self.attended) for part in onsets.needed_shift(belief.link.spectra.reach))
        # Where the pilots tell the images apart after all, whole ranges are a shift like any other.
        alike = (layout.stride * onsets.resolved[:, 0] > band.delays - 1) & (layout.stride > 1)
        shift, ranges = shift - ranges * onsets.resolved[:, 0] * (shift.bool() & ~alike), ranges * alike
        if not may_be_set((moved := shift.bool()) | ranges.bool()):
            return belief, fresh, onsets
        window = belief.link.window.delayed(shift, band)
        link = belief.link._replace(window=window.relabelled(-ranges * onsets.resolved[:, 0], layout.offsets[0], band))
        if may_be_set(moved):
            link = warm_up.warmed_up(self.inference, belief, link, moved, state.array, self._learns_noise)
        belief = replace(belief, link=link)
        return belief, fresh | moved, onsets_of(belief, layout.stride, state.receiver, state.delay_range)

    def reviewed(
        self, belief: SpectralBelief, fresh: Tensor, onsets: Onsets | None
    ) -> tuple[SpectralBelief, Receiver | None, Tensor]:
        """See `review`. Also which links [B] have learned their spectra anew."""
        system, receiver = self.snapshot.forecast.system, self.state.receiver
        if receiver is None or onsets is None or not self.follows.phase or system.soundings <= 1:
            return belief, receiver, torch.zeros_like(fresh)
        due = self.taken & ~fresh & review.is_due(receiver, self.age, system.shape[1])
        if not may_be_set(due):
            return belief, receiver, due
        iterations = self._iterations(system, due)
        link, receiver, anew = review.reviewed(self.inference, belief, onsets, receiver, due, iterations, self.follows)
        return replace(belief, link=link), receiver, anew

    def system(self, belief: SpectralBelief, changed: Tensor, cells: Tensor | None) -> tuple[WindowSystem, Tensor]:
        """K and z: the forecast's, unless some spectra have `changed` [B] or the snapshot is not as foreseen.

        `cells` [B,V,A,D] stand in for the spectra's in this epoch.
        """
        (system, pilots), link = self._foreseen, belief.link
        louder = (link.window.noise_by_mode[:, 0] / system.window_noise[:, 0]).log().abs().amax(-1)
        heard = (system.layout.on_template(link.window.heard[:, :1]) != system.heard[:, :1]).flatten(1).any(-1)
        if not may_be_set(changed := changed | heard | (louder > SAME_NOISE)):
            return system, pilots
        # The other links keep the noise that they would have had alone.
        new, old = link.window, system.window
        window = new._replace(noise=pick(changed, new.noise, old.noise), level=pick(changed, new.level, old.level))
        system = self.inference.system(replace(belief, link=link._replace(window=window)), cells=cells)
        return system, system.pilots(link.window)

    def is_due(self, belief: SpectralBelief, system: WindowSystem, born: Tensor) -> Tensor:
        """Whether a link's spectra take a step in this epoch, [B]."""
        return self.taken & (born | self._is_unsettled(belief) | self._due(system).step)

    def solved(
        self, belief: SpectralBelief, receiver: Receiver | None, system: WindowSystem, z: Tensor, due: Tensor
    ) -> tuple[SpectralBelief, Receiver | None, Fit | None]:
        """The belief with its new channel, and the receiver with its revised syncs. The blocks alone give no fit."""
        iterations, link = self._iterations(system, due | ~self.taken), belief.link
        start, phase_variance = None, torch.zeros_like(belief.phase_variance)
        # Steady rates, and a slight wander on moving pilots, change so slowly that a look now and then will do.
        watched = due & (self._is_unsettled(belief) | self._due(system).look)
        asked = watched & (self.age > system.soundings) & self.follows.phase
        if receiver is not None:
            asked = asked | receiver.takes_steps(COMMON)
            asked = asked | (watched & unsteady(receiver).any(-1)) if may_be_set(watched) else asked
        if receiver is not None and may_be_set(asked):
            window, receiver, z, start, phase_variance = radio.revision(
                link.window, receiver, system, z, iterations, self.follows, asked
            )
            link = link._replace(window=window)
        belief = replace(belief, link=link, phase_variance=phase_variance)
        if not may_be_set(iterations.bool()):
            return replace(belief, estimate=link.modes @ system.remainder(z)), receiver, None
        fit = Fit.of(system, z, iterations, belief.epochs, link.window.needs_gradient, start)
        channel = system.mean(fit.solution.score)[:, 0] + system.remainder(fit.solution.residual)
        if system.layout.fixed and may_be_set(astray := system.unspread(fit.solution.residual) > 1):
            # On very clean pilots a few iterations can end further off than the blocks alone.
            channel = pick(astray, system.remainder(z), channel)
        return replace(belief, estimate=link.modes @ channel), receiver, fit

    def learned(self, belief: SpectralBelief, fit: Fit | None, due: Tensor, onsets: Onsets | None) -> SpectralBelief:
        """After a step on the spectra of the links that are `due` [B]."""
        if fit is None or not may_be_set(due):
            return belief
        link, summary, freedom = self.inference.learn(belief.link, fit, self.age, belief.surprise, 0)
        if may_be_clear(due):
            link, summary = map_tensors(partial(pick, due), (link, summary), (belief.link, belief.summary))
        spectra = extent.fitted_to(link.spectra, freedom, self.age, due, fit.system.layout.stride, belief.band)
        belief = replace(belief, excess=torch.where(due, power_excess(fit.system, belief), belief.excess))
        moved = torch.zeros_like(due)
        if onsets and not link.window.has_beams and (found := sweeps.unfolded(spectra, fit.system, onsets)):
            moved = due & found[1]
            spectra = merged(moved, link._replace(spectra=found[0]), link._replace(spectra=spectra)).spectra
        stale = moved | due & ((self.age < NEW_BASIS) | self._due(fit.system).look)
        return replace(belief, link=link._replace(spectra=spectra).with_new_basis(stale), summary=summary)

    def with_doubts(
        self, belief: SpectralBelief, system: WindowSystem, receiver: Receiver | None, onsets: Onsets | None
    ) -> SpectralBelief:
        """What the Gaussian model knows nothing of: the link's record, and the aliases that were not chosen."""
        before, calibration, phase_variance = self.snapshot.forecast.belief, belief.calibration, belief.phase_variance
        if onsets is None:
            return replace(belief, phase_variance=before.phase_variance)
        # An entry that another alias would turn has a doubtful phase.
        aliased = -2 * _coherence(belief, system, onsets).clamp(LEAST_COHERENCE, 1).log()
        phase_variance = phase_variance + aliased
        if self.inference.audit is not None:
            features = features_of(belief, before, system, receiver, aliased, self.age)
            calibration, on_phase_variance = self.inference.audit.log_factors(features)
            # Between a comb's teeth, what is white is wrong in the estimate and missing from it. The network was fitted
            # on profiles with an onset, and would talk that away.
            white = 2 * onsets.white(system.estimate_error.detach()) * (_comb_offsets(belief, system) > 0)
            phase_variance = (phase_variance * on_phase_variance.exp()[:, None, None]).maximum(white)
        calibration = pick(self.attended, calibration, before.calibration)
        phase_variance = pick(self.attended, phase_variance, before.phase_variance)
        return replace(belief, calibration=calibration, phase_variance=phase_variance)

    def with_variance(
        self, belief: SpectralBelief, system: WindowSystem, receiver: Receiver | None, fit: Fit | None
    ) -> SpectralBelief:
        """And with the system, where it may serve again."""
        if fit is None and system is belief.system and not may_be_set(self.attended):
            return belief
        variance, unresolved = system.variance if fit is None else (fit.variance, fit.unresolved)
        error = self.inference.calibrated(system, variance, unresolved, belief)[:, 0]
        if receiver is not None and self.follows.phase and view_of(system) == View.BEAMS:
            error = error + sweeps.radio_doubt(system, receiver, belief.estimate)
        repeats = fit is None and (belief.link.window.has_beams or not may_be_clear(system.live.flatten()))
        return replace(belief, error=error * belief.knows, system=system if repeats else None)

    def _iterations(self, system: WindowSystem, wanted: Tensor) -> Tensor:
        """[B]. A fixed pattern needs only the blocks, but for the links where more is `wanted` [B]."""
        if system.layout.fixed:
            return self.settings.comb_iterations * (wanted | (not system.regular))
        # The cleaner the pilots, the smaller the residual that still matters.
        return (self.settings.hop_iterations * (system.snr / EASY_SNR).sqrt().clamp(1, 4)).round()


def _comb_offsets(belief: SpectralBelief, system: WindowSystem) -> Tensor:
    """[L or 1]: how far each tone lies past a tooth."""
    layout = system.layout
    tone = torch.arange(belief.band.tones if layout.stride > 1 else 1, device=belief.scale.device)
    return (tone - layout.offsets[0]) % layout.stride


@torch.no_grad()
def _coherence(belief: SpectralBelief, system: WindowSystem, onsets: Onsets) -> Tensor:
    """[B, A or 1, L or 1]: what is left of an entry on average, over a comb's and a sweep's aliases."""
    layout, coherence = system.layout, torch.ones_like(belief.phase_variance[:, :1, :1])
    if layout.stride > 1:
        tone = torch.arange(layout.stride, dtype=coherence.dtype, device=coherence.device)
        by_offset = onsets.coherence(tone * (2 * torch.pi / layout.stride), system.estimate_error)
        coherence = by_offset[:, None, _comb_offsets(belief, system)]
    if belief.link.window.has_beams and system.regular and (by_mode := sweeps.beam_coherence(system)) is not None:
        coherence = coherence * by_mode.unsqueeze(-1)
    return coherence
