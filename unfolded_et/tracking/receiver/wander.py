"""How much one parameter of the frames wanders: a ladder of hypotheses, whose odds each link keeps."""

import math
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.tracking.receiver.frames import GAIN, PHASE

SWITCHING = 0.01  # the chance that a radio changes its ways between two soundings
ADRIFT_VARIANCE = 2.0  # of a timing that could be taken for an alias
ANY_PHASE = 6.0  # the variance whose density at zero is a uniform phase's


class View(Enum):
    """What one sounding hears of a link."""

    WHOLE, SUB_BANDS, BEAMS = range(3)


class Rung(NamedTuple):
    """A value takes a random walk whose steps have this variance, or it `scatters` by that about a line."""

    variance: float
    chance: float  # before any sounding
    scatters: bool = False
    drifts: bool = True  # at a steady rate, besides
    period: float = 2 * math.pi  # of a phase: steps of that size come free
    sudden: float = 0.0  # its chance in any sounding, whatever went before


class Rungs(NamedTuple):
    """A ladder's, each [J]."""

    variance: Tensor
    chance: Tensor
    scatters: Tensor
    rate_variance: Tensor  # before any sounding
    period: Tensor
    sudden: Tensor


@dataclass(frozen=True, eq=False)
class Ladder:
    """Its first rung is an ideal radio's."""

    rungs: tuple[Rung, ...]
    rate_variance: float = 0.0

    def like(self, example: Tensor) -> Rungs:
        return _as_tensors(self, example.dtype, example.device)


@lru_cache(32)
def _as_tensors(ladder: Ladder, real: torch.dtype, device: torch.device) -> Rungs:
    table = torch.tensor(ladder.rungs, dtype=torch.float64, device="cpu").T.contiguous()
    variance, chance, scatters, drifts, period, sudden = table.to(device, real, non_blocking=True)
    return Rungs(variance, chance / chance.sum(), scatters.bool(), drifts * ladder.rate_variance, period, sudden)


def _walks(chance: float, *variances: float) -> list[Rung]:
    return [Rung(variance, chance) for variance in variances]


def _scatters(chance: float, *variances: float) -> list[Rung]:
    return [Rung(variance, chance, scatters=True) for variance in variances]


STILL = Rung(0, 1, drifts=False)
DIMMED = Rung(2, 0.04, scatters=True, sudden=0.005)  # a handset may send any one sounding at another power
PHASES = Ladder((STILL, Rung(0, 0.3), *_walks(0.03, 1e-3, 1e-2, 0.1, 1), Rung(ANY_PHASE, 0.3, drifts=False)), 3.0)
DELAYS = Ladder(
    (STILL, Rung(0, 0.1), *_walks(0.01, 1e-3, 0.03), Rung(3, 0.04), *_scatters(0.04, 1e-3, 1e-2, 0.1, 1, 10, 300)), 0.02
)
GAINS = Ladder((STILL, *_scatters(0.04, 1e-3, 1e-2, 0.1), DIMMED, *_walks(0.01, 3)))
CHAINS_PHASES = Ladder(
    (
        STILL,
        Rung(0, 0.02, period=math.pi / 2),
        Rung(0.03, 0.005, period=math.pi / 2),
        *_walks(0.002, 0.01, 0.1),
        Rung(ANY_PHASE, 0.02),
    )
)
CHAINS_GAINS = Ladder((STILL, *_scatters(0.015, 3e-3, 0.02, 0.12)))
LADDERS = PHASES, DELAYS, GAINS, CHAINS_PHASES, CHAINS_GAINS
CHAIN_PHASE, CHAIN_GAIN = 3, 4  # their places; the others have those of a frame


def switched(chances: Tensor, ladder: Ladder) -> Tensor:
    """The `chances` [B,J] of the rungs, one sounding on."""
    rungs = ladder.like(chances)
    return torch.lerp(chances, rungs.chance, SWITCHING) + rungs.sudden


def barred(parameter: int, like: Tensor, view: View) -> Tensor | float:
    """Minus infinity [J] for the rungs that soundings with this `view` cannot tell from the channel.

    Nothing would tie the gains of one sub-band to another's, if they could walk apart. Beams share no paths that the
    model knows of, so the same holds for their phases, and a beam's gain is its own power.
    """
    rungs = LADDERS[parameter].like(like)
    still = (rungs.variance == 0) & (rungs.rate_variance == 0)
    if parameter == GAIN and view != View.WHOLE:
        return (still | rungs.scatters & (view == View.SUB_BANDS)).to(like).log()
    if parameter == PHASE and view == View.BEAMS:
        return (still | (rungs.variance == ANY_PHASE)).to(like).log()
    return 0.0


def log_evidence(miss: Tensor, spread: Tensor, variance: Tensor, freedom: Tensor) -> Tensor:
    """For a measurement of this `variance` that lies `miss` from a prediction of this `spread`.

    It is relative to a sure prediction that hits. The variance is itself known with only so many degrees of `freedom`.
    """
    total = spread + variance
    return 0.5 * ((variance / total).log() - (freedom + 1) * (miss.square() / (freedom * total)).log1p())
