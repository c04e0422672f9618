"""What a window's earlier snapshots say of its newest, and the gate's candidates."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral import intake
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.noise import Looks, sounding_level
from unfolded_et.engines.spectral.sparse import newest_sounding, sparse_fit
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.radio.matching import Spread, freedom_of
from unfolded_et.radio.misses import unexplained
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, pick, power
from unfolded_et.solvers.fista import UETFISTA

YOUNG = 3  # epochs before a forecast can be called wrong
VISITS = 3
IMPUTATIONS = 2
HELD_OUT = 0.25  # about that share of the pilots
WHITE = 0.5  # of a miss; the gaps of the held-out pilots alone spread a quarter of it over the empty delays
BURST = 4.0  # times the usual noise
SURPRISE_RATE = 0.3
ALARM = 0.7  # at this surprise a link is unsettled


@dataclass(frozen=True, eq=False)
class Forecast:
    """The newest snapshot as the others predict it. It depends on where the new pilots lie, and not on their values."""

    belief: SpectralBelief  # with room for them
    system: WindowSystem
    noise: Tensor  # [B] as stated, of a pilot in working units
    components: Tensor  # [B, A, M] by mode and component
    variance: Tensor  # [B, A, M] zero for a mode that the snapshot does not hear
    error: Tensor  # [B] the variance per pilot

    @staticmethod
    def of(belief: SpectralBelief, system: WindowSystem, noise: Tensor) -> "Forecast":
        link, filled, (precision, variance, error) = belief.link, system.filled[:, 0], system.newest
        if system.regular:
            earlier, variance = system.pilots(link.window), variance * filled
        else:
            window = link.window.without(torch.arange(system.shape[1], device=filled.device) == 0)
            with torch.no_grad():
                parts = system.layout, system.band, system.basis, link.modes, system.cells, system.times
                earlier = WindowSystem(window, *parts).pilots(window)
            # A mode that is heard in part is mixed with the others' errors.
            variance = torch.lerp(error[:, None, None], variance, filled.clamp_max(1)) * (filled > 0)
        with torch.no_grad():
            components = -system.by_blocks(earlier, slice(1))[:, 0] * ((filled > 0) / precision)
        return Forecast(belief, system, noise, components, variance, error)

    def against(self, pilots: Pilots) -> "Innovation":
        return Innovation(self, intake.filled(self.belief, pilots, self.noise))

    @cached_property
    @torch.no_grad()
    def spread(self) -> Spread:
        strength, system = power(self.components), self.system
        parts = freedom_of(strength, self.variance), freedom_of(strength, strength + self.variance)
        # Until each part has been heard a few times, the spectra's own error turns a whole forecast.
        common = ((system.soundings - 1) / (VISITS * system.live.sum(-1, keepdim=True).clamp_min(1))).square()
        return Spread._make(1 / (1 / part + common) for part in parts)

    @cached_property
    @torch.no_grad()
    def rows(self) -> Tensor:
        """[B,R,M] on the template."""
        return self.system.to_rows(self.components.unsqueeze(1))[:, 0]


@dataclass(frozen=True, eq=False)
class Innovation:
    """The newest snapshot of a `window` against its `forecast`."""

    forecast: Forecast
    window: PilotWindow

    @cached_property
    def pilots(self) -> Tensor:
        """[B,R,M] on the template, without a gradient."""
        return self.forecast.system.layout.on_template(self.window.values[:, :1].detach())[:, 0]

    @cached_property
    def heard(self) -> Tensor:
        """[B,R,M]."""
        return self.forecast.system.layout.on_template(self.window.heard[:, :1])[:, 0]

    @cached_property
    def rows(self) -> Tensor:
        """[B,R,M]."""
        return (self.pilots - self.forecast.rows) * self.heard

    @cached_property
    def components(self) -> Tensor:
        """[B,A,M]. A gradient goes only to the pilots and beams."""
        if not self.window.needs_gradient:
            return self.by_component(self.rows).detach()
        system = self.forecast.system
        rows = system.layout.on_template(self.window.values[:, :1]) - system.to_rows(self.forecast.components[:, None])
        return self.by_component(rows[:, 0] * self.heard)

    def by_component(self, rows: Tensor) -> Tensor:
        """`rows` [B,R,M] by mode and component, scaled to keep the power of white noise."""
        system = self.forecast.system
        return system.to_components(rows.unsqueeze(1))[:, 0] * (system.filled[:, 0] + 1e-6).rsqrt()

    def all_pilots(self) -> Tensor:
        """The z of the forecast's system. The forecast stands in for pilots that have been left out since."""
        forecast, system = self.forecast, self.forecast.system
        rows = system.layout.on_template(self.window.values[:, :1])
        rows = torch.where(self.heard.unsqueeze(1), rows, (forecast.rows * system.heard[:, 0]).unsqueeze(1))
        return system.completed(torch.cat([rows, system.layout.on_template(self.window.values)[:, 1:]], 1))

    def is_half_foreseen(self) -> Tensor:
        """Whether the forecast explains half of the signal, [B]."""
        noise = self.window.noise_by_mode[:, 0].mean(-1) * self.heard.sum((1, 2))
        return 2 * energy(self.rows.flatten(1)) < energy(self.pilots.flatten(1)) + noise

    def surprise(self, noise: Tensor) -> Tensor:
        """The next running one, [B]. Only components whose forecast is as uncertain as the `noise` can test it."""
        variance = self.forecast.variance
        total = variance + noise
        weight = variance / total
        excess = ((weight * power(self.components) / total).sum((1, 2)) + 1) / (weight.sum((1, 2)) + 1)
        return torch.lerp(self.forecast.belief.surprise, excess.log().clamp(-2, 3), SURPRISE_RATE)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Update, refresh and hold for a snapshot, from the `fitting` ones among its pilots alone."""

    snapshot: Innovation
    fitting: Tensor  # [B, R, M]
    finds_bursts: bool
    age: Tensor  # [B] before this epoch

    @staticmethod
    def of(snapshot: Innovation, pilots: SplitPilots, finds_bursts: bool, age: Tensor) -> "Candidates":
        band, layout = snapshot.forecast.belief.band, snapshot.forecast.system.layout
        # A position that is read twice holds the mean of both, so it counts as held out if either is.
        fitting = intake.heard_by(pilots.fitting.phi, band) & ~intake.heard_by(pilots.held_out.phi, band)
        fitting = pad(fitting, (0, 0, 0, snapshot.heard.shape[1] - fitting.shape[1])).unsqueeze(1)
        return Candidates(snapshot, layout.on_template(fitting)[:, 0], finds_bursts, age)

    @cached_property
    def _seen(self) -> Tensor:
        return self.snapshot.pilots * self.fitting

    @cached_property
    def _missed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The innovation of the fitting pilots [B,R,M], its energy [B] and their number [B]."""
        innovation = self.snapshot.rows * self.fitting
        return innovation, energy(innovation.flatten(1)), self.fitting.sum((1, 2))

    def _corrected(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """What an update under this `noise` [B,A,1] adds to the forecast, and the innovation that it completes."""
        forecast, system, innovation = self.snapshot.forecast, self.snapshot.forecast.system, self._missed[0]
        # The gaps of the held-out pilots spread a neighbour from its own direction over all.
        noise = noise.maximum(HELD_OUT * noise.mean(1, keepdim=True))
        gain, correction = (forecast.variance / (forecast.variance + noise)).unsqueeze(1), torch.zeros_like(innovation)
        for _ in range(IMPUTATIONS):
            completed = torch.where(self.fitting, innovation, correction)
            correction = system.to_rows(gain * system.to_components(completed.unsqueeze(1)))[:, 0]
        return correction, completed

    @cached_property
    def _usual_noise(self) -> Tensor:
        """[B,A,1]."""
        return self.snapshot.window.noise_by_mode[:, 0].unsqueeze(-1)

    @cached_property
    def _foreseen(self) -> Tensor:
        _, missed, count = self._missed
        return unexplained(missed, count, self.snapshot.forecast.error, self._usual_noise.mean((1, 2))) <= 0

    @cached_property
    def _noise(self) -> Tensor:
        """[B,A,1]. It is the usual one, unless a miss that was not foreseen fills the empty delays too."""
        usual, forecast = self._usual_noise, self.snapshot.forecast
        if not (self.finds_bursts and may_be_set(~self._foreseen)):
            return usual
        share = self._missed[2] / forecast.system.heard[:, 0].sum((1, 2)).clamp_min(1)
        total = (forecast.variance + usual) * lifted(share)[:, None, None]
        noise_share = usual / (forecast.variance + usual) * (forecast.system.filled[:, 0] > 0)
        looks = Looks(power(self.snapshot.by_component(self._corrected(usual)[1])) / total, noise_share)
        louder, (_, missed, count) = sounding_level(looks).relu().exp(), self._missed
        is_white = louder * usual.mean((1, 2)) * count > WHITE * missed
        return usual * torch.where(is_white & ~self._foreseen, louder, 1)[:, None, None]

    def residuals(self, sparse: UETFISTA) -> Tensor:
        """What the three leave of the held-out pilots, [B, 3, R M], over the noise's amplitude."""
        forecast, noise = self.snapshot.forecast, self._noise.mean((1, 2))
        update = refresh = forecast.rows + self._corrected(self._noise)[0]
        wrong = self._contradicted(noise)
        if may_be_set(wrong | ~self._foreseen):
            # FISTA explains either the pilots afresh, or what the update has left of them.
            sounding = newest_sounding(forecast.system, forecast.belief.link.spectra.reach, self.fitting.to(noise))
            left = pick(wrong, self._seen, self._seen - update * self.fitting)
            found = sparse_fit(sparse, left, sounding, forecast.error * ~wrong + noise)
            update = pick(wrong | self._foreseen, update, update + found)
            refresh = pick(wrong, found, update)
        residuals = self.snapshot.pilots.unsqueeze(1) - torch.stack([update, refresh, forecast.rows], 1)
        held_out = (self.snapshot.heard & ~self.fitting).unsqueeze(1)
        return (residuals * held_out).flatten(2) * noise.rsqrt()[:, None, None]

    def _contradicted(self, noise: Tensor) -> Tensor:
        """Whether a trusted forecast missed half of the signal, [B]. Only then is a refresh worth the window."""
        (_, missed, count), forecast = self._missed, self.snapshot.forecast
        excess = unexplained(missed, count, forecast.error * forecast.belief.surprise.relu().exp(), noise)
        signal, trusted = (energy(self._seen.flatten(1)) - noise * count).relu(), self.age >= YOUNG
        if self.snapshot.window.has_beams:
            # A few beams may hold little of the link, and a beam's power is known only once it has come round.
            beams = self.fitting.any(-1).sum(-1).clamp_min(1)
            signal = signal.maximum(0.5 * forecast.system.mode_power.sum(-1) * count / beams)
            trusted = self.age * beams >= 2 * forecast.system.shape[2]
        # A burst's own power is too unsure to tell, and would spoil the new spectra.
        return (excess > 0.5 * signal) & trusted & (noise < BURST * self._usual_noise.mean((1, 2)))

    def predicted_error(self) -> Tensor:
        """[B,1], raised while the fitting pilots are as foreseen. A hold would win by luck, and cost a snapshot."""
        error = self.snapshot.forecast.error / self._noise.mean((1, 2))
        return torch.where(self._foreseen, 3 * error + 2, error).unsqueeze(-1)
