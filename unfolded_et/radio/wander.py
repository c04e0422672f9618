"""How much one parameter of the syncs wanders: a bank of hypotheses, whose odds each link keeps."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

SWITCHING = 0.01  # the chance that a radio changes its ways between two soundings
ADRIFT_VARIANCE = 2.0  # of a timing that could be taken for an alias
ANY_PHASE = 6.0  # the variance whose density at zero is a uniform phase's


class Hypothesis(NamedTuple):
    """A value takes a random walk whose steps have this variance, or it `scatters` by that about a line."""

    variance: float
    chance: float  # before any sounding
    scatters: bool = False
    drifts: bool = True  # at a steady rate, besides
    period: float = 2 * math.pi  # of a phase: steps of that size come free
    sudden: float = 0.0  # its chance in any sounding, whatever went before


class Hypotheses(NamedTuple):
    """A bank's, each [J]."""

    variance: Tensor
    chance: Tensor
    scatters: Tensor
    rate_variance: Tensor  # before any sounding
    period: Tensor
    sudden: Tensor


@dataclass(frozen=True, eq=False)
class Bank:
    """Its first hypothesis is an ideal radio's."""

    hypotheses: tuple[Hypothesis, ...]
    rate_variance: float = 0.0

    def like(self, example: Tensor) -> Hypotheses:
        return _as_tensors(self, example.dtype, example.device)


@lru_cache(32)
def _as_tensors(bank: Bank, real: torch.dtype, device: torch.device) -> Hypotheses:
    table = torch.tensor(bank.hypotheses, dtype=torch.float64, device="cpu").T.contiguous()
    variance, chance, scatters, drifts, period, sudden = table.to(device, real, non_blocking=True)
    return Hypotheses(variance, chance / chance.sum(), scatters.bool(), drifts * bank.rate_variance, period, sudden)


def _walks(chance: float, *variances: float) -> list[Hypothesis]:
    return [Hypothesis(variance, chance) for variance in variances]


def _scatters(chance: float, *variances: float) -> list[Hypothesis]:
    return [Hypothesis(variance, chance, scatters=True) for variance in variances]


STILL = Hypothesis(0, 1, drifts=False)
DIMMED = Hypothesis(2, 0.04, scatters=True, sudden=0.005)  # a handset may send any one sounding at another power
PHASES = Bank(
    (STILL, Hypothesis(0, 0.3), *_walks(0.03, 1e-3, 1e-2, 0.1, 1), Hypothesis(ANY_PHASE, 0.3, drifts=False)), 3.0
)
DELAYS = Bank(
    (
        STILL,
        Hypothesis(0, 0.1),
        *_walks(0.01, 1e-3, 0.03),
        Hypothesis(3, 0.04),
        *_scatters(0.04, 1e-3, 1e-2, 0.1, 1, 10, 300),
    ),
    0.02,
)
GAINS = Bank((STILL, *_scatters(0.04, 1e-3, 1e-2, 0.1), DIMMED, *_walks(0.01, 3)))
CHAINS_PHASES = Bank(
    (
        STILL,
        Hypothesis(0, 0.02, period=math.pi / 2),
        Hypothesis(0.03, 0.005, period=math.pi / 2),
        *_walks(0.002, 0.01, 0.1),
        Hypothesis(ANY_PHASE, 0.02),
    )
)
CHAINS_GAINS = Bank((STILL, *_scatters(0.015, 3e-3, 0.02, 0.12)))
BANKS = PHASES, DELAYS, GAINS, CHAINS_PHASES, CHAINS_GAINS
CHAIN_PHASE, CHAIN_GAIN = 3, 4  # their places in BANKS; the other three have those of a sync


def switched(chances: Tensor, bank: Bank) -> Tensor:
    """The `chances` [B,J] of the hypotheses, one sounding on."""
    hypotheses = bank.like(chances)
    return torch.lerp(chances, hypotheses.chance, SWITCHING) + hypotheses.sudden


def log_evidence(miss: Tensor, spread: Tensor, variance: Tensor, freedom: Tensor) -> Tensor:
    """For a measurement of this `variance` that lies `miss` from a prediction of this `spread`.

    It is relative to a sure prediction that hits. The variance is itself known with only so many degrees of `freedom`.
    """
    total = spread + variance
    return 0.5 * ((variance / total).log() - (freedom + 1) * (miss.square() / (freedom * total)).log1p())
