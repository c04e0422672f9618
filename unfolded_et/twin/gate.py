"""Let held-out pilots choose among update, refresh and hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import energy
from unfolded_et.settings import require_within
from unfolded_et.twin.state import DECISION_NAMES

TIE = 1e-4


@dataclass(frozen=True)
class GateSettings:
    """The `incumbent` stands unless another candidate is significantly better; "hold" is the paper's rule.

    With `margin: predictive` the margin also counts the twin's predicted error as noise. It is
    then never smaller than the paper's, so `risk` still bounds the chance of a wrong override.
    """

    incumbent: Literal["hold", "update"] = "hold"
    risk: float = 0.05  # α_v
    held_out_share: float = 8 / 34
    margin: Literal["noise", "predictive"] = "noise"

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "risk", strict=True)
        require_within(self, 0, 0.5, "held_out_share", strict=True)


@torch.compiler.assume_constant_result
def _quantile(risk: float) -> float:
    return NormalDist().inv_cdf(1 - risk / 2)


def margin_noise(settings: GateSettings, noise_var: Tensor | float, predicted: Callable[[], Tensor]) -> Tensor | float:
    """The `noise_var` for `decide`, given a way to work out the error that is `predicted` on one pilot."""
    return noise_var if settings.margin == "noise" else predicted() + noise_var


def decide(settings: GateSettings, residuals: Tensor, noise_var: Tensor | float = 1.0) -> Tensor:
    """The decision [B] of eq:gate-decision, from the held-out residuals [B,3,M_v] of update, refresh and hold.

    Scores and margins are those of eq:normalized-validation and eq:calibrated-margin times M_v σ².
    See eq:three-errors, eq:validation-difference, eq:eligible-candidate.
    """
    incumbent = DECISION_NAMES.index(settings.incumbent)
    errors = energy(residuals)
    deviations = (noise_var * energy(residuals - residuals.narrow(1, incumbent, 1))).sqrt()
    eligible = errors.add(deviations, alpha=math.sqrt(2) * _quantile(settings.risk)) < errors.narrow(1, incumbent, 1)
    # Two candidates can be the same channel. The first then wins, whichever way rounding falls.
    errors = torch.where(eligible, errors, math.inf)
    winner = (errors <= errors.amin(-1, keepdim=True) * (1 + TIE)).int().argmax(-1)
    return torch.where(eligible.any(-1), winner, incumbent)
