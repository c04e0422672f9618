"""The state of a model on the DFT bins."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from unfolded_et.engines.bins.coverage import Coverage, Survey, covered
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import may_be_set
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import HOLD, REFRESH


@stored("epoch-record")
class EpochRecord(NamedTuple):
    """One epoch as the smoother needs it, in that epoch's working units."""

    y: Tensor  # [B, M]
    phi: PilotOperator  # [B, M, N]
    unit: Tensor  # [B]
    refreshed: Tensor  # [B]
    estimate: Tensor  # [B, N] the online result
    anchor: Tensor  # [B, N] where a window that starts here is tied
    anchor_ridge: Tensor  # [B, N] how tightly
    transition: Tensor  # [B, N] the prediction is transition * previous + offset
    offset: Tensor  # [B, N]
    ridge: Tensor  # [B, N] how tightly this epoch is tied to the one before
    weights: Tensor  # [B, N]


@stored("bin-state")
@dataclass(frozen=True, eq=False, repr=False)
class BinState(RadioState):
    phase_jitter: Tensor | None = None  # [B] running variance of the steps that `predictor.common: phase` has made
    coverage: Coverage | None = None
    window: tuple[EpochRecord, ...] = ()

    def advanced(
        self, belief: Belief, decision: Tensor, pilots: Pilots, found: Survey, predicted: Tensor, **changes: Any
    ) -> Self:
        """The next state, once `pilots` have corrected `predicted` [B,N]."""
        coverage = self.coverage
        if coverage is None or may_be_set(found.patterned | coverage.patterned):
            estimates = {"before": predicted, "after": belief.mean}
            choices = {"refreshed": decision == REFRESH, "held": decision == HOLD}
            coverage = covered(coverage, found.patterned, pilots, self.grid, self.unit, **estimates, **choices)
        return replace(self, belief=belief, decision=decision, coverage=coverage, **changes)

    def with_layout(self, given: LinkLayout) -> Self:
        state = super().with_layout(given)
        return state if state.grid == self.grid else replace(state, coverage=None)  # its probe depends on the grid

    def _own_variance(self) -> Tensor:
        claimed = super()._own_variance()
        return claimed if self.coverage is None else self.coverage.bin_variance(claimed)

    def _own_channel_variance(self) -> Tensor:
        claimed = super()._own_channel_variance()
        return claimed if self.coverage is None else self.coverage.entry_variance(claimed, self.grid)
