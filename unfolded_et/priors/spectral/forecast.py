"""What a window's earlier slots say of its newest, and the gate's candidates."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.priors.spectral.belief import Link, SpectralBelief
from unfolded_et.priors.spectral.sparse import newest_sounding, sparse_fit
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, pick, power
from unfolded_et.solvers.fista import UETFISTA

YOUNG = 3  # epochs before a forecast can be called wrong
IMPUTATIONS = 2
FORESEEN = 3.0  # times the forecast's error and the noise
SURPRISE_RATE = 0.3


@dataclass(frozen=True, eq=False)
class Outlook:
    """The newest slot as the others predict it."""

    rows: Tensor  # [B, R, M] on the template
    variance: Tensor  # [B, A, M] by mode and channel; zero for a mode that the slot does not hear
    error: Tensor  # [B] the variance per pilot
    earlier: Tensor  # the system's pilots, with zeros for the newest


def outlook(link: Link, system: WindowSystem) -> Outlook:
    window, filled, (precision, variance, error) = link.window, system.filled[:, 0], system.newest
    if system.regular:
        earlier = system.pilots(window._replace(values=pad(window.values[:, 1:], (0, 0, 0, 0, 1, 0))))
        variance = variance * filled
    else:
        newest = torch.arange(system.shape[1], device=filled.device).expand(len(filled), -1) == 0
        window = window.without(newest)
        with torch.no_grad():
            past = WindowSystem(
                window, system.layout, system.band, system.channels, link.modes, system.cells, system.times
            )
            earlier = past.pilots(window)
        # A mode that is heard in part is mixed with the others' errors.
        variance = torch.lerp(error[:, None, None], variance, filled.clamp_max(1)) * (filled > 0)
    with torch.no_grad():
        channels = -system.by_blocks(earlier, slice(1)) * ((filled > 0) / precision).unsqueeze(1)
        return Outlook(system.to_rows(channels)[:, 0], variance, error, earlier)


@dataclass(frozen=True, eq=False)
class Forecast:
    """This epoch's pilots in the window. Of their values, the gate's candidates read only `seen`."""

    belief: SpectralBelief  # with the new link, scale and jumps
    system: WindowSystem
    outlook: Outlook
    pilots: Tensor  # [B, R, M] the newest slot, on the template
    fitting: Tensor  # [B, R, M] which of them are not held out
    age: Tensor  # [B]
    restart: Tensor  # [B] the earlier slots' phases have turned out to be arbitrary

    @cached_property
    def seen(self) -> Tensor:
        return self.pilots.detach() * self.fitting

    @cached_property
    def _missed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The innovation of the fitting pilots [B,R,M], its energy [B] and their number [B]."""
        innovation = self.seen - self.outlook.rows * self.fitting
        return innovation, energy(innovation.flatten(1)), self.fitting.sum((1, 2))

    @cached_property
    def _foreseen(self) -> Tensor:
        _, missed, count = self._missed
        return missed <= FORESEEN * lifted(self.outlook.error, 1) * count

    def misfit(self) -> Tensor:
        """The innovation's power [B] on one fitting pilot."""
        return self._missed[1] / self._missed[2].clamp_min(1)

    def residuals(self, sparse: UETFISTA) -> Tensor:
        """What update, refresh and hold leave of the held-out pilots, [B, 3, R M]."""
        system, hold, innovation = self.system, self.outlook.rows, self._missed[0]
        gain = (self.outlook.variance / lifted(self.outlook.variance, 1)).unsqueeze(1)
        correction = torch.zeros_like(innovation)
        for _ in range(IMPUTATIONS):
            completed = torch.where(self.fitting, innovation, correction).unsqueeze(1)
            correction = system.to_rows(gain * system.to_channels(completed))[:, 0]
        update = refresh = hold + correction
        wrong = self._contradicted()
        if may_be_set(wrong | ~self._foreseen):
            # FISTA explains either the pilots afresh, or what the update has left of them.
            sounding = newest_sounding(system, self.belief.link.spectra.reach, self.fitting.to(gain.dtype))
            unexplained = pick(wrong, self.seen, self.seen - update * self.fitting)
            found = sparse_fit(sparse, unexplained, sounding, lifted(self.outlook.error * ~wrong, 1))
            update = pick(wrong | self._foreseen, update, update + found)
            refresh = pick(wrong, found, update)
        residuals = self.pilots.unsqueeze(1) - torch.stack([update, refresh, hold], 1)
        return (residuals * (system.heard[:, 0] & ~self.fitting).unsqueeze(1)).flatten(2)

    def _contradicted(self) -> Tensor:
        """Whether a trusted forecast missed half of the signal, [B]. Only then is a refresh worth the window."""
        _, missed, count = self._missed
        allowed = lifted(3 * self.outlook.error * self.belief.surprise.relu().exp(), 1) * (count + 3 * count.sqrt())
        signal, trusted = (energy(self.seen.flatten(1)) - count).relu(), self.age >= YOUNG
        if self.belief.link.window.has_beams:
            # A few beams may hold little of the link, and a beam's power is known only once it has come round.
            beams = self.fitting.any(-1).sum(-1).clamp_min(1)
            signal = signal.maximum(0.5 * self.system.mode_power.sum(-1) * count / beams)
            trusted = self.age * beams >= 2 * self.system.shape[2]
        return (missed - allowed > 0.5 * signal) & trusted

    def predicted_error(self) -> Tensor:
        """[B,1], raised while the fitting pilots are as foreseen: a hold then wins only by luck, and costs a slot."""
        return torch.where(self._foreseen, 3 * self.outlook.error + 2, self.outlook.error).unsqueeze(-1)

    def all_pilots(self) -> Tensor:
        """The system's z."""
        if not self.system.regular:
            return self.system.pilots(self.belief.link.window)
        return torch.cat([self.system.to_channels(self.pilots.unsqueeze(1)), self.outlook.earlier[:, 1:]], 1)

    @torch.no_grad()
    def innovation(self) -> Tensor:
        """Of all pilots, by mode and channel [B,A,M], with unit noise."""
        rows = (self.pilots - self.outlook.rows) * self.system.heard[:, 0]
        return self.system.to_channels(rows.unsqueeze(1))[:, 0] * lifted(self.system.filled[:, 0], 1e-6).rsqrt()

    def surprise(self, innovation: Tensor) -> Tensor:
        """The next running surprise [B]. Only channels whose forecast is as uncertain as the noise can test it."""
        total = lifted(self.outlook.variance, 1)
        weight = self.outlook.variance / total
        excess = lifted((weight * power(innovation) / total).sum((1, 2)), 1) / lifted(weight.sum((1, 2)), 1)
        return torch.lerp(self.belief.surprise, excess.log().clamp(-2, 3), SURPRISE_RATE)
