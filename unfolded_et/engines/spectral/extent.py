"""How many delays a link works with. Most fill a small part of the range, and all work grows with it."""

import torch
from torch import Tensor

from unfolded_et.engines.spectral.spectra import Spectra
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import may_be_set

FOLDS = 1.5  # the delays held, over those that a fixed comb resolves; the excess stands for its aliases
NEARLY_FULL = 0.9  # a profile that fills this much of the range may go on beyond it
NEGLECTED_FREEDOM = 0.012  # the share of what the pilots explain that may lie beyond the delays in use
SURE_FREEDOM = 1.5  # a delay that explains this many numbers is kept in any case
LEAST, MARGIN, STEP = 48, 1.15, 16
NARROWING_AGES = 4, 12  # a moving comb, second, needs longer to tell a path from its aliases


def most_delays(reach: Tensor, stride: int, band: Band) -> Tensor:
    """How many delays [B] a link may use, when `stride` divides all distances between its tones."""
    return (FOLDS * reach.clamp_min(band.delays / stride)).ceil().clamp_max(band.delays).long()


def widened_while_young(spectra: Spectra, age: Tensor, stride: int, band: Band) -> Spectra:
    young = _is_young(spectra, age, stride, band)
    if not may_be_set(young):
        return spectra
    return spectra.spanning(torch.where(young, most_delays(spectra.reach, stride, band), spectra.extent))


def fitted_to(spectra: Spectra, freedom: Tensor, age: Tensor, due: Tensor, stride: int, band: Band) -> Spectra:
    """For the links that are `due` [B], with the delays that hold the `freedom` [B,D] and a margin to grow into."""
    before = freedom.cumsum(-1)
    needed = _rounded_up(_last((before < (1 - NEGLECTED_FREEDOM) * before[:, -1:]) | (freedom > SURE_FREEDOM)))
    most = most_delays(spectra.reach, stride, band)
    needed = torch.where(needed > NEARLY_FULL * band.delays / stride, most, needed.minimum(most))
    close = (needed < spectra.extent) & (needed + 2 * STEP > spectra.extent)
    return spectra.spanning(torch.where(~due | close | _is_young(spectra, age, stride, band), spectra.extent, needed))


def including(spectra: Spectra, found: Tensor) -> Spectra:
    """With every delay at which something was `found` [B,A,D]."""
    last = _last(found.detach().any(1))
    wider = _rounded_up(last).clamp_max(found.shape[-1])
    return spectra.spanning(torch.where(last > spectra.extent, wider, spectra.extent))


def _is_young(spectra: Spectra, age: Tensor, stride: int, band: Band) -> Tensor:
    return age < torch.where(1.01 * spectra.reach > band.delays / stride, *NARROWING_AGES)


def _last(marked: Tensor) -> Tensor:
    """How many delays [B] it takes to include all that are `marked` [B,D]."""
    return (torch.arange(1, marked.shape[-1] + 1, device=marked.device) * marked).amax(-1)


def _rounded_up(delays: Tensor) -> Tensor:
    return (((MARGIN * delays + STEP / 2) / STEP).ceil().long() * STEP).clamp_min(LEAST)
