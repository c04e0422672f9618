"""Which of a sweep's aliases the Doppler shifts are.

What is heard every G-th epoch cannot tell a shift from its images, 1/G apart. But a link's shifts fill an interval
about zero. Each hypothesis of that interval's width shares the power out among the images.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_et.priors.spectral.aliases import PLACES, evidence_of, folded
from unfolded_et.priors.spectral.axes import doppler_lines
from unfolded_et.priors.spectral.spectra import Spectra, spectra_of
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive, wrapped

WIDTHS = 0.005, 0.01, 0.02, 0.04, 0.06, 0.09, 0.14, 0.22, 0.35, 0.5  # the largest shift, in cycles per epoch
PATHS = 10.0  # a spectrum counts as so many independent draws
STRAY = 1e-3  # the share of the power that may lie anywhere
MISPLACED = 0.05  # the share of the power that must be held at unlikely images for the spectra to be made anew


def image_chances(by_line: Tensor, period: int) -> Tensor:
    """[B,V,G]: that the power `by_line` [B,V] really lies k / `period` higher."""
    shift, width = doppler_lines(by_line.dtype, by_line.device).shift, by_line.new_tensor(WIDTHS)[:, None, None]
    images = torch.arange(period, device=shift.device) / period

    def density(at: Tensor) -> Tensor:
        """[width, n, G]."""
        shifts = wrapped(at.unsqueeze(-1) + images, 1)
        return 1 / (2 * width * (1 + (shifts / width) ** 8)) + STRAY / (1 + (shifts / WIDTHS[2]).square())

    weights = evidence_of(folded(by_line, by_line.new_tensor(1 / period), shift))
    template = density(torch.arange(PLACES, dtype=shift.dtype, device=shift.device) / (PLACES * period)).sum(-1).log()
    # Whoever plans a sweep means it to keep up with the user.
    prior = -2 * (2 * period * width.flatten()).clamp_min(1).log() - (2 * period * width.flatten() > 1).to(shift)
    shares = density(shift)
    return torch.einsum(
        "bw,wvg->bvg", (prior + PATHS * weights @ template.T).softmax(-1), shares / shares.sum(-1, True)
    )


@torch.no_grad()
def beam_coherence(system: WindowSystem) -> Tensor | None:
    """[B,A]: what is left of each mode on average, since the sweep last heard it. None if there are no images."""
    heard, ages = system.shares[0].numpy(force=True) > 0.5, system.layout.ages.numpy(force=True)
    newest = np.where(heard, ages[:, None], np.inf).min(0)
    gaps = (ages[:, None] - newest)[heard]
    if (
        np.abs(gaps - gaps.round()).max(initial=0) > 0.05
        or (period := int(np.gcd.reduce(gaps.round().astype(int)))) < 2
    ):
        return None
    power = system.cells.sum(-1)
    turn = power.new_tensor(np.nan_to_num(newest, posinf=0)).unsqueeze(-1) * torch.arange(period, device=power.device)
    shares = power.mT @ image_chances(power.sum(-1), period) / positive(power.sum(1)).unsqueeze(-1)
    return (shares * (turn * (2 * math.pi / period)).cos()).sum(-1)


@torch.no_grad()
def unfolded(spectra: Spectra, system: WindowSystem) -> tuple[Spectra, Tensor] | None:
    """For a comb that moves on steadily, under which a late path passes for an early one with another shift.

    The spectra with each path at its likely image, and the links [B] for which that matters.
    """
    layout, band = system.layout, system.band
    period, live = round(band.delays / float(spectra.reach[0])), system.live[0].numpy(force=True)
    offsets, ages = (part.numpy(force=True)[live] for part in (layout.tones[0, :, 0, 0], layout.ages))
    steps = [step for step in range(1, period) if not np.ptp((offsets + step * ages) % period)]
    if len(ages) < 2 * period or not steps or math.gcd(steps[0], period) > 1:
        return None
    cells = system.cells
    by_line = cells.sum((2, 3))
    chances = image_chances(by_line, period)
    image = chances.argmax(-1) * (chances[..., 0] < 0.1)
    misplaced = (by_line * (image > 0)).sum(-1) > MISPLACED * by_line.sum(-1)
    if not misplaced.any():
        return None
    cells = torch.nn.functional.pad(cells, (0, band.delays - cells.shape[-1]))
    profile = sum(
        (cells * (image == later * steps[0] % period)[..., None, None]).sum(1).roll(later * band.delays // period, -1)
        for later in range(period)
    )
    assert isinstance(profile, Tensor)
    made = spectra_of(profile, spectra.reach, torch.full_like(spectra.extent, band.delays), band)
    return made._replace(doppler=spectra.doppler - 8 * (image > 0)), misplaced
