"""First spectra, from a single sounding."""

import torch
from torch import Tensor

from unfolded_et.engines.spectral.belief import Link, SpectralBelief, merged
from unfolded_et.engines.spectral.extent import most_delays
from unfolded_et.engines.spectral.inference import Fit, Inference
from unfolded_et.engines.spectral.intake import HIGHEST_SNR
from unfolded_et.engines.spectral.noise import floor_of, with_noise_levels
from unfolded_et.engines.spectral.pattern import layout_of
from unfolded_et.engines.spectral.spectra import starting_spectra
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.tensors import energy, pick, power

ITERATIONS = 3
WEAK = 0.1  # of the modes' mean power
SMALL_ARRAY = 8  # antennas


def warmed_up(
    inference: Inference,
    belief: SpectralBelief,
    link: Link,
    fresh: Tensor,
    array: tuple[int, ...] | None,
    learns_noise: bool,
) -> Link:
    """The link with the spectra and the noise of `fresh` links [B] made from the newest snapshot alone."""
    band, (links, antennas) = belief.band, link.modes.shape[:2]
    modes = dft_codebook(array or (antennas,), link.modes).expand(links, -1, -1)
    modes = modes if link.window.has_beams else inference.site.modes(modes)
    if not link.window.has_beams and antennas < SMALL_ARRAY:
        # So few beams, fitted to some of the antennas, would claim to know the others.
        each_alone = torch.eye(antennas, dtype=modes.dtype, device=modes.device).expand_as(modes)
        modes = pick(link.window.heard[:, 0].any(-1).all(-1), modes, each_alone)
    window, reach, zeros = link.window.newest(1), link.spectra.reach, torch.zeros_like(belief.scale)
    # The mean power, not the mean log: what the noise starts out without, the spectra would take for paths.
    layout, level = layout_of(window), window.level.exp().mean((1, 2)).log()
    if not belief.noise_known:
        floor = floor_of(*(layout.on_template(part)[:, 0] for part in (window.values.detach(), window.heard)))
        least = energy(window.values.detach().flatten(1)) / (HIGHEST_SNR * window.heard.sum((1, 2, 3)).clamp_min(1))
        level = torch.where(floor > 0, (floor.maximum(least) / window.noise[:, 0]).log(), level)
    window = window._replace(level=level[:, None, None].expand_as(window.level))
    strength, filled = _measured_power(window, modes, len(layout.template))
    spectra = starting_spectra(torch.ones_like(strength), reach, most_delays(reach, layout.stride, band), band)
    # Until the first pilots the spectra are a map's, if there is one.
    mapped = link._replace(spectra=link.spectra.spanning(spectra.extent))
    spectra = merged(belief.learning, link._replace(spectra=spectra), mapped).spectra
    spectra = spectra._replace(power=_or_expected(strength, filled > 0.01, spectra.power.exp()).log())

    cold = Link(window, inference.site.spectra(spectra, band), modes, link.profile).with_new_basis()
    for layer in range(1, len(inference.learner.layer_values)):
        system = inference.at_newest(belief, cold)
        pilots = system.pilots(window)
        fit = Fit.of(system, pilots, ITERATIONS, layer, window.needs_gradient)
        cold = inference.learn(cold, fit, zeros, zeros, layer).link
        if learns_noise:
            cold = with_noise_levels(cold, system, pilots, belief.noise_known)
        cold = cold.with_new_basis()

    levels = cold.window.level.expand_as(link.window.level)
    return merged(fresh, cold._replace(window=link.window._replace(level=levels)), link)


def first_heard(system: WindowSystem, age: Tensor) -> Tensor:
    """The modes [B,A] that a link's first sweep of beams reaches only now."""
    heard = system.shares > 0.5
    return heard[:, 0] & ~heard[:, 1:].any(1) & (age < heard.shape[1]).unsqueeze(-1)


def with_first_heard(link: Link, system: WindowSystem, new: Tensor) -> Link:
    """With the power of the `new` modes [B,A] as measured, and of the unheard as the others or a map suggest."""
    measured = _measured_power(link.window.newest(1), link.modes, system.shape[-1])[0]
    strength, heard = torch.where(new, measured, link.spectra.power.exp()), system.shares.sum(1) > 0.5
    strength = pick(link.spectra.all_alike(~heard), _or_expected(strength, heard, torch.ones_like(strength)), strength)
    return link._replace(spectra=link.spectra._replace(power=pick(new.any(-1), strength.log(), link.spectra.power)))


def _measured_power(snapshot: PilotWindow, modes: Tensor, tones: int) -> tuple[Tensor, Tensor]:
    """Each mode's power [B,A] in one snapshot, and the share [B,A] of its `tones` that were heard."""
    view = snapshot.beams[:, 0] @ modes.detach() if snapshot.has_beams else modes.detach()
    count = (snapshot.heard[:, 0].sum(-1).unsqueeze(1).to(snapshot.noise) @ power(view)).squeeze(1)
    noise = snapshot.noise_by_mode[:, 0]
    strength = energy(view.mH @ snapshot.values[:, 0]) / (count + 1e-6) - noise
    return strength.maximum(0.3 * noise * count.clamp_min(1).rsqrt()), count / tones


def _or_expected(strength: Tensor, known: Tensor, shape: Tensor) -> Tensor:
    """The `strength` [B,A] where it is `known`, and elsewhere a `shape` that is scaled to fit it."""
    shape = shape / shape.mean(-1, keepdim=True)
    count = known.sum(-1, keepdim=True).clamp_min(1)
    # Modes that should be weak say little of the strong ones.
    expected = ((shape * known).sum(-1, keepdim=True) / count).clamp_min(WEAK)
    typical = ((strength * known).sum(-1, keepdim=True) + 1e-3) / count
    return torch.where(known, strength, shape * typical / expected)
