"""Two sizes that the paper leaves open, fitted to its stale rows on the tuning seed.

A stale estimate ignores the pilots, so its error depends on the channel model alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.sensing.tensors import phasor


def stale_nmse(truth: Trajectories) -> Tensor:
    """[B,T] for keeping the map."""
    assert truth.x0 is not None
    return nmse(truth.x0.unsqueeze(1), truth.x)


def fit_change_size(scenario: SparseScenario, target_db: float, trials: int, seed: int) -> SparseScenario:
    """`scenario` with the `change_std` at which the stale NMSE is `target_db`."""
    # The channel is linear in the size, so two draws serve every size.
    still, moved = (replace(scenario, change_std=size).draw(trials, seed) for size in (0.0, 1.0))

    def miss(size: float) -> float:
        return (interval_db(stale_nmse(replace(still, x=still.x + size * (moved.x - still.x)))).mean - target_db) ** 2

    return replace(scenario, change_std=_least(miss, 1.0))


def fit_blockage_turn(
    scenario: SparseScenario, targets_db: list[tuple[list[int], float]], trajectories: int, seed: int
) -> SparseScenario:
    """`scenario` with the `blockage_turn` that best gives each stale NMSE over its 0-based epochs."""
    # Later changes are circular, so turning them too leaves the distribution as it is and one draw serves.
    straight = replace(scenario, blockage_turn=0.0).draw(trajectories, seed)
    turns = torch.tensor([sum(e <= t + 1 for e in scenario.blockage_epochs) for t in range(scenario.epochs)])

    def miss(turn: float) -> float:
        errors = stale_nmse(replace(straight, x=straight.x * phasor(float(turn) * turns).unsqueeze(-1)))
        return sum((interval_db(errors[:, epochs]).mean - target) ** 2 for epochs, target in targets_db)

    return replace(scenario, blockage_turn=_least(miss, math.pi))


def _least(miss: Callable[[float], float], highest: float) -> float:
    return round(float(minimize_scalar(miss, bounds=(0, highest), options={"xatol": 1e-3}).x), 3)
