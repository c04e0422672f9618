"""A user's predictor, as the prediction, ρ_t and F that the formulas need."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.bins.state import BinState
from unfolded_et.host import hosts_settings
from unfolded_et.radio.syncs import on_bins
from unfolded_et.sensing.checks import check_shape
from unfolded_et.sensing.tensors import energy, positive, power

TRACE = 1e-10  # in working units; an empty bin holds this much, so that the one call shows its factor too
LARGEST_FACTOR = 2.0  # a bin that grows by more, and by more than this times ρ, was filled from other bins

Predictor = Callable[[Tensor], Tensor]  # a user's map from one epoch's channel [B,N] to the next


class Predicted(NamedTuple):
    """In working units and before the radio's sync."""

    mean: Tensor  # [B, N]
    gain: Tensor  # [B, 1] ρ of eq:variance-prediction: the prediction's norm over the estimate's
    transition: Tensor  # [B, N] diagonal F, exact for a predictor that scales and turns each bin


def predicted_once(state: BinState, predictor: Predictor) -> Predicted:
    """The next epoch. The predictor is called once only, since it may count epochs or keep a state of its own."""
    empty = state.belief.mean == 0
    x = state.belief.mean + TRACE * empty
    mean = _from_users_sync(state, _call(predictor, _to_users_sync(state, x)))
    before, after = x.detach(), mean.detach()
    gain = _gain(before, after)
    is_own = power(after) <= (LARGEST_FACTOR * gain.clamp_min(1)).square() * power(before)
    common = (torch.linalg.vecdot(before, after) / energy(before)).unsqueeze(-1)
    transition = torch.where(is_own & (power(before) > 0), after / before, common)
    return Predicted(mean - (empty & is_own) * after, gain, transition)


def predicted_ahead(state: BinState, predictor: Predictor, epochs: float) -> tuple[Tensor, Tensor]:
    """`mean` and `gain` after any number of epochs; linear between whole ones."""
    x, (whole, rest) = _to_users_sync(state, state.belief.mean), divmod(epochs, 1)
    start = x
    for _ in range(int(whole)):
        x = _call(predictor, x)
    gain = _gain(start, x)
    if rest:
        following = _call(predictor, x)
        x, gain = torch.lerp(x, following, rest), torch.lerp(gain, _gain(start, following), rest)
    return _from_users_sync(state, x), gain


def _gain(before: Tensor, after: Tensor) -> Tensor:
    size = energy(before.detach())
    return torch.where(size > 0, energy(after.detach()) / positive(size), 1).sqrt().unsqueeze(-1)


def _call(predictor: Predictor, x: Tensor) -> Tensor:
    with hosts_settings():
        result = predictor(x)
    check_shape("the predictor's result", result.shape, "BN", B=len(x), N=x.shape[1])
    return result.to(x.dtype)


def _to_users_sync(state: BinState, x: Tensor) -> Tensor:
    return _synced(state, x, 1) * state.unit.unsqueeze(-1)


def _from_users_sync(state: BinState, x: Tensor) -> Tensor:
    return _synced(state, x, -1) / state.unit.unsqueeze(-1)


def _synced(state: BinState, x: Tensor, sign: int) -> Tensor:
    if state.receiver is None:
        return x
    return on_bins(sign * state.receiver.sync, x, state.grid, state.subcarrier_index)
