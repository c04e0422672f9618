"""From a link's window and spectra to its channel, and to better spectra."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_et.priors.spectral.axes import Band, doppler_lines
from unfolded_et.priors.spectral.basis import channels_for, turned_modes
from unfolded_et.priors.spectral.belief import Link
from unfolded_et.priors.spectral.learner import SUMMARY, Circumstances, Learner, Network
from unfolded_et.priors.spectral.probes import probed
from unfolded_et.priors.spectral.system import Solution, Times, WindowSystem
from unfolded_et.priors.spectral.window import Layout
from unfolded_et.sensing.tensors import lifted, positive, power
from unfolded_et.settings import require_within

TOLERANCE = 0.05  # the residual's power at which a solve stops, over the error that it is to reach
IRREGULAR_ITERATIONS = 60
LINE_COHERENCE = 1.5  # a Doppler line stands for a band this many times its spacing
NOISE_RATE, NOISE_DOUBT = 0.5, 4.0


@dataclass(frozen=True)
class SpectralSettings:
    width: int = 32  # of the networks
    window: int = 16  # epochs; hops and moving combs lengthen it
    warm_up_layers: int = 4  # steps on the spectra at a refresh; every other epoch takes one
    birth_layers: int = 4  # of the FISTA that finds new paths
    comb_period: int = 4  # once the window is full, the spectra take a step this often: on a fixed pattern,
    hop_period: int = 2  # and on a moving one
    comb_iterations: int = 2  # conjugate gradients, at most: on a fixed pattern,
    hop_iterations: int = 12  # on a moving one,
    query_iterations: int = 24  # and to predict or smooth

    def __post_init__(self) -> None:
        require_within(self, 2, math.inf, "width", "window")
        require_within(self, 1, math.inf, "warm_up_layers", "birth_layers", "comb_period", "hop_period")
        require_within(self, 1, math.inf, "comb_iterations", "hop_iterations", "query_iterations")


class Fit(NamedTuple):
    """A solved window. Variances are by antenna, and not yet calibrated."""

    system: WindowSystem
    solution: Solution
    variance: Tensor  # [B, T, A, L]
    unresolved: Tensor  # [B, T, A, L] the part of it that no sounding could remove
    precision: Tensor | None  # [B, V, A, D] where it came as a by-product


class Learned(NamedTuple):
    link: Link
    summary: Tensor  # [B, SUMMARY]
    freedom: Tensor  # [B, D]


class Inference(nn.Module):
    def __init__(self, settings: SpectralSettings) -> None:
        super().__init__()
        self.learner = Learner(1 + settings.warm_up_layers, settings.width)
        self.fading = Network(SUMMARY, settings.width // 2, (-4.5,))
        self.calibration = Network(SUMMARY + 3, settings.width, (0.0, 0.0))

    def times(self, epochs: Tensor, silence: Tensor, summary: Tensor) -> Times:
        """Far from the newest pilots, `silence` [B] epochs ago, no line keeps its phase."""
        distance = (epochs + silence.unsqueeze(-1)).relu().unsqueeze(-1)
        width = LINE_COHERENCE * doppler_lines(epochs.dtype, epochs.device).width
        rate = self.fading(summary).clamp(-9, 0).exp().unsqueeze(-1)
        exponent = (distance * width).square().square() + (distance * rate).square()
        return Times(epochs, (-exponent.clamp_max(30)).exp())

    def system(self, link: Link, layout: Layout, band: Band, times: Times, cells: Tensor | None = None) -> WindowSystem:
        channels = channels_for(link.profile, layout.template, band)
        cells = link.spectra.cells() if cells is None else cells
        return WindowSystem(link.window, layout, band, channels, link.modes, cells, times)

    def fit(
        self, system: WindowSystem, pilots: Tensor, iterations: int, seed: int, wanted: Tensor | None = None
    ) -> Fit:
        """Of a regular window, only the links `wanted` [B] are iterated on."""
        if not system.layout.regular:
            tolerance = TOLERANCE * (0.3 + 0.01 * system.mode_power.mean(-1))
            precision, variance = probed(system, seed, IRREGULAR_ITERATIONS, tolerance)
            return Fit(system, system.solve(pilots, IRREGULAR_ITERATIONS, tolerance), variance, 0 * variance, precision)
        variance, unresolved = system.variance
        tolerance = TOLERANCE * (variance - unresolved).mean((2, 3)).amin(1)
        tolerance = tolerance if wanted is None else tolerance.masked_fill(~wanted, math.inf)
        return Fit(system, system.solve(pilots, iterations, tolerance), variance, unresolved, None)

    def learn(self, link: Link, fit: Fit, known: Circumstances, layer: int, noise_known: bool) -> Learned:
        """One layer: a step on the spectra, on the modes and, unless it is known, on the noise."""
        system, score = fit.system, fit.solution.score
        cells, precision = system.cells, system.precision() if fit.precision is None else fit.precision
        step = self.learner(link.spectra, cells, cells * power(score), cells * precision, known, layer)
        modes = turned_modes(link.modes, cells, score, precision, step.turn_rate, step.turn_doubt)
        window = link.window
        if not noise_known:
            with torch.no_grad():
                found = (power(fit.solution.dual) * system.noise * system.live[..., None, None]).sum((1, 2, 3))
                expected = (system.count - step.freedom.sum(-1)).relu()
                change = ((found + NOISE_DOUBT) / (expected + NOISE_DOUBT)).clamp(0.1, 10) ** NOISE_RATE
            window = window._replace(noise=window.noise * change.unsqueeze(-1))
        return Learned(Link(window, step.spectra, modes, link.profile), step.summary, step.freedom)

    def calibrated(self, fit: Fit, silence: Tensor, summary: Tensor) -> Tensor:
        """The variance [B,T,A,L], raised for what the Gaussian model leaves out: the spectra's own errors.

        Factors act on the odds against the channel's power, which stays the limit.
        """
        system, variance, unresolved = fit.system, fit.variance, fit.unresolved
        limit = (power(system.modes.detach()) @ system.mode_power.unsqueeze(-1)).unsqueeze(1)
        mean = positive(variance.mean((2, 3)))
        shares = torch.stack([mean / limit.mean((2, 3)), unresolved.mean((2, 3)) / mean], 1)
        distance = (system.times.epochs + silence.unsqueeze(-1)).clamp(0, 12).log1p().unsqueeze(1)
        described = summary.unsqueeze(-1).expand(-1, -1, mean.shape[1])
        features = torch.cat([described, lifted(shares, 1e-4).log() / 4, distance / 2], 1)
        on_rest, on_unresolved = self.calibration(features).clamp(-4, 4).exp()[..., None, None].unbind(1)
        raised = on_rest * (variance - unresolved).relu() + on_unresolved * unresolved
        return raised / positive((1 - variance / limit).relu() + raised / limit)


def link_profile(link: Link) -> Tensor:
    """The delay profile [B, the band's delays] of all modes together."""
    profile = link.spectra.by_mode_and_delay().detach().sum(1)
    return pad(profile / profile.sum(-1, keepdim=True), (0, link.profile.shape[-1] - profile.shape[-1]))
