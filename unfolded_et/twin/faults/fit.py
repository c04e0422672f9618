"""Fit one complex gain for each receive chain, and one delay for all, between a prediction and its pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.axes import Band, band_of
from unfolded_et.priors.spectral.jumps import best_delay
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.grid import Tones
from unfolded_et.sensing.operators import PilotOperator, SubsampledDFT
from unfolded_et.sensing.tensors import energy, lifted, phasor, pick, power

DELAY_ODDS, FAR_DELAY_ODDS = 4.0, 6.0  # the log-likelihood that a delay must gain over none, and a far one over a near
NEAR_BINS = 3.0


class Rows(NamedTuple):
    """Where the pilots lie. A matrix or a beam mixes the antennas, and counts as one chain; a matrix has no tones."""

    present: Tensor  # [B, M]
    chain: Tensor  # [B, M]
    chains: int
    tone: Tensor  # [B, M] on the band
    band: Band | None

    def by_chain(self, values: Tensor) -> Tensor:
        """`values` [B,M] summed into [B,C]."""
        return values.new_zeros(len(values), self.chains).scatter_add(-1, self.chain, values)


def rows_of(phi: PilotOperator, tones: Tones) -> Rows:
    if not isinstance(phi, SubsampledDFT | BeamSounding):
        present = phi.dense().any(-1)
        first = torch.zeros_like(present, dtype=torch.long)
        return Rows(present, first, 1, first, None)
    (antennas, subcarriers), present = phi.grid, phi.gain.bool()
    band = band_of(subcarriers, tones, phi.index.device)
    chain, tone = phi.index // subcarriers, band.places[phi.index % subcarriers]
    if isinstance(phi, BeamSounding):
        return Rows(present & phi.beams.any(-1).gather(-1, chain), 0 * chain, 1, tone, band)
    return Rows(present, chain, antennas, tone, band)


def spanned(phi: PilotOperator, rows: Rows) -> Tensor:
    """The share [B] of the band and of the antennas, or their beams, that the pilots reach across."""
    if rows.band is None or not isinstance(phi, SubsampledDFT | BeamSounding):
        return torch.ones_like(rows.tone[:, 0])
    antennas, subcarriers = phi.grid
    width = (rows.tone * rows.present).amax(-1) - rows.tone.masked_fill(~rows.present, rows.band.tones).amin(-1) + 1
    heard = rows.tone.new_zeros(len(width), phi.beams.shape[-2] if isinstance(phi, BeamSounding) else antennas)
    heard = heard.scatter_add(-1, phi.index // subcarriers, rows.present.long()).count_nonzero(-1)
    return width * heard / (rows.band.tones * antennas)


class ChainFit(NamedTuple):
    match: Tensor  # [B, C] the prediction's inner product with the pilots
    size: Tensor  # [B, C] its energy
    left: Tensor  # [B] the energy that the gains leave
    pilots: Tensor  # [B] their number

    @property
    def gain(self) -> Tensor:
        return self.match / lifted(self.size)


def fit_chains(y: Tensor, expected: Tensor, used: Tensor, rows: Rows) -> ChainFit:
    """Least squares on the pilots that are `used`; all are [B,M]."""
    y, expected = y * used, expected * used
    match, size = rows.by_chain(expected.conj() * y), rows.by_chain(power(expected))
    return ChainFit(match, size, (energy(y) - (power(match) / lifted(size)).sum(-1)).relu(), used.sum(-1).to(size))


def retimed(y: Tensor, expected: Tensor, used: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """`expected` [B,M] at the delay that the `used` pilots clearly show, and the energy [B] that gains then leave.

    Only the gains need this delay. The prior finds it again once they are undone.
    """
    fit, band = fit_chains(y, expected, used, rows), rows.band
    if band is None or band.tones < 2:
        return expected, fit.left
    cross = y.new_zeros(len(y), rows.chains * band.tones)
    cross = cross.scatter_add(-1, rows.chain * band.tones + rows.tone, expected.conj() * y * used)
    cross = cross.unflatten(-1, (rows.chains, -1)) * lifted(fit.size).rsqrt().unsqueeze(-1)
    slope = (rows.tone.to(fit.left) - (band.tones - 1) / 2) * (-2 * torch.pi / band.delays)
    best, left, freedom = expected, fit.left, (fit.pilots - rows.chains).clamp_min(1)
    for reach, odds in ((2 * NEAR_BINS * band.delays / band.tones, DELAY_ODDS), (band.delays, FAR_DELAY_ODDS)):
        moved = expected * phasor(slope * best_delay(cross, torch.full_like(left, reach), band).unsqueeze(-1))
        moved_left = fit_chains(y, moved, used, rows).left
        better = freedom * (lifted(left, 1) / lifted(moved_left, 1)).log() > odds
        best, left = pick(better, moved, best), torch.where(better, moved_left, left)
    return best, left
