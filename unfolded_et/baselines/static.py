"""Baselines with no model of time: each epoch alone, or the first estimate for ever."""

from abc import abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_et.baselines.base import BinBaseline
from unfolded_et.engines.bins.correct import Corrector, CorrectorSettings, Estimate, flat_forecast
from unfolded_et.engines.bins.coverage import survey
from unfolded_et.engines.bins.state import BinState
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import may_be_set, pick
from unfolded_et.settings import require
from unfolded_et.solvers.debias import least_squares
from unfolded_et.twin.belief import PlainBelief, activity
from unfolded_et.twin.state import HOLD, REFRESH, TwinState


class Memoryless(BinBaseline):
    """A baseline that takes each epoch alone. Only `recover` has to be written, as in `LeastSquares`."""

    @abstractmethod
    def recover(self, pilots: Pilots) -> Estimate:
        """The channel from one epoch's pilots, which have unit noise and unit column norm."""

    def refreshes(self, state: TwinState, pilots: Pilots) -> Tensor:
        """The links [B] whose estimate these pilots replace."""
        return pilots.heard

    def take(self, state: BinState, pilots: SplitPilots, lag: int) -> BinState:
        refreshes, belief = self.refreshes(state, pilots.all), state.belief
        if may_be_set(refreshes):
            estimate = self.recover(pilots.all)
            mean = pick(refreshes, estimate.mean, belief.mean)
            belief = PlainBelief(mean, pick(refreshes, estimate.variance, belief.variance), activity(mean))
        decision = torch.where(refreshes, REFRESH, HOLD)
        found = survey(None, pilots.all.phi, state.grid)
        return state.advanced(belief, decision, pilots.all, found, state.belief.mean)


@dataclass(frozen=True)
class StaticSettings:
    recovery: CorrectorSettings = field(default_factory=CorrectorSettings)

    def __post_init__(self) -> None:
        require(self.recovery.debias != "posterior", "recovery.debias is posterior; use least-squares or none")


class Static(Memoryless):
    """Sparse recovery, by FISTA or OMP."""

    kind = "static"

    def __init__(self, settings: StaticSettings) -> None:
        super().__init__(settings)
        self.recovery = Corrector(settings.recovery)

    def recover(self, pilots: Pilots) -> Estimate:
        return self.recovery(flat_forecast(pilots), pilots)


class Stale(Static):
    """Keeps the map that it starts from; after a cold start, its first static estimate."""

    kind = "stale"

    def refreshes(self, state: TwinState, pilots: Pilots) -> Tensor:
        return ~state.started & pilots.heard


@dataclass(frozen=True)
class LeastSquaresSettings:
    """There is nothing to set."""


class LeastSquares(Memoryless):
    """The minimum-norm solution Φ⁺y."""

    kind = "least-squares"

    def recover(self, pilots: Pilots) -> Estimate:
        phi, (rows, bins) = pilots.phi.dense(), pilots.phi.shape[-2:]
        if rows > bins:
            mean = least_squares(phi, pilots.y)
        else:
            gram = phi @ phi.mH
            ridge = 8 * torch.finfo(phi.dtype).eps * bins * torch.eye(rows, device=phi.device)
            mean = pilots.phi.adjoint(torch.linalg.solve_ex(gram + ridge, pilots.y.unsqueeze(-1))[0].squeeze(-1))
        seen = (pilots.present.unsqueeze(-1) / bins).clamp_max(1)
        variance = (1 - seen) * pilots.channel_energy() / bins + seen.square()
        return Estimate(mean, variance.expand(mean.shape))

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return super().bytes_per_trajectory(rows, bins, True) + 8 * 4 * rows**2
