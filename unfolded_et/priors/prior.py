"""All that the twin's loop knows of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.tracking.ahead import held
from unfolded_et.tracking.belief import Belief
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.noise import estimate_noise
from unfolded_et.tracking.pilots import Pilots, SplitPilots, split_pilots
from unfolded_et.tracking.receiver.matching import Expectation
from unfolded_et.tracking.receiver.record import PhaseSteps
from unfolded_et.tracking.receiver.synchroniser import Follows
from unfolded_et.tracking.state import TwinState

Prepared = TypeVar("Prepared")
Measured = TypeVar("Measured")
Predictor = Callable[[Tensor], Tensor]  # a user's map from one epoch's channel [B,N] to the next


class Prior(nn.Module, ABC, Generic[Prepared, Measured]):
    """One way to model a link. An epoch calls the methods from `adopt` to `smooth`, in this order.

    The loop hands what `forecast` and `measure` return back to the prior, and never looks inside.
    """

    belief_type: ClassVar[type[Belief]]  # a state with such a belief stays with this prior

    def can_read(self, observation: Observation) -> bool:
        """Whether it can go on with a link that gets such pilots."""
        return True

    def suits(self, state: TwinState, observation: Observation) -> bool:
        """Whether to take a new link, from the layout of its first pilots. Their values must not matter."""
        return True

    @abstractmethod
    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        """The state with a belief of this prior's. Any other belief counts as a map: see `TwinState.as_map`."""

    def split(self, y: Tensor, phi: PilotOperator, mask: Tensor | None, share: float) -> SplitPilots:
        """Hold out about `share` of the pilots, whatever y is."""
        return split_pilots(y, phi, mask, share)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """As `Tracker.estimate_noise`."""
        return estimate_noise(state, fitting)

    def groups(self, state: TwinState, pilots: Pilots | None = None) -> list[list[int]] | None:
        """The links that can be worked on together, now or with these `pilots`. None stands for all."""
        return None

    @abstractmethod
    def forecast(self, state: TwinState, pilots: SplitPilots, predictor: Predictor | None) -> Prepared:
        """Predict this epoch."""

    @abstractmethod
    def expectation(self, forecast: Prepared, pilots: SplitPilots, /) -> Expectation:
        """The prediction as the synchroniser needs it."""

    def frames_needed(self, forecast: Prepared, /) -> int:
        """How many soundings' frames `store` may revise."""
        return 0

    @abstractmethod
    def measure(
        self, state: TwinState, forecast: Prepared, pilots: SplitPilots, follows: Follows, steps: PhaseSteps, /
    ) -> Measured:
        """Hold the prediction against the fitting ones among the synchronised `pilots`."""

    @abstractmethod
    def residuals(self, measured: Measured, /) -> Tensor:
        """What update, refresh and hold, made from the fitting pilots, leave of the held-out ones: [B,3,M_v]."""

    @abstractmethod
    def predicted_error(self, measured: Measured, /) -> Tensor:
        """The error power [B,1] that the prediction expects on one pilot, without the noise."""

    def carried_out(self, measured: Measured, decision: Tensor, /) -> Tensor:
        """The gate's `decision` [B], as far as this prior can follow it."""
        return decision

    @abstractmethod
    def store(
        self, state: TwinState, measured: Measured, pilots: SplitPilots, decision: Tensor, lag: int, calm: Tensor, /
    ) -> TwinState:
        """The state with this `decision` [B], refitted on all `pilots`, and what `smooth` needs for this `lag`.

        The links that are `calm` [B] have heard what was foreseen.
        """

    @abstractmethod
    def smooth(self, state: TwinState) -> Tensor:
        """The last `lag` + 1 epochs at most, as known now: [B,L,N] in the user's units, oldest first."""

    def extrapolate(self, state: TwinState, epochs: float, predictor: Predictor | None) -> Belief:
        """As `Tracker.extrapolate`."""
        return held(state.belief, epochs)

    def next_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        """As `Tracker.next_beams`, on checked input."""
        raise InputError(
            "this state holds a map, or a link tracked from phi or scattered pilots, and cannot choose beams; "
            "start a link with beams= and sound any beams first"
        )

    def weights(self) -> dict[str, Tensor]:
        """The learned values that its beliefs depend on."""
        return self.state_dict()

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int) -> int:
        """What it adds to `Tracker.bytes_per_trajectory`."""
        return 0
