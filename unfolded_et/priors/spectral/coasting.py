"""A calm epoch on a fixed comb, at the cost of the bare filter.

Between two steps of the spectra, such an epoch only shifts the window and applies the same blocks again. This gives
what `Twin.advance` would, up to rounding, and leaves every epoch in which anything else happens to that.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.forecast import next_surprise
from unfolded_et.priors.spectral.intake import HIGHEST_SNR, ROUNDING
from unfolded_et.priors.spectral.schedule import ALARM
from unfolded_et.priors.spectral.sparse import Search
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, power
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.receiver import frames
from unfolded_et.tracking.receiver.front_end import coasted, is_calm
from unfolded_et.tracking.state import TwinState


def can_coast(belief: SpectralBelief, system: WindowSystem) -> bool:
    """Whether all slots of the window are alike but for their values, so that one more leaves K as it is."""
    window, layout = belief.link.window, system.layout
    if window.has_beams or not (layout.fixed and layout.all_rows):
        return False
    slots = torch.arange(system.shape[1], device=window.age.device)
    alike = (window.noise == window.noise[:, :1]) & (window.level == window.level[:, :1]).all(-1)
    return not may_be_clear((alike & system.live & (window.age == slots)).all(-1))


@dataclass(frozen=True, eq=False)
class Coasting:
    """What stays the same for as long as the links coast, and the window's z."""

    system: WindowSystem
    error: Tensor  # [B, A, L] the estimate's variance
    index: Tensor  # [B, A M] the pilots' positions
    noise_var: Tensor  # [B] as the state's units have it
    order: Tensor  # [B, A M] which pilot each antenna has on each tone of the template
    ramp: Tensor  # [B, 1, M] from the user's units to the link's, in the window's frame
    fitting: Tensor  # [B, A, M] one for the pilots that are not held out
    drifts: bool  # some radio has a frame to take out
    z: Tensor

    @staticmethod
    def of(
        state: TwinState,
        belief: SpectralBelief,
        system: WindowSystem,
        error: Tensor,
        index: Tensor,
        held_out: Tensor,
    ) -> "Coasting | None":
        """None unless the pilots at this `index` [B, A M] lie where the window's do."""
        window, band, (links, _, antennas, size) = belief.link.window, belief.band, system.shape
        if index.shape[-1] != antennas * size:
            return None
        entries, order = band.entries(index).sort()
        first = band.tones * torch.arange(antennas, device=index.device).unsqueeze(-1)
        if not torch.equal(entries, (system.layout.tones[:, 0] + first).flatten(1)):
            return None
        assert state.receiver is not None
        ramp = band.ramp(window.frame[:, 0]).gather(-1, system.layout.tones[:, 0])
        return Coasting(
            system=system,
            error=error,
            index=index.clone(),
            noise_var=state.unit.square() * (index.shape[-1] / belief.bins),
            order=order,
            ramp=ramp / (state.unit * belief.scale)[:, None, None],
            fitting=(~held_out).gather(-1, order).view(links, antennas, size).to(error),
            drifts=may_be_set(state.receiver.frames.flatten(1).any(-1)),
            z=system.pilots(window),
        )

    def advanced(self, state: TwinState, belief: SpectralBelief, observation: Observation) -> TwinState | None:
        """The next state, if every link's pilots are as foreseen."""
        system, link, receiver, y = self.system, belief.link, state.receiver, observation.y
        assert receiver is not None and observation.pilot_index is not None
        if observation.pilot_index.shape != self.index.shape:
            return None
        rows, frame = y.gather(-1, self.order).view(self.fitting.shape) * self.ramp, receiver.frame
        if self.drifts:
            frame = frame + receiver.steady_rates()
            turned = frames.on_entries(frame, y.new_ones(len(y), 1, belief.subcarriers), belief.subcarrier_index)
            rows = rows / turned[:, 0].gather(-1, (self.index % belief.subcarriers).gather(-1, self.order)).view_as(
                rows
            )

        z = torch.cat([system.to_components(rows.unsqueeze(1)), self.z[:, :-1]], 1)
        dual, (precision, variance, _) = system.by_blocks(z, slice(1)), system.newest
        innovation, noise = dual[:, 0].detach() / precision, system.window_noise[:, 0].unsqueeze(-1)

        count = self.fitting.sum((1, 2))
        both = torch.stack([system.to_rows(innovation.unsqueeze(1))[:, 0], rows.detach()])
        misfit, size = (power(both) * self.fitting).sum((2, 3)) / (count * noise.mean((1, 2)))
        loudness = energy(y.detach()) / y.shape[-1]
        surprise = next_surprise(belief.surprise, innovation, variance, noise)
        search = Search.of(system, link.spectra, variance, noise, belief.surprise)
        usual = is_calm(receiver, misfit, size, count) & ~search.finds(innovation) & (surprise <= ALARM)
        usual = usual & (observation.pilot_index == self.index).all(-1) & y.any(-1)
        if observation.noise_var is not None:
            usual = usual & ((observation.noise_var / self.noise_var - 1).abs() < ROUNDING)
        if may_be_clear(usual & (loudness < HIGHEST_SNR * self.noise_var)):
            return None

        values = link.window.values
        newest = torch.zeros_like(values[:, :1]).scatter(-1, system.layout.tones[:, :1].expand_as(dual), rows[:, None])
        belief = replace(
            belief,
            link=link._replace(window=link.window._replace(values=torch.cat([newest, values[:, :-1]], 1))),
            estimate=link.modes @ system.on_band(z[:, 0] - system.noise[:, 0] * dual[:, 0]),
            error=self.error,
            surprise=surprise,
            epochs=belief.epochs + 1,
            system=system,
            coasting=replace(self, z=z),
        )
        in_units = loudness * (belief.bins / y.shape[-1])
        return replace(state, belief=belief, receiver=coasted(receiver, frame, misfit, in_units))
