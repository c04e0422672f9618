"""Align a prediction in the bins to the fitting pilots, by one complex factor."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from unfolded_et.radio.receiver import PhaseSteps
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, phase, phasor, power
from unfolded_et.settings import require

FORGETTING = 0.15
OUTLIER = 8.0  # a phase step this many variances large is followed, whatever the link's history says


@dataclass(frozen=True)
class AlignSettings:
    """`common`: nothing; eq:bounded-scalar-predictor within `gain_bounds`; or the phase alone, applied as far as
    the link has shown phase steps. With that the synchroniser follows the radio's phase, and with `timing` its timing.
    """

    common: Literal["identity", "bounded-scalar", "phase"] = "identity"
    gain_bounds: tuple[float, float] = (0.8, 1.2)
    timing: bool = False

    def __post_init__(self) -> None:
        low, high = self.gain_bounds
        require(0 <= low <= high, f"gain_bounds is [{low}, {high}]; give 0 <= lowest <= highest")
        require(not self.timing or self.common == "phase", "timing needs 'common: phase'; set that too")

    def follows(self, gains: bool = False) -> Follows:
        return Follows(self.common == "phase", self.timing, gains)


class Aligned(NamedTuple):
    pilots: SplitPilots
    gain: Tensor  # [B, 1] complex factor on the prediction
    turn: Tensor  # [B, 1] its angle
    turn_variance: Tensor  # [B, 1] how uncertain that angle remains
    jitter: Tensor | None  # [B] the next `TwinState.phase_jitter`
    taken_out: PhaseSteps = PhaseSteps()  # before these


def align(
    settings: AlignSettings, x: Tensor, pilots: SplitPilots, jitter: Tensor | None, moved: Tensor | bool = False
) -> Aligned:
    """Fit the prediction x [B,N] to the fitting pilots.

    A pattern that has `moved` [B] meets a stale part of the prediction, whose phase says little of the rest.
    """
    zeros = torch.zeros_like(pilots.all.count)
    if settings.common == "identity":
        return Aligned(pilots, torch.ones_like(x[:, :1]), zeros, zeros, None)
    if settings.common == "bounded-scalar":
        gain = bounded_scalar(x, pilots.fitting, *settings.gain_bounds)
        return Aligned(pilots, gain, phase(gain), zeros, None)
    jitter = zeros[:, 0] if jitter is None else jitter
    turn, turn_variance, following = _follow_phase(x, pilots.fitting, jitter)
    if isinstance(moved, Tensor):
        turn, turn_variance, following = turn * ~moved, turn_variance * ~moved, torch.where(moved, jitter, following)
    return Aligned(pilots, phasor(turn.unsqueeze(-1)), turn.unsqueeze(-1), turn_variance.unsqueeze(-1), following)


def bounded_scalar(x: Tensor, pilots: Pilots, low: float, high: float) -> Tensor:
    """The complex gain [B,1] of eq:bounded-scalar-predictor; one where there are no pilots.

    See eq:scalar-predictor.
    """
    expected = pilots.phi.apply(x)
    gain = torch.linalg.vecdot(expected, pilots.y) / lifted(energy(expected))
    bounded = power(gain).clamp_min(NEGLIGIBLE).sqrt().clamp(low, high) * phasor(phase(gain))
    return torch.where(pilots.heard, bounded, 1).unsqueeze(-1)


def _follow_phase(x: Tensor, pilots: Pilots, jitter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean and variance of the phase step, and the updated jitter, all [B].

    Applying the fitted phase in full would add its noise to a link whose phase stands still.
    """
    expected = pilots.phi.apply(x)
    match = torch.linalg.vecdot(expected, pilots.y)
    fitted = phase(match)
    with torch.no_grad():
        explained = power(match) / lifted(energy(expected))
        unexplained = ((energy(pilots.y) - explained) / (pilots.present - 1).clamp_min(1)).clamp_min(1)
        variance = (unexplained / lifted(explained + explained)).clamp_max(math.pi**2)
        square = fitted.square()
        prior = jitter.maximum(square.sub(variance, alpha=OUTLIER))
        trust = prior / (prior + variance)
        # One jump is an event; the cap makes it take several before the link counts as jittery.
        sample = (square - variance).minimum(OUTLIER * (jitter + variance))
        jitter = torch.where(variance < 1, torch.lerp(jitter, sample, FORGETTING).clamp_min(0), jitter)
    return trust * fitted, trust * variance, jitter
