"""Check what the ports have sent."""

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.checks import check_finite
from unfolded_et.sensing.tensors import energy, positive
from unfolded_et.settings import require

DEPENDENT = 1e-4  # the least eigenvalue of the ports' correlations


def _correlation(symbols: Tensor) -> Tensor:
    """[...,P,P]. A port that is silent counts as unlike all others."""
    unit = symbols.detach() * positive(energy(symbols.detach())).rsqrt().unsqueeze(-1)
    return unit @ unit.mH + (~symbols.any(-1)).diag_embed()


def are_dependent(symbols: Tensor) -> Tensor:
    """Whether, among `symbols` [...,P,M], one port's are a weighted sum of the others'."""
    return torch.linalg.eigvalsh(_correlation(symbols))[..., 0] < DEPENDENT


def check_symbols(symbols: Tensor, columns: Tensor, heard: Tensor | None) -> None:
    """Of `symbols` [B,...,P,M] on `columns` [B,...,M], where the tones that were not `heard` have zeros."""
    check_finite("symbols", symbols)
    ports, count = symbols.shape[-2:]
    if ports == 1:
        return
    used = symbols.bool().any(-2)
    ranked = torch.where(used, columns, -1 - torch.arange(count, device=columns.device)).sort().values
    require(bool(ranked.diff().all()), "tones repeats a column; with several ports, give each once in a sounding")
    dependent = are_dependent(symbols)
    if heard is not None:  # a few pilots that are left of a packet are no mistake of the user's
        dependent = dependent & (heard.all(-1) | (2 * used.sum(-1) > count))
    if dependent.any():
        weights = torch.linalg.eigh(_correlation(symbols[dependent][0])).eigenvectors[:, 0].abs()
        alike = (weights > 0.01 * weights.max()).nonzero()[:, 0].tolist()
        raise InputError(
            f"symbols cannot tell ports {alike} (0-based) apart on {count} tones: one's are a multiple or a sum of the "
            "others'; give each port its own cyclic shift, sequence or tones"
        )
