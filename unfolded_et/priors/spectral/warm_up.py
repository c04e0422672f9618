"""First spectra, from a single sounding."""

from functools import partial

import torch
from torch import Tensor

from unfolded_et.priors.spectral.basis import starting_modes
from unfolded_et.priors.spectral.belief import Link, SpectralBelief
from unfolded_et.priors.spectral.extent import most_delays
from unfolded_et.priors.spectral.inference import Inference
from unfolded_et.priors.spectral.intake import HIGHEST_SNR
from unfolded_et.priors.spectral.spectra import starting_spectra
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.priors.spectral.window import PilotWindow, layout_of
from unfolded_et.sensing.tensors import energy, lifted, pick, power
from unfolded_et.tracking.parts import map_tensors

ITERATIONS = 3
QUANTILE, EXPONENTIAL_QUANTILE = 0.3, 0.357
FEWEST_FOR_NOISE = 16  # pilots
SMALL_ARRAY = 8  # antennas


def warmed_up(
    inference: Inference, belief: SpectralBelief, link: Link, fresh: Tensor, array: tuple[int, ...] | None
) -> tuple[Link, Tensor]:
    """The link with the spectra of `fresh` links [B] made from the newest slot alone, and its rescaling [B]."""
    band, (links, antennas) = belief.band, link.modes.shape[:2]
    modes = starting_modes(array or (antennas,), link.modes).expand(links, -1, -1)
    if not link.window.has_beams and antennas < SMALL_ARRAY:
        # So few beams, fitted to some of the antennas, would claim to know the others.
        each_alone = torch.eye(antennas, dtype=modes.dtype, device=modes.device).expand_as(modes)
        modes = pick(link.window.heard[:, 0].any(-1).all(-1), modes, each_alone)
    layout, ratio = layout_of(link.window.newest(1)), torch.ones_like(belief.scale)
    if not belief.noise_known:
        window = link.window.newest(1)
        floor = _noise_floor(*(layout.on_template(part)[:, 0] for part in (window.values.detach(), window.heard)))
        ratio = torch.where(fresh, floor.rsqrt(), 1)
        link = link.rescaled(ratio)._replace(window=link.window.rescaled(ratio)._replace(noise=link.window.noise))
    window, reach, zeros = link.window.newest(1), link.spectra.reach, torch.zeros_like(ratio)
    strength, filled = _measured_power(window, modes, len(layout.template))
    spectra = starting_spectra(
        _or_typical(strength, filled > 0.01), reach, most_delays(reach, layout.stride, band), band
    )

    cold = Link(window, spectra, modes, link.profile).with_new_channels()
    for layer in range(1, len(inference.learner.layer_values)):
        system = inference.system(cold, layout, band, inference.now(zeros, belief.summary))
        fit = inference.fit(system, system.pilots(window), ITERATIONS, layer)
        cold = inference.learn(cold, fit, zeros, zeros, layer, belief.noise_known).link.with_new_channels()

    width = max(cold.spectra.cell.shape[-1], link.spectra.cell.shape[-1])
    cold = cold._replace(window=link.window._replace(noise=link.window.noise * cold.window.noise / window.noise))
    both = (each._replace(spectra=each.spectra.spanning(each.spectra.extent, width)) for each in (cold, link))
    merged = map_tensors(partial(pick, fresh), *both)
    return merged._replace(spectra=merged.spectra.spanning(merged.spectra.extent)), ratio


def first_heard(system: WindowSystem, age: Tensor) -> Tensor:
    """The modes [B,A] that a link's first sweep of beams reaches only now."""
    heard = system.filled[..., 0] > 0.5
    return heard[:, 0] & ~heard[:, 1:].any(1) & (age < heard.shape[1]).unsqueeze(-1)


def with_first_heard(link: Link, system: WindowSystem, new: Tensor) -> Link:
    """With the power of the `new` modes [B,A] as measured, and of those still unheard as the others suggest."""
    measured = _measured_power(link.window.newest(1), link.modes, system.shape[-1])[0]
    strength = _or_typical(torch.where(new, measured, link.spectra.power.exp()), system.filled.sum((1, 3)) > 0.5)
    return link._replace(spectra=link.spectra._replace(power=pick(new.any(-1), strength.log(), link.spectra.power)))


def _measured_power(slot: PilotWindow, modes: Tensor, tones: int) -> tuple[Tensor, Tensor]:
    """Each mode's power [B,A] in one slot with unit noise, and the share [B,A] of its `tones` that were heard."""
    view = (slot.beams[:, 0] @ modes if slot.has_beams else modes).detach()
    count = (slot.heard[:, 0].sum(-1).unsqueeze(1).to(slot.noise) @ power(view)).squeeze(1)
    strength = energy(view.mH @ slot.values[:, 0].detach()) / lifted(count, 1e-6) - 1
    return strength.maximum(0.3 * count.clamp_min(1).rsqrt()), count / tones


def _or_typical(strength: Tensor, known: Tensor) -> Tensor:
    typical = lifted((strength * known).sum(-1, keepdim=True), 1e-3) / known.sum(-1, keepdim=True).clamp_min(1)
    return torch.where(known, strength, typical)


def _noise_floor(rows: Tensor, heard: Tensor) -> Tensor:
    """The noise power [B] in a first sounding [B,R,M]: most of its delays and directions are empty."""
    count = heard.sum((1, 2))
    taper = torch.hann_window(rows.shape[-1] + 2, False, dtype=rows.dtype.to_real(), device=rows.device)[1:-1]
    spectrum = power(torch.fft.fft2(rows * taper)).flatten(1) / (taper.square().mean() * count.clamp_min(1)[:, None])
    floor = spectrum.quantile(QUANTILE, -1) / EXPONENTIAL_QUANTILE
    return torch.where(count >= FEWEST_FOR_NOISE, floor.maximum(spectrum.mean(-1) / HIGHEST_SNR), 1)
