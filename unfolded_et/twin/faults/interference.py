"""Find pilots that something else has drowned: on a few tones, or in a whole packet."""

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import energy, power
from unfolded_et.twin.faults.fit import ChainFit, Rows

OUTLIER = 12.0  # a tone's misfit over the typical one's
LOUD_TONE = 2.0  # and over the typical pilot's power
FEWEST_TONES = 6
LOUD_PACKET, LOUD_AGAIN = (
    3.5,
    2.0,
)  # what no gain explains, over the power foreseen: at first, and once a link has had one
PREDICTABLE = 0.6  # a candidate that leaves only this share of what holding leaves has found a channel
CLIPPED = 5.0  # times the typical power


def typical(values: Tensor, used: Tensor) -> Tensor:
    """The mean [B,1] that the median of the `used` powers [B,M] suggests, and at least the noise."""
    middle = (used.sum(-1, keepdim=True) // 2).clamp_max(values.shape[-1] - 1)
    median = values.masked_fill(~used, torch.inf).sort().values.gather(-1, middle)
    return (median.nan_to_num(posinf=0) / 0.7).clamp_min(1)


def clipped(y: Tensor, foreseen: Tensor, used: Tensor) -> Tensor:
    """The pilots [B,M] with none far louder than is typical or `foreseen` [B,M], since one could sway a fit."""
    size = power(y)
    return y * (CLIPPED * typical(size, used).maximum(foreseen) / size).clamp_max(1).sqrt()


def loud_tones(y: Tensor, fitted: Tensor, used: Tensor, rows: Rows) -> Tensor:
    """The pilots [B,M] on tones where the `used` ones are far louder than `fitted`, as the other tones are not."""
    if rows.band is None:
        return torch.zeros_like(used)
    parts = torch.stack([power(y - fitted), power(y), torch.ones_like(y.real)]) * used
    sums = parts.new_zeros(3, len(y), rows.band.tones).scatter_add(-1, rows.tone.expand_as(parts), parts)
    (missed, received), heard = sums[:2] / sums[2].clamp_min(1), sums[2] > 0
    loud = (missed > OUTLIER * typical(missed, heard)) & (
        missed.minimum(received) > LOUD_TONE * typical(received, heard)
    )
    return (loud & (heard.sum(-1, keepdim=True) >= FEWEST_TONES)).gather(-1, rows.tone) & rows.present


def is_loud(fit: ChainFit, foreseen: Tensor, interfered: Tensor) -> Tensor:
    """Whether a packet [B] holds far more than the power `foreseen` on one pilot, in a shape that was not."""
    return fit.left > torch.where(interfered, LOUD_AGAIN, LOUD_PACKET) * foreseen * fit.pilots


def is_noise(residuals: Tensor) -> Tensor:
    """Whether no candidate predicts the held-out pilots much better than holding, [B]: a new channel would."""
    errors = energy(residuals)
    return errors[:, :2].amin(-1) > PREDICTABLE * errors[:, 2]


def without_outliers(residuals: Tensor, level: Tensor) -> Tensor:
    """The gate's `residuals` [B,3,M_v] without pilots that all candidates miss by far more than `level` [B]."""
    return residuals * (power(residuals).amin(1, keepdim=True) < OUTLIER * level[:, None, None])
