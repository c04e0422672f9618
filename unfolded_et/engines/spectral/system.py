"""The Gaussian model of a window of pilots, and what a solution says.

Cells x [V,A,D] are independent with powers S, and the pilots are z = Φx + n. So with
K = Φ S Φᴴ + noise, the posterior mean is S Φᴴ K⁻¹ z. K is never formed. Its blocks over time, one for
each mode and component, are inverted exactly, and `descent` supplies what lies between them.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.basis import Basis, Eigenbasis
from unfolded_et.engines.spectral.blocks import invert, multiply
from unfolded_et.engines.spectral.pattern import Layout, soundings_of
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import any_along, lifted, positive, power, real_product
from unfolded_et.solvers.cg import conjugate_gradient

SILENT = 1e12  # the noise power of an empty snapshot
LOADING = 5e-7  # bounds a block's condition number, at the price of an error floor near -60 dB
ROUNDINGS = 10  # a component this many roundings below the strongest holds nothing else
FAINT = 1e-3  # a mode of which a snapshot hears less counts as unheard
COMPLETING_ITERATIONS, COMPLETED = 40, 1e-4  # they stop at this misfit per pilot, in noise powers
ALIGNED = 1e-4  # a beam with no more than this share of its power on other modes counts as one mode


class Times(NamedTuple):
    """When the channel is asked for."""

    epochs: Tensor  # [T] after the newest snapshot
    coherence: Tensor  # [B, T, V] the share of each Doppler line's amplitude that carries that far


class WindowSystem:
    """It depends on where the pilots are, and not on their values.

    Pilots are held by mode and component. The window is `regular` if each snapshot hears a mode on the whole of a
    segment or not at all. Otherwise a mode that is heard in part counts as heard through more noise.
    """

    def __init__(
        self, window: PilotWindow, layout: Layout, band: Band, basis: Basis, modes: Tensor, cells: Tensor, times: Times
    ) -> None:
        self.window, self.layout, self.band, self.basis, self.times = window, layout, band, basis, times
        self.modes, self.cells, self.window_noise = modes, cells, window.noise_by_mode
        self.usual_noise = window.usual_level.exp()  # [B, A]
        self.lines = doppler_lines(cells.dtype, cells.device)
        self._turns, self._lag_turns = self.lines.turns(-layout.ages), self.lines.turns(layout.lags)
        self._phasors = _hartley_phasors(layout.shifts, cells.shape[-1], band, cells.dtype, cells.device)
        self.heard = layout.on_template(window.heard)
        self.live = any_along(self.heard.flatten(2))
        (links, snapshots), antennas, size = self.live.shape, modes.shape[-1], len(layout.template)
        self.shape: tuple[int, int, int, int] = links, snapshots, antennas, size
        self._view = window.beams @ modes.unsqueeze(1) if window.has_beams else modes.unsqueeze(1)
        self.regular, self.filled = self._coverage()
        self.shares = self.filled.mean(-1)  # [B,W,A] of each mode's tones

        spectrum = _component_spectrum(cells, basis, self._phasors, torch.is_grad_enabled())
        # Between two snapshots' same component, ΦSΦᴴ depends only on their lag and shift, which repeat.
        by_lag = (self._lag_turns @ spectrum.flatten(2)).view(-1, antennas, size)
        blocks = by_lag.index_select(0, layout.pairs).view(links, snapshots, snapshots, antennas, size)
        self.prior = blocks[:, :1, 0].real.detach().clone()  # [B,1,A,M]
        self.noise = torch.where(self.filled > 0, self.window_noise.unsqueeze(-1) / lifted(self.filled), SILENT)
        self.noise = self.noise + (LOADING * snapshots) * self.prior
        blocks.diagonal(0, 1, 2).add_(self.noise.movedim(1, -1))
        self.inverse, explained = invert(blocks.permute(0, 3, 4, 1, 2), self._queries(spectrum.detach()))
        self.preconditioner = self.inverse if window.needs_gradient else self.inverse.detach()  # [B,A,M,W,W]
        # [B, T and O, A, M]: the error variance of each component, for a sounding at each of the times and offsets
        self.unknown = (self.prior - explained.movedim(-1, 1)).relu()

    def _coverage(self) -> tuple[bool, Tensor]:
        """Whether it is regular, and the share [B, W, A, M or 1] of each component that each snapshot hears."""
        layout, has_beams, heard = self.layout, self.window.has_beams, self.heard.to(self.cells.dtype)
        view = power(self._view if self.window.needs_gradient else self._view.detach())
        if layout.cuts:
            assert isinstance(self.basis, Eigenbasis)
            heard = heard @ power(self.basis.analysis).unsqueeze(1)
        else:
            heard = heard.mean(-1, keepdim=True)
        filled, view = view.mT @ heard, view * any_along(self.heard).unsqueeze(-1)
        regular = layout.all_rows and not has_beams
        if has_beams and layout.whole_rows and float((view - view.round()).detach().abs().max()) < ALIGNED:
            regular = bool((filled.max() < 1.5) & (view.sum(-1).max() < 1.5))
        return regular, filled.round() if regular else filled * (filled > FAINT)

    def serves(self, window: PilotWindow, layout: Layout) -> bool:
        """Whether another window of antenna pilots, under the same spectra, has this system."""
        return layout is self.layout and not window.has_beams and torch.equal(window.noise_by_mode, self.window_noise)

    # Coordinates

    def to_components(self, rows: Tensor) -> Tensor:
        """The newest snapshots' rows on the template [..., B, W, R, M] -> modes by components [..., B, W, A, M]."""
        return self._view[:, : rows.shape[-3]].mH @ self._analysed(rows)

    def to_rows(self, components: Tensor) -> Tensor:
        """The adjoint of `to_components`."""
        return self._synthesised(self._view[:, : components.shape[-3]] @ components)

    def along_tones(self, pilots: Tensor, factor: Tensor) -> Tensor:
        """`pilots` [B,W,A,M] with each tone times its `factor` [B,W,1,M]."""
        return self._analysed(self._synthesised(pilots) * factor)

    def _analysed(self, rows: Tensor) -> Tensor:
        return self.basis.analysed(rows.flatten(-3, -2)).view(rows.shape)

    def _synthesised(self, components: Tensor) -> Tensor:
        return self.basis.synthesised(components.flatten(-3, -2)).view(components.shape)

    def pilots(self, window: PilotWindow) -> Tensor:
        """z."""
        return self.completed(self.layout.on_template(window.values))

    def completed(self, rows: Tensor) -> Tensor:
        """z for the snapshots' `rows` [..., B, W, R, M], with values for the missing pilots that change nothing.

        The blocks' posterior mean h given the pilots that are there is found by conjugate gradients,
        preconditioned by the posterior of an evenly filled window. Then z is h, plus what h leaves of the pilots.
        """
        if self.regular:
            return self.to_components(rows)
        with torch.set_grad_enabled(self.window.needs_gradient or (torch.is_grad_enabled() and rows.requires_grad)):
            heard = self.filled > 0
            noise, weight = self.noise * heard, heard / self.noise

            def evidence(rows: Tensor) -> Tensor:
                return self.to_components(rows * self.heard) * (weight / lifted(self.filled))

            def preconditioned(gradient: Tensor) -> tuple[Tensor, Tensor]:
                """A step in h, and the prior's precision times that step."""
                pull = self.by_blocks(noise * gradient) * heard
                return noise * (gradient - pull), pull

            mean, left, (pull,) = conjugate_gradient(
                lambda step, pull: pull + evidence(self.to_rows(step)),
                evidence(rows),
                COMPLETING_ITERATIONS,
                inverse=preconditioned,
                enough=COMPLETED * self.count,
                inner=lambda a, b: real_product(a.flatten(-3), b.flatten(-3)),
            )
            return mean + noise * (pull + left)

    # Operators

    def forward(self, cells: Tensor) -> Tensor:
        """Φx, for any number of modes."""
        response = self.band.to_tones((self._turns @ cells.flatten(-2)).unflatten(-1, cells.shape[-2:]))
        return self._analysed(response.gather(-1, self.layout.tones.expand(*response.shape[:-1], -1)))

    def adjoint(self, pilots: Tensor) -> Tensor:
        """Φᴴz, likewise."""
        tones = pilots.new_zeros(*pilots.shape[:-1], self.band.delays)
        tones.scatter_(-1, self.layout.tones.expand(pilots.shape), self._synthesised(pilots))
        paths = self.band.to_delays(tones)[..., : self.cells.shape[-1]]
        return (self._turns.mH @ paths.flatten(-2)).unflatten(-1, paths.shape[-2:])

    def covariance_times(self, pilots: Tensor) -> Tensor:
        """Kz."""
        return self.forward(self.cells * self.adjoint(pilots)) + self.noise * pilots

    def by_blocks(self, pilots: Tensor, snapshots: slice = slice(None)) -> Tensor:
        """K⁻¹z at some `snapshots`, as the blocks alone have it."""
        return multiply(self.preconditioner[..., snapshots, :], pilots)

    @cached_property
    def count(self) -> Tensor:
        """The pilots in the window, [B]."""
        return self.heard.sum((1, 2, 3)).to(self.cells.dtype)

    # What a solution says

    def mean(self, score: Tensor) -> Tensor:
        """The channel at `times`, as modes by tones: [..., B, T, A, L]."""
        return self.at_times(self.cells * score)

    def at_times(self, cells: Tensor) -> Tensor:
        epochs, coherence = self.times
        paths = (self.lines.turns(epochs) * coherence @ cells.flatten(-2)).unflatten(-1, cells.shape[-2:])
        return self.band.to_tones(paths)[..., : self.band.tones]

    def remainder(self, residual: Tensor) -> Tensor:
        """What further iterations on a `residual` would add to the newest snapshot's channel, [B,A,L].

        The blocks filter it, and the link's own profile spreads it over the band. On a fixed comb
        this alone, applied to the pilots, comes within a few tenths of a decibel of the solution.
        """
        sets = self._filtered(residual).movedim(-3, 0)
        around = self.basis.interpolated(sets.flatten(1, -2), self._ridge).unflatten(1, sets.shape[1:-1]).movedim(0, -3)
        above_first = torch.arange(self.band.tones, device=around.device) - self.layout.tones[:, 0, :, :1]
        return around.gather(-1, (above_first % self.band.delays).expand(*around.shape[:-1], -1))

    @torch.no_grad()
    def unspread(self, residual: Tensor) -> Tensor:
        """The power [B] that `remainder` leaves out, over the noise's, since the profile has no room for it."""
        lost = self._ridge / (self.basis.strength + self._ridge)
        return (power(self._filtered(residual) * lost.unsqueeze(1)) / self.noise[:, 0]).mean((-2, -1))

    def _filtered(self, residual: Tensor) -> Tensor:
        return (residual[..., :1, :, :] - self.noise[:, :1] * self.by_blocks(residual, slice(1))).squeeze(-3)

    @cached_property
    def _ridge(self) -> Tensor:
        ridge = 0.1 / self.noise.shape[1] / self.snr.detach().unsqueeze(-1)
        # Weaker components are rounding, which their weights would raise above the signal.
        return ridge.maximum(ROUNDINGS * torch.finfo(ridge.dtype).eps * self.basis.strength.amax(-1, keepdim=True))

    @cached_property
    def own_precision(self) -> Tensor:
        """The diagonal of K⁻¹, [B,W,A,M], from the blocks."""
        return self.preconditioner.diagonal(0, -2, -1).real.movedim(-1, 1).contiguous()

    def precision(self) -> Tensor:
        """The diagonal of ΦᴴK⁻¹Φ, [B,V,A,D], from the blocks."""
        links, _, antennas, size = self.shape
        lags, shifts = len(self.layout.lags), len(self.layout.shifts)
        table = self.inverse.new_zeros(links * lags * shifts, antennas * size)
        table = table.index_add(0, self.layout.pairs, self.inverse.flatten(1, 2).movedim(1, -1).flatten(0, 2))
        by_line = self._lag_turns.mH @ table.view(links, lags, -1)
        hartley = (by_line.real - by_line.imag).view(links, -1, shifts, antennas, size).transpose(2, 3)
        return self.basis.given(hartley.flatten(1, 2), self._phasors).view(self.cells.shape).relu()

    @cached_property
    def newest(self) -> tuple[Tensor, Tensor, Tensor]:
        """The newest snapshot given the others: its precision and noiseless variance [B,A,M], and a pilot's [B]."""
        filled, precision = self.filled[:, 0], positive(self.own_precision[:, 0])
        variance = (1 / precision - self.noise[:, 0]).relu().minimum(self.prior[:, 0])
        return precision, variance, (filled * variance).mean(-1).sum(-1) / positive(self.shares[:, 0].sum(-1))

    @cached_property
    def variance(self) -> Tensor:
        """[2,B,T,A,L]: the antennas' error variance, from the blocks, and the part that no sounding could remove.

        The blocks say how well a sounding at each offset could be predicted.
        Each tone takes the offset that serves it best.
        """
        offsets, basis = self.layout.offsets, self.basis
        distance = (torch.arange(self.band.tones, device=offsets.device) - offsets.unsqueeze(-1)) % self.band.delays
        total = self.mode_power[:, None, None, :, None]
        unresolved = total * basis.unresolved[:, distance][:, None, :, None]
        spread = basis.spread(self.unknown.flatten(1, 2)).unflatten(1, (-1, len(offsets), self.shape[2]))
        spread = spread.gather(-1, distance.unsqueeze(1).expand(*spread.shape[:-1], -1))
        by_mode = torch.stack(torch.broadcast_tensors((spread + unresolved).minimum(total).amin(2), unresolved.amin(2)))
        return power(self.modes.detach()).unsqueeze(1) @ by_mode

    @cached_property
    def mode_power(self) -> Tensor:
        """[B,A]."""
        return self.cells.detach().sum(1).sum(-1)

    @cached_property
    def soundings(self) -> float:
        """How many it takes to hear every sub-band and beam."""
        return soundings_of(self.window, self.layout)

    @cached_property
    def freedom(self) -> Tensor:
        """How many values the channel takes from each snapshot's pilots, [B,W]."""
        return (1 - self.noise * self.own_precision).relu().sum((2, 3))

    @property
    def values(self) -> Tensor:
        """How many z holds, [B]."""
        return (self.filled > 0).expand(self.shape).sum((1, 2, 3)).to(self.count)

    @property
    def paths(self) -> Tensor:
        """Over how many of a sounding's values the channel's power spreads, [B]."""
        return self.prior.sum((1, 2, 3)).square() / positive(self.prior.square().sum((1, 2, 3)))

    @property
    def estimate_error(self) -> Tensor:
        """Of the whole band at the first of the times, over the channel's power, [B]."""
        return self.variance[0, :, 0].mean((1, 2)) / self.mode_power.mean(-1)

    @property
    def relative_error(self) -> Tensor:
        """Of the newest snapshot's forecast, [B]."""
        return self.newest[2] / self.mode_power.mean(-1)

    @cached_property
    def snr(self) -> Tensor:
        """Of a pilot, [B]."""
        return (self.mode_power / self.usual_noise).mean(-1)

    def _queries(self, spectrum: Tensor) -> Tensor:
        """[B, A, M, W, T and O]: the snapshots' covariance with a sounding at each of the times and offsets."""
        (links, snapshots, antennas, size), (epochs, coherence) = self.shape, self.times
        turns = self.lines.turns(-self.layout.ages - epochs.unsqueeze(-1)) * coherence.detach().unsqueeze(2)
        table = (turns.flatten(1, 2) @ spectrum.flatten(2)).view(-1, antennas, size)
        rows = torch.arange(links * len(epochs) * snapshots, device=epochs.device).view(links, -1, 1, snapshots)
        rows = rows * len(self.layout.shifts) + self.layout.to_offsets.unsqueeze(1)
        return table[rows.flatten(1, 2)].permute(0, 3, 4, 2, 1)


@lru_cache(4)
def _hartley_phasors(
    shifts: tuple[int, ...], delays: int, band: Band, real: torch.dtype, device: torch.device
) -> Tensor:
    """[J,D] of each shift and delay. Hartley's cos + sin stands for one, which halves the work."""
    cycles = torch.tensor(shifts, device=device).unsqueeze(-1) * torch.arange(delays, device=device) % band.delays
    angle = cycles.to(real) * (2 * math.pi / band.delays)
    return angle.cos() + angle.sin()


@lru_cache(1)  # hops change the snapshots in every epoch, but not this
def _component_spectrum(cells: Tensor, basis: Basis, phasors: Tensor, with_gradient: bool) -> Tensor:
    """[B,V,J,A,M]: the Doppler spectrum between a component and itself in a sounding so many tones away."""
    half = 0.5 * basis.taken(cells.flatten(1, 2), phasors).unflatten(1, cells.shape[1:3]).transpose(2, 3)
    mirrored = half.flip(2)
    return torch.complex(half + mirrored, mirrored - half)
