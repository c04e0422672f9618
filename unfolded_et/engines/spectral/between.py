"""The posterior between soundings, as the radio would have received it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.state import RadioState
from unfolded_et.radio.syncs import PHASE, on_entries
from unfolded_et.sensing.tensors import positive, power, wrapped
from unfolded_et.twin.ahead import line_weights

# A phase that scatters more from slot to slot is set anew in each. So many steps tell that from phase noise.
JUMP, TELLING_STEPS = 0.1, 3


def as_received(
    posterior: Callable[[SpectralBelief, Tensor], tuple[Tensor, Tensor]],
    times: np.ndarray,
    wanted: np.ndarray,
    state: RadioState,
) -> tuple[Tensor, Tensor]:
    """The soundings' `times` and the `wanted` ones are in epochs after the state's."""
    belief, unit = state.belief, state.unit.view(-1, 1, 1, 1)
    assert isinstance(belief, SpectralBelief)
    channel, variance = posterior(belief, unit.new_tensor(wanted))
    variance = belief.variance_on_grid(variance, channel) * unit.square()
    channel = belief.on_grid(channel, belief.link.window.sync[:, :1]) * unit
    if (receiver := state.receiver) is not None:
        channel = on_entries(_syncs(receiver, times, wanted), channel, state.subcarrier_index)
        turned = _phase_noise(receiver, times, wanted) + _other_cfo(receiver, times, wanted)
        error = receiver.error.unsqueeze(1) + turned.unsqueeze(-1)
        variance = variance + error.unsqueeze(-1) * power(channel)
    return channel, variance if state.port is None else variance + state.port.leak[:, None, None]


def _syncs(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """[B,S,P]: the nearest sounding's, carried on at the steady rates."""
    distance, rates = receiver.age.new_tensor(wanted).unsqueeze(-1) + receiver.age.unsqueeze(1), receiver.steady_rates()
    nearest = distance.abs().masked_fill(~receiver.known.unsqueeze(1), math.inf).argmin(-1, keepdim=True)
    syncs = receiver.syncs.take_along_dim(nearest, 1) + distance.gather(-1, nearest) * rates.unsqueeze(1)

    # An oscillator does not jump within a slot, so its phase runs straight through the slot's soundings.
    rate = rates[:, PHASE, None]
    heard = receiver.syncs[:, : len(times), PHASE].flip(1) - rate * syncs.new_tensor(times)
    walk = wrapped(heard.diff(prepend=heard[:, :1])).cumsum(1)
    weights, span = line_weights(times, wanted), times[-1] - times[0]
    if span:  # beyond them it goes on, but no further than it was measured over
        weights[:, -1] += (wanted - wanted.clip(times[0], times[-1])).clip(-span, span) / span
    phase = heard[:, :1] + rate * syncs.new_tensor(wanted) + walk @ syncs.new_tensor(weights).T
    return syncs.select_scatter(phase, -1, PHASE)


def _phase_noise(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The variance [B,S] of a random walk between the soundings, from how its latest steps have scattered."""
    gaps, counted = receiver.age.diff(), receiver.heard[:, 1:] & receiver.heard[:, :-1]
    if len(times) > 1:  # the steps within slots are free of any jumps between them
        counted = counted & (torch.arange(1, counted.shape[1] + 1, device=gaps.device) % len(times) > 0)
    steps = wrapped(-receiver.syncs[..., PHASE].diff() - receiver.steady_rates()[:, PHASE, None] * gaps) * counted
    drift = steps.sum(1, True) / positive((gaps * counted).sum(1, True))
    scatter = ((steps - drift * gaps * counted).square() / positive(gaps)).sum(1, True)
    scatter = scatter / (counted.sum(1, True) - 1).clamp_min(1)
    if len(times) == 1:
        scatter = scatter * ((scatter < JUMP) & (counted.sum(1, True) >= TELLING_STEPS))
    after = wanted[:, None] - times
    since, until = (np.where(side >= 0, side.clip(1e-9), np.inf).min(-1) for side in (after, -after))
    return scatter * scatter.new_tensor(1 / (1 / since + 1 / until))


def _other_cfo(receiver: Receiver, times: np.ndarray, wanted: np.ndarray) -> Tensor:
    """The error [B,S] if the CFO is a whole turn an epoch less than it seems, which evenly spaced pilots cannot show.

    Its prior has a deviation of one radian an epoch.
    """
    chance = (2 * math.pi * (receiver.steady_rates()[:, PHASE, None].abs() - math.pi)).sigmoid()
    return chance * chance.new_tensor(4 * np.sin(np.pi * wanted) ** 2 * (times == times.round()).all())
