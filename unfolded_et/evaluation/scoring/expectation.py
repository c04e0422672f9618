"""What a state expects of pilots that it has not seen."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.bins.state import BinState
from unfolded_et.evaluation.recording import arrived, mean_over
from unfolded_et.models.own import Estimate
from unfolded_et.sensing.grid import Grid, Tones, delay_ramp
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import energy, phasor, pick, power
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

WIDEST_JUMP, JUMP_STEP = 16, 1 / 32  # delay bins
JUMP_GAIN = 0.6  # a jump in phase and timing may leave at most this share of the miss


class Miss(NamedTuple):
    """A forecast against an epoch's pilots. Powers are [B], per pilot."""

    residual: Tensor  # [B,M]
    power: Tensor  # of the residual
    claimed: Tensor  # what the forecast's variance adds to the noise
    noise: Tensor  # given, or else as the tracker last estimated it
    jumped: Tensor  # [B] whether a jump was taken out first
    valid: Tensor  # [B] whether there were both pilots and a forecast


def claimed_error(state: TwinState | Estimate, pilots: Observation, chosen: Tensor) -> Tensor:
    """The error power [B] that the state claims on the `chosen` [B,M] of an epoch's pilots, per pilot."""
    if pilots.pilot_index is not None and pilots.beams is None and (entries := state.H_variance) is not None:
        return mean_over(entries.flatten(1).gather(-1, pilots.pilot_index), chosen)
    return (pilots.operator().scaled(chosen).column_energy * state.variance).sum(-1) / chosen.sum(-1).clamp_min(1)


def forecast_miss(tracker: Tracker, state: TwinState, pilots: Observation) -> Miss:
    """How far the `pilots` of the epoch after the state's lie from its forecast.

    Nothing can foresee a receiver's jumps in phase and timing. So the forecast makes no allowance for them,
    and one that the pilots clearly show is applied to it.
    """
    if isinstance(state, BinState) and state.phase_jitter is not None:
        state = replace(state, phase_jitter=torch.zeros_like(state.phase_jitter))
    timed = pilots.time is not None and state.time is not None
    # Links of a batch may differ in their intervals, and the middle one serves them all.
    later, present = tracker.later(state, float((pilots.time - state.time).median()) if timed else 1), arrived(pilots)
    phi, x, y = pilots.operator().scaled(present), later.x_hat, pilots.y * present
    plain, moved = y - phi.apply(x), y - _after_best_jump(x, y, phi, state.grid, state.subcarrier_index)
    jumped = energy(moved) < JUMP_GAIN * energy(plain)
    residual = pick(jumped, moved, plain)
    claimed, noise = claimed_error(later, pilots, present), noise_of(state, pilots)
    return Miss(residual, mean_over(power(residual), present), claimed, noise, jumped, state.started & present.any(-1))


def noise_of(state: TwinState, pilots: Observation) -> Tensor:
    """Per pilot [B]: as given, or else as the tracker last estimated it."""
    if pilots.noise_var is not None:
        return pilots.noise_var
    return state.unit.detach().square() * pilots.operator().scaled(arrived(pilots)).column_energy.mean(-1)


def _after_best_jump(x: Tensor, y: Tensor, phi: PilotOperator, grid: Grid | None, tones: Tones) -> Tensor:
    """The pilots [B,M] of x at the common phase and delay that fit y best."""
    if grid is not None and grid[1] > 1:
        reach = int(min(WIDEST_JUMP, grid[1] / 2) / JUMP_STEP)
        delays = torch.arange(-reach, reach + 1, dtype=y.dtype.to_real(), device=y.device) * JUMP_STEP
        match, size = phi.match_delays(x.detach(), y, delay_ramp(delays, grid[1], tones), grid)
        phi = phi.delayed(delays[(2 * match.abs() - size).argmax(-1)], grid, tones)
    expected = phi.apply(x)
    return expected * phasor(torch.linalg.vecdot(expected.detach(), y).angle()).unsqueeze(-1)
