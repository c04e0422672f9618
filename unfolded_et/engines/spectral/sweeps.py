"""Which of a sweep's aliases the Doppler shifts are.

What is heard every G-th epoch cannot tell a shift from its images, 1/G apart. But a link's shifts fill an interval
about zero. Each hypothesis of that interval's width shares the power out among the images.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.aliases import Onsets, evidence_of
from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.spectra import Spectra, factored
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.syncs import PHASE
from unfolded_et.sensing.tensors import phasor, positive, power, wrapped

WIDTHS = 0.005, 0.01, 0.02, 0.04, 0.06, 0.09, 0.14, 0.22, 0.35, 0.5  # the largest shift, in cycles per epoch
PATHS = 10.0  # a spectrum counts as so many independent draws
STRAY = 1e-3  # the share of the power that may lie anywhere
MISPLACED = 0.1  # paths move to their likeliest images once those held elsewhere make this share of the error


def image_chances(power: Tensor, prior: Tensor) -> Tensor:
    """[B,V,J,G]: that the `power` [B,V,J] of J kinds of paths really lies k / G higher, given a `prior` [B,J,G]."""
    shift, width = doppler_lines(power.dtype, power.device).shift, power.new_tensor(WIDTHS)[:, None, None]
    period = prior.shape[-1]
    shifts = wrapped(shift.unsqueeze(-1) + torch.arange(period, device=shift.device) / period, 1)
    density = 1 / (2 * width * (1 + (shifts / width) ** 8)) + STRAY / (1 + (shifts / WIDTHS[2]).square())
    joint = density.unsqueeze(2) * prior[:, None, None]
    fit = (joint.sum(-1).log().flatten(2) @ evidence_of(power.flatten(1)).unsqueeze(-1)).squeeze(-1)
    # Whoever plans a sweep means it to keep up with the user.
    too_fast = 2 * period * width.flatten()
    by_width = (PATHS * fit - 2 * too_fast.clamp_min(1).log() - (too_fast > 1).to(shift)).softmax(-1)
    return torch.einsum("bw,bwvjg->bvjg", by_width, joint / joint.sum(-1, keepdim=True))


@torch.no_grad()
def beam_coherence(system: WindowSystem) -> Tensor | None:
    """[B,A]: what is left of each mode on average, since the sweep last heard it. None if there are no images."""
    heard, ages = system.shares[0].numpy(force=True) > 0.5, system.layout.ages.numpy(force=True)
    newest = np.where(heard, ages[:, None], np.inf).min(0)
    gaps = (ages[:, None] - newest)[heard]
    period = int(np.gcd.reduce(gaps.round().astype(int)))
    if period < 2 or np.abs(gaps - gaps.round()).max(initial=0) > 0.05:
        return None
    power = system.cells.sum(-1)
    turn = power.new_tensor(np.nan_to_num(newest, posinf=0)).unsqueeze(-1) * torch.arange(period, device=power.device)
    chances = image_chances(power.sum(-1, keepdim=True), power.new_ones(len(power), 1, period))[:, :, 0]
    shares = power.mT @ chances / positive(power.sum(1)).unsqueeze(-1)
    return (shares * (turn * (2 * math.pi / period)).cos()).sum(-1)


@torch.no_grad()
def radio_doubt(system: WindowSystem, receiver: Receiver, channel: Tensor) -> Tensor:
    """The variance [B,A,L] of a `channel` [B,A,L], where a radio that is taken to keep its phase may not.

    Only the newest beams would then be right. It may have a new phase in each sounding, or a CFO, which a sweep takes
    for a Doppler shift. That is the likelier, the further the whole spectrum lies from zero.
    """
    chances, power_by_line = receiver.chances[PHASE], system.cells.sum((2, 3))
    turns = phasor(math.tau * system.soundings * doppler_lines(chances.dtype, chances.device).shift)
    centre = (power_by_line * turns).sum(-1) / positive(power_by_line.sum(-1))
    away = (centre.abs() - centre.real) / 2
    off_centre = away.square() / (away.square() + (1 - away).square())  # even odds at a quarter turn in each sweep
    moves = (1 - chances[:, 0] * (1 - off_centre)) * (chances.argmax(-1) == 0)
    stale = (1 - system.shares[:, 0]).clamp(0, 1) * moves.unsqueeze(-1)
    return power(system.modes) @ (2 * stale.unsqueeze(-1) * power(system.modes.mH @ channel))


@torch.no_grad()
def unfolded(spectra: Spectra, system: WindowSystem, onsets: Onsets) -> tuple[Spectra, Tensor] | None:
    """For a comb that moves on steadily, under which a late path passes for an early one with another shift.

    The spectra with each path at its likely image, and the links [B] for which that matters.
    """
    layout, band = system.layout, system.band
    period, live = round(band.delays / float(spectra.reach[0])), system.live[0].numpy(force=True)
    offsets, ages = (part.numpy(force=True)[live] for part in (layout.tones[0, :, 0, 0], layout.ages))
    steps = [step for step in range(1, period) if not np.ptp((offsets + step * ages) % period)]
    if len(ages) < 2 * period or not steps or math.gcd(steps[0], period) > 1:
        return None
    cells, device = system.cells, system.cells.device
    ranges, delay = torch.arange(period, device=device), torch.arange(band.delays, device=device)
    held = delay * period // band.delays
    by_range = cells.sum(2) @ (held[: cells.shape[-1], None] == ranges).to(cells)
    later = ranges * pow(steps[0], -1, period) % period  # the ranges that go with a shift of k / G
    chances = image_chances(by_range, onsets.by_range(period)[:, (ranges.unsqueeze(-1) + later) % period])
    image = chances.argmax(-1)
    misplaced = (by_range * (image > 0)).sum((1, 2)) > MISPLACED * system.relative_error * by_range.sum((1, 2))
    if not misplaced.any():
        return None
    shift = doppler_lines(cells.dtype, device).shift
    line = wrapped((shift.unsqueeze(-1) + image / period).unsqueeze(-1) - shift, 1).abs().argmin(-1)
    place = line[..., held] * band.delays + (delay + (later[image] * band.delays // period)[..., held]) % band.delays
    by_mode = pad(cells, (0, band.delays - cells.shape[-1])).transpose(1, 2).flatten(2)
    moved = torch.zeros_like(by_mode).scatter_add(-1, place.flatten(1).unsqueeze(1).expand_as(by_mode), by_mode)
    cells = moved.unflatten(-1, (len(shift), -1)).transpose(1, 2)
    return factored(cells, spectra.reach, torch.full_like(spectra.extent, band.delays), band), misplaced
