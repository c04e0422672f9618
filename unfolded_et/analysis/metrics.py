"""How good an estimate is. Channels are [..., N]; a metric is NaN where the truth is all zeros."""

import math
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from unfolded_et.sensing.grid import Grid, to_channel
from unfolded_et.sensing.tensors import energy, positive, power

DATA_SNR = 10.0  # ρ_d, linear
SYMBOLS_PER_BIN = 2  # the coherence block T_c: 256 symbols on the paper's 128 bins
SUPPORT_SIZE = 10


class Interval(NamedTuple):
    mean: float
    ci95: float  # half the width of the 95% interval over trajectories


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """‖estimate - truth‖² / ‖truth‖², linear."""
    return relative_to(energy(estimate - truth), truth)


def relative_to(value: Tensor, truth: Tensor) -> Tensor:
    size = energy(truth)
    return torch.where(size > 0, value / positive(size), math.nan)


def support_f1(estimate: Tensor, truth: Tensor, size: int = SUPPORT_SIZE) -> Tensor:
    """F1 score between the supports, each the at most `size` strongest non-zero bins."""

    def support(x: Tensor) -> Tensor:
        strength, index = x.abs().topk(min(size, x.shape[-1]))
        return torch.zeros_like(x, dtype=torch.bool).scatter(-1, index, strength > 0)

    found, wanted = support(estimate), support(truth)
    return torch.where(wanted.any(-1), 2 * (found & wanted).sum(-1) / (found.sum(-1) + wanted.sum(-1)), math.nan)


def _beam_rate(estimate: Tensor, truth: Tensor) -> Tensor:
    def direction(x: Tensor) -> Tensor:
        return x * positive(energy(x)).rsqrt().unsqueeze(-1)

    return torch.log2(1 + DATA_SNR * power(torch.linalg.vecdot(direction(truth), direction(estimate))))


def _after_overhead(rate: Tensor, truth: Tensor, pilots: int) -> Tensor:
    share = max(0.0, 1 - pilots / (SYMBOLS_PER_BIN * truth.shape[-1]))
    return torch.where(energy(truth) > 0, share * rate, math.nan)


def effective_rate(estimate: Tensor, truth: Tensor, pilots: int) -> Tensor:
    """The rate of one matched beam after pilot overhead, in bit/s/Hz (eq:effective-rate)."""
    return _after_overhead(_beam_rate(estimate, truth), truth, pilots)


def mrt_rate(estimate: Tensor, truth: Tensor, pilots: int, grid: Grid) -> Tensor:
    """The same with a maximum-ratio beam on each subcarrier, averaged over subcarriers."""
    return _after_overhead(
        _beam_rate(to_channel(estimate, grid).mT, to_channel(truth, grid).mT).mean(-1), truth, pilots
    )


def beam_gain(estimate: Tensor, truth: Tensor, codebook: Tensor, grid: Grid) -> Tensor:
    """The power through the row of `codebook` [C,A] that the estimate finds strongest, over the strongest's; linear.

    One beam serves the whole band.
    """
    believed, actual = (energy(codebook @ to_channel(x, grid)) for x in (estimate, truth))
    return actual.gather(-1, believed.argmax(-1, keepdim=True)).squeeze(-1) / actual.amax(-1)


def decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.log10()


def interval(values: Tensor) -> Interval:
    """The mean of values [B, ...], with Student's interval over the B trajectories' own means."""
    means = values.double().reshape(len(values), -1).nanmean(-1)
    means = means[~means.isnan()]
    if len(means) < 2:
        return Interval(float(means.mean()), math.nan)
    return Interval(float(means.mean()), float(stdtrit(len(means) - 1, 0.975) * means.std() / len(means) ** 0.5))


def interval_db(ratios: Tensor) -> Interval:
    """`interval` of linear ratios, then in dB."""
    mean, width = interval(ratios)
    if mean == 0:
        return Interval(-math.inf, math.nan)
    return Interval(10 * math.log10(mean), 10 / math.log(10) * width / mean)


def paired_db(ratios: Tensor, reference: Tensor) -> Interval:
    """The mean of `ratios` [B, ...] over that of a `reference` on the same trajectories, in dB.

    What makes a trajectory hard for both drops out of the interval.
    """
    own, other = (part.double() / interval(part).mean for part in (ratios, reference))
    return Interval(
        interval_db(ratios).mean - interval_db(reference).mean, 10 / math.log(10) * interval(own - other).ci95
    )
