"""From one epoch's pilots to a snapshot of the window."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.belief import Link, SpectralBelief
from unfolded_et.engines.spectral.pattern import usual_gaps
from unfolded_et.engines.spectral.spectra import first_path
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.radio import syncs
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import PilotOperator, SubsampledDFT
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, pick, positive, power

HIGHEST_SNR = 5e3  # pilots are taken as no cleaner, since the networks have seen none that were
ROUNDING = 1e-5  # a change of units that is no larger is none


class Intake(NamedTuple):
    link: Link  # in the new units, and still without the snapshot
    snapshot: PilotWindow  # where the pilots lie; it has no values yet
    scale: Tensor  # [B] from the new units to working units
    noise: Tensor  # [B] of a pilot, in working units


def taken_in(belief: SpectralBelief, state: RadioState, pilots: SplitPilots) -> Intake:
    """Room for the pilots, in units where their stated noise is one unless the radio's gain has moved."""
    band, link, any_heard, started = belief.band, belief.link, pilots.all.heard, state.started
    heard = heard_by(pilots.all.phi, band)
    noise = (energy(pilots.fitting.y.detach()) / (HIGHEST_SNR * pilots.fitting.count[:, 0])).clamp_min(1)
    scale = torch.where(any_heard, noise.sqrt() / positive(received_gain(state, pilots.fitting)), belief.scale)
    if not belief.noise_known:
        link = link._replace(window=link.window.restated(link.window.usual_level.mean(-1) * any_heard))
    ratio = belief.scale / scale
    changed = started & ((ratio - 1).abs() > ROUNDING)
    link = link.rescaled(torch.where(changed, ratio, 1)) if may_be_set(changed) else link
    sync = link.window.sync[:, 0]
    if may_be_clear(started):
        reach, first = first_sync(heard, band, scale.dtype)
        sync = pick(started, sync, first)
        link = link._replace(spectra=link.spectra._replace(reach=pick(started, link.spectra.reach, reach)))

    beams = _beams(pilots.all.phi)
    beams = link.modes.detach()[:, :0] if beams is None else beams / _beam_norm(pilots.all.phi)[:, None, None]
    stated = torch.where(any_heard, 1, link.window.noise[:, 0])
    parts = torch.zeros_like(heard, dtype=beams.dtype), heard, beams, stated, 0 * stated, sync, link.window.usual_level
    return Intake(link, PilotWindow._make(part.unsqueeze(1) for part in parts), scale, noise)


def filled(belief: SpectralBelief, pilots: Pilots, noise: Tensor) -> PilotWindow:
    """The window with these `pilots` of the link's own channel in its newest snapshot, under this `noise` [B].

    A snapshot has one stated noise, so the chains' gains are divided out and their levels averaged.
    """
    band, window, phi = belief.band, belief.link.window, _grid(pilots.phi)
    size = belief.scale * _beam_norm(phi)
    present, factor = phi.gain.bool(), phi.gain * size.unsqueeze(-1)
    inverse = present / torch.where(present, factor, 1)
    repeats = on_band(present.to(size), phi, band)
    values = on_band(pilots.y * inverse, phi, band) / repeats.clamp_min(1) * band.ramp(window.sync[:, 0])
    stated = noise * energy(inverse.detach()) / pilots.count[:, 0]
    stated = torch.where(pilots.heard & ((stated - 1).abs() > 10 * ROUNDING), stated, window.noise[:, 0])
    values, heard = (pad(part, (0, 0, 0, window.heard.shape[2] - part.shape[1])) for part in (values, repeats.bool()))
    newest = {"values": values, "heard": heard, "noise": stated}
    return window._replace(
        **{name: torch.cat([part.unsqueeze(1), getattr(window, name)[:, 1:]], 1) for name, part in newest.items()}
    )


def heard_by(phi: PilotOperator, band: Band) -> Tensor:
    """Where the pilots lie, [B,R,L]."""
    return on_band(_grid(phi).gain.bool().to(torch.int32), phi, band).bool()


def rows_of(phi: PilotOperator) -> int:
    """How many antennas or beams there are."""
    return _grid(phi).grid[0] if (beams := _beams(phi)) is None else beams.shape[-2]


def on_band(values: Tensor, phi: PilotOperator, band: Band) -> Tensor:
    """Sum the `values` [B,M] of phi's rows into [B,R,L]."""
    rows = rows_of(phi)
    sums = values.new_zeros(len(values), rows * band.tones).scatter_add(-1, band.entries(_grid(phi).index), values)
    return sums.unflatten(-1, (rows, -1))


def read_by(pilots: Pilots, rows: Tensor, band: Band) -> Tensor:
    """What the pilots [B,M] read of `rows` [B,R,L], which antennas or unit beams hear."""
    phi = _grid(pilots.phi)
    return rows.flatten(1).gather(-1, band.entries(phi.index)) * phi.gain * _beam_norm(phi).unsqueeze(-1)


def gain(pilots: Pilots) -> Tensor:
    """What the channel in working units is multiplied by [B] on its way to a pilot of a unit beam."""
    return positive(power(_grid(pilots.phi).gain).amax(-1)).sqrt() * _beam_norm(pilots.phi)


def received_gain(state: RadioState, pilots: Pilots) -> Tensor:
    """`gain` times the size of the last sync's gains, as the noise of the pilots counts it."""
    if state.receiver is None:
        return gain(pilots)
    return gain(pilots) * power(syncs.gains(state.receiver.sync)).reciprocal().mean(-1).rsqrt()


def first_sync(heard: Tensor, band: Band, real: torch.dtype) -> tuple[Tensor, Tensor]:
    """The reach [B] of a sounding `heard` [B,R,L], and the sync [B,2] that makes room for early paths."""
    reach = band.delays / usual_gaps(heard).to(real)
    return reach, torch.stack([torch.zeros_like(reach), first_path(reach)], -1)


def _beam_norm(phi: PilotOperator) -> Tensor:
    """The root mean square [B] of the beams that are not zero; one on antennas."""
    if (beams := _beams(phi)) is None:
        return torch.ones_like(_grid(phi).gain[:, 0].real)
    sizes = energy(beams)
    return positive(sizes.sum(-1) / sizes.count_nonzero(-1).clamp_min(1)).sqrt()


def _grid(phi: PilotOperator) -> SubsampledDFT | BeamSounding:
    assert isinstance(phi, SubsampledDFT | BeamSounding)
    return phi


def _beams(phi: PilotOperator) -> Tensor | None:
    return phi.beams if isinstance(phi, BeamSounding) else None
