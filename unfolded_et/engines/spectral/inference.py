"""From a link's window and spectra to its channel, and to better spectra."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from unfolded_et.engines.spectral import corrected_dft
from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.basis import Basis, Eigenbasis, turned_modes
from unfolded_et.engines.spectral.belief import Link, SpectralBelief
from unfolded_et.engines.spectral.calibration import Calibration
from unfolded_et.engines.spectral.descent import Solution, Start, solve
from unfolded_et.engines.spectral.learner import SUMMARY, Circumstances, Learner, Network
from unfolded_et.engines.spectral.pattern import layout_of
from unfolded_et.engines.spectral.probes import probed_variance
from unfolded_et.engines.spectral.site import Site
from unfolded_et.engines.spectral.system import Times, WindowSystem
from unfolded_et.radio.front_end import EXAMINED_EVERY
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import any_along, energy, lifted, positive, power
from unfolded_et.settings import require_within

TOLERANCE = 0.05  # the residual's power at which a solve stops, over the error that it is to reach
LINE_COHERENCE = 1.5  # a Doppler line stands for a band this many times its spacing
BETWEEN_SEGMENTS = 0.05  # the share of the blocks' variance that stays, whatever the probes find
UNHEARD_SHARE = 0.5  # the least error of an antenna that the window never hears, over its power


class Due(NamedTuple):
    """The work that a settled link needs only now and then."""

    step: bool  # on the spectra
    look: bool  # at the radio, the noise and the basis


@dataclass(frozen=True)
class SpectralSettings:
    width: int = 32  # of the networks
    window: int = 16  # epochs; hops and moving combs lengthen it
    warm_up_layers: int = 4  # steps on the spectra at a refresh; every other epoch takes one
    birth_layers: int = 4  # of the FISTA that finds new paths
    comb_period: int = 12  # once the window is full, the spectra take a step this often: on a fixed pattern,
    hop_period: int = 3  # on a moving one,
    beam_period: int = 4  # and on beams
    comb_iterations: int = 2  # conjugate gradients, at most: on a fixed pattern,
    hop_iterations: int = 8  # on a moving one up to 18 dB, and more beyond;
    query_iterations: int = 24  # to predict or smooth
    audited: bool = False  # a network scales the variance by how the link and its radio have lately behaved
    scattered: bool = False  # take pilots at scattered positions on any band
    wide_band: int = 0  # or from so many tones on; a model without this may have a controller that was trained for them
    site_antennas: int = 0  # of the site whose starting modes and spectra it has learned; fine-tuning sets it

    def __post_init__(self) -> None:
        require_within(self, 2, math.inf, "width", "window")
        require_within(self, 1, math.inf, "warm_up_layers", "birth_layers", "comb_period", "hop_period", "beam_period")
        require_within(self, 1, math.inf, "comb_iterations", "hop_iterations", "query_iterations")
        require_within(self, 0, math.inf, "site_antennas", "wide_band")

    def due(self, epochs: int, system: WindowSystem) -> Due:
        """After so many `epochs`, for the `system`'s pattern."""
        on_antennas = self.comb_period if system.layout.fixed else self.hop_period
        period = self.beam_period if system.window.has_beams else on_antennas
        return Due(epochs % period == 0, epochs % max(period, EXAMINED_EVERY) == 0)


class Fit(NamedTuple):
    """A solved window. Variances are by antenna, and not yet calibrated."""

    system: WindowSystem
    solution: Solution
    variance: Tensor  # [B, T, A, L]
    unresolved: Tensor  # [B, T, A, L] the part of it that no sounding could remove

    @staticmethod
    def of(
        system: WindowSystem, z: Tensor, iterations: Tensor | int, seed: int, unrolled: bool, start: Start | None = None
    ) -> "Fit":
        """See `solve`. A link with no `iterations` [B] gets no solution."""
        (variance, unresolved), enough = system.variance, tolerance(system)
        if not system.regular or system.layout.cuts:
            # The blocks overlook the holes that missing pilots leave, and what one segment says of the next.
            least = BETWEEN_SEGMENTS if system.layout.cuts else 1
            variance = (least * variance).maximum(probed_variance(system, seed, iterations, enough))
            unresolved = unresolved.minimum(variance)
        return Fit(system, solve(system, z, iterations, enough, start, unrolled), variance, unresolved)


class Learned(NamedTuple):
    link: Link
    summary: Tensor  # [B, SUMMARY]
    freedom: Tensor  # [B, D]


class Inference(nn.Module):
    def __init__(self, settings: SpectralSettings) -> None:
        super().__init__()
        self.learner = Learner(1 + settings.warm_up_layers, settings.width)
        self.fading = Network(SUMMARY, settings.width // 2, (-4.5,))
        self.calibration = Network(SUMMARY + 4, settings.width, (0.0, 0.0))
        self.site = Site(settings.site_antennas)
        # Checkpoints store the weights of this one under the name `audit`.
        self.audit = Calibration(settings.width // 2) if settings.audited else None

    def system(self, belief: SpectralBelief, epochs: Tensor | None = None, cells: Tensor | None = None) -> WindowSystem:
        """For `epochs` [T] after the newest snapshot. `cells` [B,V,A,D] stand in for the spectra's.

        By default it is for the present. Through beams it is for the next epoch too, which serves to choose them.
        """
        link, band, layout = belief.link, belief.band, layout_of(belief.link.window)
        if epochs is None:
            epochs = belief.silence.new_tensor([0, 1] if link.window.has_beams else [0])
        basis = basis_for(link.profile, layout.template, band, layout.cuts)
        cells = link.spectra.cells() if cells is None else cells
        return WindowSystem(link.window, layout, band, basis, link.modes, cells, self._times(belief, epochs))

    def at_newest(self, belief: SpectralBelief, link: Link) -> WindowSystem:
        """For another `link` in place of the belief's, at the time of its newest snapshot."""
        silence = torch.zeros_like(belief.silence)
        return self.system(replace(belief, link=link, silence=silence), silence[:1])

    def _times(self, belief: SpectralBelief, epochs: Tensor) -> Times:
        """Far from the newest pilots, no line keeps its phase."""
        distance = (epochs + belief.silence.unsqueeze(-1)).relu().unsqueeze(-1)
        width = LINE_COHERENCE * doppler_lines(epochs.dtype, epochs.device).width
        rate = self.fading(belief.summary).clamp(-9, 0).exp().unsqueeze(-1)
        exponent = (distance * width).square().square() + (distance * rate).square()
        return Times(epochs, (-exponent.clamp_max(30)).exp())

    def learn(self, link: Link, fit: Fit, age: Tensor, surprise: Tensor, layer: int) -> Learned:
        """One layer: a step on the spectra and on the modes."""
        system, score, modes = fit.system, fit.solution.score, link.modes
        cells, precision = system.cells, system.precision()
        known, over_noise = _circumstances(system, link, age, surprise), cells / system.usual_noise[:, None, :, None]
        step = self.learner(link.spectra, over_noise, cells * power(score), cells * precision, known, layer)
        # Modes that are the receiver's own beams stay so, since the window is then solved far faster.
        if not (link.window.has_beams and system.regular):
            # A neighbour has directions too, and modes that hold it apart can null it.
            noise = (system.noise * (system.filled > 0)).expand(system.shape)
            of_noise = noise, fit.solution.dual, system.own_precision
            with torch.set_grad_enabled(link.window.needs_gradient):
                powers, scores, precisions = (
                    torch.cat([part.transpose(1, 2).flatten(2) for part in both], -1)
                    for both in zip((cells, score, precision), of_noise, strict=True)
                )
            modes = turned_modes(modes, powers, scores, precisions, step.turn_rate, step.turn_doubt)
        return Learned(link._replace(spectra=step.spectra, modes=modes), step.summary, step.freedom)

    def calibrated(self, system: WindowSystem, variance: Tensor, unresolved: Tensor, belief: SpectralBelief) -> Tensor:
        """The variance [B,T,A,L], raised for what the Gaussian model leaves out: the spectra's own errors.

        Factors act on the odds against the channel's power, which stays the limit. Spectra that
        estimate well hold less power than the channel has, so near that limit the measured power takes over.
        """
        limit = (power(system.modes.detach()) @ system.mode_power.unsqueeze(-1)).unsqueeze(1)
        mean = positive(variance.mean((2, 3)))
        shares = torch.stack([mean / limit.mean((2, 3)), unresolved.mean((2, 3)) / mean], 1)
        distance = (system.times.epochs + belief.silence.unsqueeze(-1)).clamp(0, 12).log1p().unsqueeze(1)
        described = belief.summary.unsqueeze(-1).expand(-1, -1, mean.shape[1])
        through_beams = torch.full_like(distance, belief.link.window.has_beams)
        features = torch.cat([described, (shares + 1e-4).log() / 4, distance / 2, through_beams], 1)
        on_rest, on_unresolved = self.calibration(features).clamp(-4, 4).exp()[..., None, None].unbind(1)
        raised = on_rest * (variance - unresolved).relu() + on_unresolved * unresolved
        raised = raised * belief.calibration.exp().view(-1, 1, 1, 1)
        share = raised / positive((limit - variance).relu() + raised)
        if not (system.layout.all_rows or belief.link.window.has_beams):
            share = share.maximum(UNHEARD_SHARE * ~any_along(system.heard).any(1)[:, None, :, None])
        return share * limit * (share.detach() * belief.excess.view(-1, 1, 1, 1)).exp()


# A state stores only the profile, and keeps the same one for several epochs.
_made = WeakTensorKeyDictionary()


def basis_for(profile: Tensor, template: tuple[int, ...], band: Band, cuts: tuple[int, ...] = ()) -> Basis:
    """For a delay `profile` [B, delays], as a `Link` holds it."""
    basis = _made.get(profile)
    if basis is None or (basis.template, basis.cuts) != (template, cuts):
        # A link that has failed is caught after the epoch, and must not take the batch with it here.
        finite = profile.nan_to_num(0, 0, 0)
        snr = positive(finite.sum(-1, keepdim=True))
        basis = _made[profile] = (
            corrected_dft.basis_of(finite / snr, snr, template, band)
            if corrected_dft.suits(template, cuts)
            else Eigenbasis.of(finite / snr, template, cuts, band)
        )
    return basis


def tolerance(system: WindowSystem) -> Tensor:
    """[B] for `solve`."""
    variance, unresolved = system.variance
    return TOLERANCE * (variance - unresolved).mean((2, 3)).amin(1) / system.usual_noise.mean(-1)


@torch.no_grad()
def power_excess(system: WindowSystem, belief: SpectralBelief) -> Tensor:
    """The next `SpectralBelief.excess`."""
    window, doubt = belief.link.window, lifted(3 * system.count.sqrt() * system.usual_noise.mean(-1))
    signal = energy(window.values.flatten(1)) - (system.heard.sum((2, 3)) * window.noise_by_mode.mean(-1)).sum(-1)
    modelled = (system.shares.sum(1) * system.mode_power).sum(-1) * system.shape[-1]
    return ((signal.relu() + doubt) / (modelled + doubt)).log().clamp(-2, 3)


def _circumstances(system: WindowSystem, link: Link, age: Tensor, surprise: Tensor) -> Circumstances:
    rows, antennas = any_along(system.heard).sum((1, 2)).clamp_min(1), system.shape[2]
    soundings = system.layout.turns * antennas * system.live.sum(-1).clamp_min(1) / rows
    age = age.to(surprise)
    return Circumstances(
        age=age,
        looks=system.count / antennas,
        width=(system.count / rows).clamp_min(1),
        soundings=soundings.to(age).minimum(age + 1),
        unfolding=(system.band.delays / system.layout.stride / link.spectra.reach).clamp_min(1),
        surprise=surprise,
        sounded=system.shares.sum(1) > 0.05,
    )
