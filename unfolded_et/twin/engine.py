"""The interface between `Tracker` and a way of tracking."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.twin.ahead import held, line_weights
from unfolded_et.twin.belief import Belief, activity
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import TwinState


class Engine(nn.Module, ABC):
    """Its arguments have been checked. Only `advance` has to be written."""

    gated = True  # held-out pilots may overrule an update

    @abstractmethod
    def advance(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        """The state after an epoch's pilots, with what `smooth` needs for this `lag`.

        The `state` already has their layout and time. If its belief is not the engine's own, it counts as a map.
        """

    def first_confidence(self, mean: Tensor) -> Tensor:
        """The confidence [B,N] in a map's `mean`."""
        return activity(mean)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        """The belief about the channel `epochs` > 0 later, in the state's units and timing. By default it holds."""
        return held(state.belief, epochs)

    def later(self, state: TwinState, epochs: float) -> TwinState:
        """A state whose estimate and variance are the prediction for so many `epochs` after this one's."""
        return state.later(self.extrapolate(state, epochs), epochs) if epochs else state

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """The channel and its variance [B,S,A,K] at the `wanted` times, from the `states` at these `times`.

        By default: straight lines, and a prediction after the last. The variance is a prediction's from the nearest.
        """
        estimates = torch.stack([state.on_grid()[0] for state in states], 1)
        lines = torch.einsum("st,btak->bsak", estimates.new_tensor(line_weights(times, wanted)), estimates)
        channels, variances = [], []
        for epoch, line in zip(wanted, lines.unbind(1), strict=True):
            distance = abs(epoch - times)
            predicted, variance = self.later(states[distance.argmin()], float(distance.min())).on_grid()
            channels.append(predicted if epoch > times[-1] else line)
            variances.append(variance)
        return torch.stack(channels, 1), torch.stack(variances, 1)

    def smooth(self, state: TwinState) -> Tensor:
        """The last `lag` + 1 epochs at most, as they are known now: [B,L,N] in the user's units, oldest first."""
        raise NotImplementedError

    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        """As `Tracker.next_beams`."""
        raise InputError(
            "this state holds a map, or a link tracked from phi or scattered pilots, and cannot choose beams; "
            "start a link with beams= and sound any beams first"
        )

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        """The learned values without which the state's belief would be misread."""
        return self.state_dict()

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        """A generous bound on one epoch's working memory in single precision."""
        return 8 * (64 * bins + dense * 8 * rows * bins)
