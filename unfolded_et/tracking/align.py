"""Align a prediction to the fitting pilots in common gain, common phase and timing."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from statistics import median_low
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid, Tones, delay_ramp, delayed
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, may_be_set, phase, phasor, pick, power
from unfolded_et.settings import require
from unfolded_et.tracking.coverage import Survey
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.state import Alignment, TwinState

FORGETTING = 0.15
# A phase step this many variances large is a jump, whatever the link's history says.
OUTLIER = 8.0
# Timing jumps, in delay bins.
WIDEST_JUMP, JUMP_STEP, JUMP_SPREAD = 3.0, 1 / 32, 0.7
# Far jumps are sought once the prediction misses a share LOST of the signal, and may leave a share FOUND.
FARTHEST_JUMP, FAR_STEP, FINE_STEPS, FAR_SHARE = 256.0, 1 / 2, 12, 0.1
LOST, FOUND = 0.5, 0.6
FIRST_JUMP_RATE, RAREST_JUMPS, FREQUENT_JUMPS = 0.02, 1e-3, 0.1
# On moved pilots a jump may leave only this share of the misfit: very little as a rule, more where
# the misfit is suddenly far above the link's usual one, and most where that is also small.
CERTAIN_JUMP, CLEAR_JUMP, LIKELY_JUMP = 0.03, 0.1, 0.3
SUDDEN, WELL_PREDICTED = 3.0, 0.25
PLAUSIBLE_JUMP = 0.5  # on an uneven comb
JITTERY = 0.1  # there, a link with this much phase jitter is aligned freely
FAINT = 0.05  # a prediction's energy over that of the pilots
TIMING_GAIN = 0.5  # a timing jump may leave only this share of what a phase jump leaves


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
    timing, jitter, jump_rate, misfit = known or (zero := zeros[:, 0], zero, zero + FIRST_JUMP_RATE, zero)
    if settings.timing and grid is not None and grid[1] > 1:
        with torch.no_grad():
            timing, jump_rate = _follow_timing(x, pilots.fitting, timing, jump_rate, grid, tones)
        pilots = pilots.delayed(timing, grid, tones)
    turn, turn_variance, jitter = _follow_phase(x, pilots.fitting, jitter)
    turn, turn_variance = turn.unsqueeze(-1), turn_variance.unsqueeze(-1)
    return Aligned(pilots, phasor(turn), turn, turn_variance, Alignment(timing, jitter, jump_rate, misfit))


def align_link(settings: AlignSettings, x: Tensor, pilots: SplitPilots, state: TwinState, found: Survey) -> Aligned:
    """`align`, without taking a move of patterned pilots for a jump.

    Moved pilots meet a part of the prediction that is stale or was only inferred, and some phase and
    delay always fit that better. So there a jump must explain most of the misfit, and on a part
    that was never sounded none is believed: an alias would fit it perfectly. An uneven comb has
    no such alias, and is judged more leniently.
    """
    grid, tones, known = state.grid, state.subcarrier_index, state.alignment
    freely = align(settings, x, pilots, known, grid, tones)
    if freely.alignment is None or known is None or not may_be_set(found.moved):
        return freely
    unshifted = pilots.fitting if grid is None else pilots.fitting.delayed(known.timing, grid, tones)
    turned, shifted, misfit = _clear_jumps(x, unshifted, freely.pilots.fitting, known.misfit, found.uneven)
    judged = found.moved & (found.uneven | ~found.novel)
    free = ~found.moved | (found.uneven & (known.phase_jitter > JITTERY))
    # A receiver that jumps on every packet must be followed from its first ones, or it never will be.
    # A faint prediction cannot explain much of any misfit, and is taken at its word.
    faint = energy(unshifted.phi.apply(x.detach())) < FAINT * energy(unshifted.y)
    starting, small = found.uneven & found.novel & faint, (freely.alignment.timing - known.timing).abs() < 1
    turned, shifted = free | starting | (judged & turned), free | (starting & small) | (judged & shifted)
    timing, _, jump_rate, _ = map_tensors(partial(pick, shifted), freely.alignment, known)
    pilots = pilots if grid is None else pilots.delayed(timing, grid, tones)
    turn, turn_variance, jitter = _follow_phase(x, pilots.fitting, known.phase_jitter)
    turn, turn_variance = ((part * turned).unsqueeze(-1) for part in (turn, turn_variance))
    jitter, misfit = (
        torch.where(turned, jitter, known.phase_jitter),
        torch.where(found.moved & ~found.novel, misfit, known.misfit),
    )
    return Aligned(pilots, phasor(turn), turn, turn_variance, Alignment(timing, jitter, jump_rate, misfit))


def likely_timing(state: TwinState, pilots: Pilots) -> Tensor:
    """This packet's timing [B] before its noise is known: the last one's, unless the link jumps often."""
    assert state.alignment is not None and state.grid is not None
    timing, _, jump_rate, _ = state.alignment
    if state.grid[1] == 1 or not may_be_set(jumpy := jump_rate > FREQUENT_JUMPS):
        return timing
    x, tones = state.belief.mean.detach(), state.subcarrier_index
    with torch.no_grad():
        return torch.where(jumpy, _follow_timing(x, pilots, timing, jump_rate, state.grid, tones)[0], timing)


@torch.no_grad()
def _clear_jumps(
    x: Tensor, unshifted: Pilots, shifted: Pilots, usual: Tensor, lenient: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the phase clearly jumped, whether the timing did too, and the next `usual` misfit; all [B]."""
    (staying, turning), shifting = _misfits(x, unshifted), _misfits(x, shifted)[1]
    sudden = (usual > 0) & (staying > SUDDEN * usual)
    most = staying * torch.where(sudden, torch.where(usual < WELL_PREDICTED, LIKELY_JUMP, CLEAR_JUMP), CERTAIN_JUMP)
    most = torch.where(lenient, PLAUSIBLE_JUMP * staying, most)
    shifts = shifting < most.minimum(TIMING_GAIN * turning)
    turns = shifts | (turning < most)
    left = torch.where(shifts, shifting, torch.where(turns, turning, staying))
    return turns, shifts, torch.where(usual > 0, torch.lerp(usual, left.minimum(SUDDEN * usual), FORGETTING), left)


def _misfits(x: Tensor, pilots: Pilots) -> tuple[Tensor, Tensor]:
    """The share [B] of the pilots' energy that x misses beyond the noise: as it is, and at its best phase."""
    expected, received, noise = pilots.phi.apply(x), energy(pilots.y), pilots.present
    match = torch.linalg.vecdot(expected, pilots.y)
    missed = received + energy(expected) - 2 * torch.stack([match.real, match.abs()])
    # A misfit below the scatter of the noise's own energy cannot be measured.
    as_it_is, turned = ((missed - noise).relu() + 2 * noise.sqrt()) / lifted(received, 1)
    return as_it_is, turned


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
    jumps, ramps, prior = _possible_jumps(grid[1], tones, timing.dtype, x.device)
    received = energy(pilots.y).unsqueeze(-1)
    least, freedom = lifted(0.5 * pilots.present, 1).unsqueeze(-1), lifted(pilots.count, -1)

    def misfits(around: Tensor, ramps: Tensor) -> Tensor:
        match, size = pilots.phi.match_delays(delayed(x, around, grid, tones), pilots.y, ramps, grid)
        return torch.addcdiv(received, power(match), lifted(size), value=-1).maximum(least)

    misfit = misfits(timing, ramps)
    staying = misfit.narrow(-1, jumps.shape[0] // 2, 1)
    posterior = torch.addcmul(prior, freedom, (staying / misfit).log())
    odds, jump = posterior.logsumexp(-1), jumps.take(posterior.argmax(-1))
    if may_be_set(lost := (staying > torch.lerp(pilots.count, received, LOST)).squeeze(-1)):
        far_jumps, far_ramps, far_prior = _far_jumps(grid[1], tones, timing.dtype, x.device)
        rough = far_jumps.take((far_prior - freedom * misfits(timing, far_ramps).log()).argmax(-1))
        nearby = slice(len(jumps) // 2 - FINE_STEPS, len(jumps) // 2 + FINE_STEPS + 1)
        left, fine = misfits(timing + rough, ramps[nearby]).min(-1, keepdim=True)
        far_odds = (freedom * (staying / left).log() + far_prior.amin()).squeeze(-1)
        # Some delay fits part of any new channel, so a far jump must also explain most of the signal.
        far = lost & (far_odds > odds) & (left < torch.lerp(pilots.count, received, FOUND)).squeeze(-1)
        odds, jump = torch.where(far, far_odds, odds), torch.where(far, rough + jumps[nearby][fine[:, 0]], jump)
    jumped = (odds + jump_rate.logit()).sigmoid()
    jump_rate = torch.lerp(jump_rate, jumped, FORGETTING).clamp(RAREST_JUMPS, 1 - RAREST_JUMPS)
    return torch.where(jumped > 0.5, timing + jump, timing), jump_rate


@lru_cache(8)
def _possible_jumps(
    subcarriers: int, tones: Tones, real: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The jumps [S], with zero in the middle, their ramps [S, subcarrier] and their log prior [S]."""
    reach = int(min(WIDEST_JUMP, subcarriers / 2) / JUMP_STEP)
    jumps = torch.arange(-reach, reach + 1, dtype=real, device=device) * JUMP_STEP
    return jumps, delay_ramp(jumps, subcarriers, tones), (-0.5 * (jumps / JUMP_SPREAD).square()).log_softmax(-1)


@lru_cache(8)
def _far_jumps(
    subcarriers: int, tones: Tones, real: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """As `_possible_jumps`, in coarse steps over the unambiguous range. Of two aliases the nearer is likelier."""
    numbers = sorted(tones or range(subcarriers))
    usual_gap = median_low(later - earlier for earlier, later in pairwise(numbers))
    period = subcarriers * (numbers[-1] - numbers[0]) / (usual_gap * (subcarriers - 1))
    reach = math.ceil(min(period / 2, FARTHEST_JUMP) / FAR_STEP)
    jumps = torch.arange(-reach, reach + 1, dtype=real, device=device) * FAR_STEP
    prior = (-jumps.abs() / (reach * FAR_STEP)).log_softmax(-1) + math.log(FAR_SHARE)
    return jumps, delay_ramp(jumps, subcarriers, tones), prior
