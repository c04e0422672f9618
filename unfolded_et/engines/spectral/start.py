"""What the spectral prior knows of a link at first."""

import torch
from torch import Tensor

from unfolded_et.engines.spectral.belief import Link, SpectralBelief
from unfolded_et.engines.spectral.extent import most_delays
from unfolded_et.engines.spectral.intake import first_sync, on_band
from unfolded_et.engines.spectral.learner import SUMMARY
from unfolded_et.engines.spectral.pattern import usual_gaps
from unfolded_et.engines.spectral.spectra import shaped_like
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.sensing.band import Band, band_of
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.tensors import pick, positive, power
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import TwinState

BEST_MAP = 1e-4  # a map's least error, over its power


def sounded(observation: Observation) -> tuple[Tensor, Band]:
    """Where one epoch's pilots lie, [B,R,L], and the band."""
    assert observation.grid is not None
    phi, band = observation.operator(), band_of(observation.grid[1], observation.subcarrier_index, observation.y.device)
    present = torch.ones_like(observation.y, dtype=torch.long) if observation.mask is None else observation.mask.long()
    return on_band(present, phi, band) > 0, band


def first_belief(state: TwinState, observation: Observation) -> SpectralBelief:
    """A map's powers shape the spectra. Its mean enters the window as soundings side by side along the band."""
    assert observation.grid is not None
    (heard, band), grid, known = sounded(observation), observation.grid, state.as_map().belief
    reach, sync = first_sync(heard, band, state.unit.dtype)

    def on_tones(columns: Tensor) -> Tensor:
        return columns.new_zeros(*columns.shape[:2], band.tones).index_copy(-1, band.places, columns)

    channel, error = on_tones(known.channel(grid)) * band.ramp(sync), on_tones(known.channel_variance(grid))
    modes = dft_codebook(state.array or grid[:1], channel).expand(len(channel), -1, -1)
    extent = most_delays(reach, band.delays, band)
    mapped = _by_mode_and_delay(channel, known.variance, modes, sync, band)[..., : int(extent.max())]
    spectra = shaped_like(pick(state.started, mapped, torch.ones_like(mapped) / mapped.shape[-1]), reach, extent, band)
    strength, doubt = power(channel).mean((1, 2)), error.mean((1, 2))
    rows, beams = channel, modes[:, :0]
    if observation.beams is not None:
        rows, beams, heard = modes.mH @ channel, modes.mH, heard.any(1, keepdim=True).expand(channel.shape)
    tiles = _tiles(heard, band) & (strength > doubt).view(-1, 1, 1, 1)
    tiles = tiles if tiles.any() else tiles[:, :1]
    noise = positive(doubt.maximum(BEST_MAP * strength)).unsqueeze(-1).expand(tiles.shape[:2])
    noise = torch.where(state.started.unsqueeze(-1), noise, 1)
    beams, syncs = (part.unsqueeze(1).expand(*noise.shape, *part.shape[1:]) for part in (beams, sync))
    window = PilotWindow(
        rows.unsqueeze(1) * tiles, tiles, beams, noise, 0 * noise, syncs, noise.new_zeros(*noise.shape, grid[0])
    )
    zeros = torch.zeros_like(state.unit)
    return SpectralBelief(
        link=Link(window, spectra, modes, zeros.new_zeros(len(zeros), band.delays)),
        estimate=channel,
        error=error,
        scale=zeros + 1,
        summary=zeros.new_zeros(len(zeros), SUMMARY),
        surprise=zeros,
        excess=zeros,
        calibration=zeros,
        silence=zeros,
        learning=zeros.bool(),
        phase_variance=torch.zeros_like(error.detach()),
        subcarriers=grid[1],
        subcarrier_index=observation.subcarrier_index,
        noise_known=observation.noise_var is not None,
    )


@torch.no_grad()
def _by_mode_and_delay(channel: Tensor, variance: Tensor, modes: Tensor, sync: Tensor, band: Band) -> Tensor:
    """The power [B,A,D] of a `channel` [B,A,L] under a `sync`, and of its error with this `variance` [B,N] by bin."""
    known = power(band.to_delays(modes.mH @ channel)) / (band.tones * band.delays)
    by_bin = power(torch.fft.fft(modes, dim=-2, norm="ortho")).mT @ variance.unflatten(-1, (modes.shape[-1], -1))
    delays = (torch.arange(band.delays, device=sync.device) - sync[:, None, 1:].long()) % band.delays
    return known + band.to_delay_powers(by_bin).gather(-1, delays.expand_as(known)) / band.delays


def _tiles(heard: Tensor, band: Band) -> Tensor:
    """Shifts [B,W,A,L] of a sounding [B,A,L] that cover the band, without the tones that the grid lacks."""
    exists = torch.zeros_like(heard[0, 0]).index_fill(0, band.places, True)
    tiles = []
    for link, gap in zip(heard, usual_gaps(heard).tolist(), strict=True):
        link = link if link.any() else exists.expand_as(link)
        first, last = link.any(0).nonzero()[[0, -1], 0].tolist()
        lowest, highest = -(first // gap), (band.tones - 1 - last) // gap
        width = (last - first) // gap + 1
        shifts = (min(shift, highest) * gap for shift in range(lowest, highest + width, width))
        tiles.append(torch.stack([link.roll(shift, -1) & exists for shift in shifts]))
    return torch.nn.utils.rnn.pad_sequence(tiles, batch_first=True)
