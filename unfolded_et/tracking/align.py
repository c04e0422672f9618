"""Align a prediction to the fitting pilots in common gain, common phase and timing."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp, delayed
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, phase, phasor, power
from unfolded_et.settings import require
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import Alignment

FORGETTING = 0.15
# A phase step this many variances large is a jump, whatever the link's history says.
OUTLIER = 8.0
# Timing jumps, in delay bins.
WIDEST_JUMP, JUMP_STEP, JUMP_SPREAD = 3.0, 1 / 32, 0.7
FIRST_JUMP_RATE, RAREST_JUMPS = 0.02, 1e-3


@dataclass(frozen=True)
class AlignSettings:
    """`common`: nothing; eq:bounded-scalar-predictor within `gain_bounds`; or the phase alone, applied
    as far as the link has shown phase steps. `timing` also follows the slope across subcarriers."""

    common: Literal["identity", "bounded-scalar", "phase"] = "identity"
    gain_bounds: tuple[float, float] = (0.8, 1.2)
    timing: bool = False

    def __post_init__(self) -> None:
        low, high = self.gain_bounds
        require(0 <= low <= high, f"gain_bounds is [{low}, {high}]; give 0 <= lowest <= highest")
        require(not self.timing or self.common == "phase", "timing needs 'common: phase'; set that too")


class Aligned(NamedTuple):
    pilots: SplitPilots  # seen from the tracker's timing frame
    gain: Tensor  # [B, 1] complex factor on the prediction
    turn: Tensor  # [B, 1] its angle
    turn_variance: Tensor  # [B, 1] how uncertain that angle remains
    alignment: Alignment | None


def align(
    settings: AlignSettings,
    x: Tensor,
    pilots: SplitPilots,
    known: Alignment | None,
    grid: Grid | None,
    tones: Tones = None,
) -> Aligned:
    """Fit the prediction x [B,N] to the fitting pilots. The held-out pilots only get the result applied."""
    zeros = torch.zeros_like(pilots.all.count)
    if settings.common == "identity":
        return Aligned(pilots, torch.ones_like(x[:, :1]), zeros, zeros, None)
    if settings.common == "bounded-scalar":
        gain = bounded_scalar(x, pilots.fitting, *settings.gain_bounds)
        return Aligned(pilots, gain, phase(gain), zeros, None)
    timing, jitter, jump_rate = known or (zeros[:, 0], zeros[:, 0], zeros[:, 0] + FIRST_JUMP_RATE)
    if settings.timing and grid is not None and grid[1] > 1:
        with torch.no_grad():
            timing, jump_rate = _follow_timing(x, pilots.fitting, timing, jump_rate, grid, tones)
        pilots = pilots.delayed(timing, grid, tones)
    turn, turn_variance, jitter = _follow_phase(x, pilots.fitting, jitter)
    turn, turn_variance = turn.unsqueeze(-1), turn_variance.unsqueeze(-1)
    return Aligned(pilots, phasor(turn), turn, turn_variance, Alignment(timing, jitter, jump_rate))


def bounded_scalar(x: Tensor, pilots: Pilots, low: float, high: float) -> Tensor:
    """The complex gain [B,1] of eq:bounded-scalar-predictor; one where there are no pilots."""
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
        unexplained = ((energy(pilots.y) - explained) / lifted(pilots.present, -1).clamp_min(1)).clamp_min(1)
        variance = (unexplained / lifted(explained + explained)).clamp_max(math.pi**2)
        square = fitted.square()
        prior = jitter.maximum(square.sub(variance, alpha=OUTLIER))
        trust = prior / (prior + variance)
        # One jump is an event; the cap makes it take several before the link counts as jittery.
        sample = (square - variance).minimum(OUTLIER * (jitter + variance))
        jitter = torch.where(variance < 1, torch.lerp(jitter, sample, FORGETTING).clamp_min(0), jitter)
    return trust * fitted, trust * variance, jitter


def _follow_timing(
    x: Tensor, pilots: Pilots, timing: Tensor, jump_rate: Tensor, grid: Grid, tones: Tones
) -> tuple[Tensor, Tensor]:
    """The packet's timing and the updated jump rate, both [B]. It moves only if a jump is likelier than none."""
    jumps, ramps, prior = (
        part.to(x.device, non_blocking=True) for part in _possible_jumps(grid[1], tones, timing.dtype)
    )
    match, size = pilots.phi.match_delays(delayed(x, timing, grid, tones), pilots.y, ramps, grid)
    least = lifted(0.5 * pilots.present, 1).unsqueeze(-1)
    misfit = torch.addcdiv(energy(pilots.y).unsqueeze(-1), power(match), lifted(size), value=-1).maximum(least).log()
    staying = misfit.narrow(-1, jumps.shape[0] // 2, 1)
    posterior = torch.addcmul(prior, lifted(pilots.count, -1), staying - misfit)
    jumped = (posterior.logsumexp(-1) + jump_rate.logit()).sigmoid()
    jump_rate = torch.lerp(jump_rate, jumped, FORGETTING).clamp(RAREST_JUMPS, 1 - RAREST_JUMPS)
    return torch.where(jumped > 0.5, timing + jumps.take(posterior.argmax(-1)), timing), jump_rate


@lru_cache(8)
def _possible_jumps(subcarriers: int, tones: Tones, real: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The jumps [S], with zero in the middle, their ramps [S, subcarrier] and their log prior [S]."""
    reach = int(min(WIDEST_JUMP, subcarriers / 2) / JUMP_STEP)
    jumps = torch.arange(-reach, reach + 1, dtype=real, device="cpu") * JUMP_STEP
    return jumps, delay_ramp(jumps, subcarriers, tones), (-0.5 * (jumps / JUMP_SPREAD).square()).log_softmax(-1)
