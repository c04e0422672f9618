"""Estimate the noise level when the receiver does not supply it."""

import torch
from torch import Tensor

from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, power
from unfolded_et.solvers.debias import least_squares
from unfolded_et.twin.belief import PowerBelief

COLD_START_SNR = 10.0
FITTED_SHARE = 0.45
MOST_FITTED_BINS = 48
EMPTY_BIN = 1e-9  # noise powers; rounding must not decide the order of such bins
LONGEST_AVERAGE = 8.0
# An event in the channel looks like a burst of noise; one epoch may count for at most this rise,
# or more while the average is still short.
LARGEST_RISE = 2.0
# A change this large is the receiver's gain control, and the average starts afresh.
GAIN_STEP = 10.0
PREDICTION_ERROR = 1.5  # over the stored variance
LEAST_NOISE_SHARE = 0.25  # of what is left over
TYPICAL_NOISE_SHARE = 0.75  # of it, for the other trackers on sparse channels at 10 dB


def estimate_noise(state: RadioState, pilots: Pilots) -> tuple[Tensor, Tensor]:
    """The noise power [B] in units where the last estimate is one, and the epochs [B] now behind it.

    The stored channel, with a free gain, and its strongest bins are fitted to the pilots; what
    is left over is taken as noise. Choosing those bins beforehand keeps the estimate free of
    selection bias. Channel error outside them is hard to tell from noise, so it errs upwards off the grid.
    """
    belief, started, weight = state.belief, state.started, state.noise_epochs
    rows, bins = pilots.phi.shape[-2:]
    most = min(int(FITTED_SHARE * rows), MOST_FITTED_BINS, bins)
    fitted = (FITTED_SHARE * pilots.present).floor().clamp_max(most)
    ranked = power(belief.mean.detach()).clamp_min(EMPTY_BIN).argsort(dim=-1, descending=True, stable=True)
    strongest = ranked[:, :most]
    in_use = torch.arange(most, device=fitted.device) < fitted.unsqueeze(-1)
    whole = pilots.phi.apply(belief.mean.detach())
    gain = (energy(pilots.y) + NEGLIGIBLE) / (energy(whole) + pilots.present + NEGLIGIBLE)
    whole = whole * energy(whole).clamp_min(NEGLIGIBLE).rsqrt().unsqueeze(-1)
    columns = torch.cat([whole.unsqueeze(-1), pilots.phi.columns(strongest) * in_use.unsqueeze(-2)], -1)
    residual = pilots.y - (columns @ least_squares(columns, pilots.y).unsqueeze(-1)).squeeze(-1)
    freedom = pilots.present - fitted - 1
    measurable = started & (freedom > 0)
    measured = energy(residual) / freedom.clamp_min(1)
    if isinstance(belief, PowerBelief):
        # A tracker that models each bin's power knows roughly how much error lies outside the fitted bins.
        visible = belief.variance.detach() * pilots.phi.column_energy
        outside = (visible.sum(-1) - (visible.gather(-1, strongest) * in_use).sum(-1)) / pilots.present.clamp_min(1)
        measured = (measured - PREDICTION_ERROR * outside).maximum(LEAST_NOISE_SHARE * measured)
    else:
        measured = measured * TYPICAL_NOISE_SHARE
    stepped = (measured < 1 / GAIN_STEP) | ((measured > GAIN_STEP) & (gain > GAIN_STEP))
    weight = torch.where(measurable & stepped, 0, weight)
    following = (weight + 1).clamp_max(LONGEST_AVERAGE)
    bounded = measured.minimum(LARGEST_RISE * LONGEST_AVERAGE / following)
    averaged = torch.where(weight > 0, 1 + (bounded - 1) / following, measured)
    assumed = energy(pilots.y) / pilots.present.clamp_min(1) / (1 + COLD_START_SNR)
    level = torch.where(measurable, averaged, torch.where(weight > 0, 1, assumed))
    return level, torch.where(measurable, following, weight)
