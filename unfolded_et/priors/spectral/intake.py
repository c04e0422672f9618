"""From one epoch's pilots to a slot of the window."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.axes import Band
from unfolded_et.priors.spectral.belief import Link, SpectralBelief
from unfolded_et.priors.spectral.spectra import zero_delay
from unfolded_et.priors.spectral.window import PilotWindow, usual_gaps
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import PilotOperator, SubsampledDFT
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, pick, positive
from unfolded_et.tracking.pilots import Pilots, SplitPilots

HIGHEST_SNR = 5e3  # pilots are taken as no cleaner, since the networks have seen none that were
ROUNDING = 1e-5  # a change of units that is no larger is none


class Intake(NamedTuple):
    link: Link  # in the new units, and still without the slot
    slot: PilotWindow
    fitting: Tensor  # [B, R, L] which of its pilots the gate's candidates may see
    scale: Tensor  # [B] from the new units to working units
    ratio: Tensor  # [B] from the old units to the new


def taken_in(belief: SpectralBelief, pilots: SplitPilots, started: Tensor) -> Intake:
    """The pilots in the last packet's frame, and everything in units where their noise is one."""
    band, link, any_heard = belief.band, belief.link, pilots.all.heard
    repeats, fitting = (on_band(_grid(part.phi).gain.real.sign(), part.phi, band) for part in pilots[:2])
    values, heard = on_band(pilots.all.y, pilots.all.phi, band) / repeats.clamp_min(1), repeats.bool()

    noise_scale = (energy(pilots.fitting.y.detach()) / (HIGHEST_SNR * pilots.fitting.count[:, 0])).clamp_min(1).sqrt()
    scale = torch.where(any_heard, noise_scale / positive(gain(pilots.fitting)), belief.scale)
    ratio = belief.scale / scale
    changed = started & ((ratio - 1).abs() > ROUNDING)
    ratio = torch.where(changed, ratio, 1)
    link, frame = link.rescaled(ratio) if may_be_set(changed) else link, link.window.frame[:, 0]
    if may_be_clear(started):
        reach, first = first_frame(heard, band, scale.dtype)
        frame = pick(started, frame, first)
        link = link._replace(spectra=link.spectra._replace(reach=pick(started, link.spectra.reach, reach)))

    beams = _beams(pilots.all.phi)
    beams = link.modes.detach()[:, :0] if beams is None else beams / _beam_norm(beams)[:, None, None]
    noise = torch.where(any_heard, 1, link.window.noise[:, 0])
    parts = values * (band.ramp(frame) / noise_scale[:, None, None]), heard, beams, noise, 0 * noise, frame
    return Intake(link, PilotWindow._make(part.unsqueeze(1) for part in parts), fitting.bool(), scale, ratio)


def on_band(values: Tensor, phi: PilotOperator, band: Band) -> Tensor:
    """Sum the `values` [B,M] of phi's rows into [B,R,L]."""
    index, (antennas, subcarriers), beams = _grid(phi).index, _grid(phi).grid, _beams(phi)
    rows = antennas if beams is None else beams.shape[-2]
    place = index // subcarriers * band.tones + band.places[index % subcarriers]
    return values.new_zeros(len(values), rows * band.tones).scatter_add(-1, place, values).unflatten(-1, (rows, -1))


def read_by(pilots: Pilots, rows: Tensor) -> Tensor:
    """What the pilots [B,M] read of `rows` [B,R,K], which antennas or unit beams hear."""
    phi = _grid(pilots.phi)
    return rows.flatten(1).gather(-1, phi.index) * (phi.gain.real.sign() * gain(pilots).unsqueeze(-1))


def gain(pilots: Pilots) -> Tensor:
    """What the channel in working units is multiplied by [B] on its way to a pilot of a unit beam."""
    largest, beams = _grid(pilots.phi).gain.real.amax(-1), _beams(pilots.phi)
    return largest if beams is None else largest * _beam_norm(beams)


def first_frame(heard: Tensor, band: Band, real: torch.dtype) -> tuple[Tensor, Tensor]:
    """The reach [B] of a sounding `heard` [B,R,L], and the frame [B,2] that makes room for early paths."""
    reach = band.delays / usual_gaps(heard).to(real)
    return reach, torch.stack([torch.zeros_like(reach), zero_delay(reach)], -1)


def _beam_norm(beams: Tensor) -> Tensor:
    """The root mean square [B] of the beams that are not zero."""
    sizes = energy(beams)
    return positive(sizes.sum(-1) / sizes.count_nonzero(-1).clamp_min(1)).sqrt()


def _grid(phi: PilotOperator) -> SubsampledDFT | BeamSounding:
    assert isinstance(phi, SubsampledDFT | BeamSounding)
    return phi


def _beams(phi: PilotOperator) -> Tensor | None:
    return phi.beams if isinstance(phi, BeamSounding) else None
