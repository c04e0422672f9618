"""What a tracker carries from one epoch to the next.

Inside a tracker everything is in *working units*, in which the noise has unit power and the
pilot matrix has unit columns, and the belief is about the link's own channel, before the radio's
*frame*. One set of constants
then serves data of any scale. `TwinState` converts back for queries.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.sensing.grid import Grid, Tones, is_evenly_spaced, to_channel
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, may_be_set, power
from unfolded_et.tracking.belief import Belief, PlainBelief
from unfolded_et.tracking.clock import beside, counted_odd_gaps
from unfolded_et.tracking.coverage import Coverage, Survey, covered
from unfolded_et.tracking.parts import DERIVED, map_tensors, stored
from unfolded_et.tracking.pilots import Pilots
from unfolded_et.tracking.ports.record import PortRecord
from unfolded_et.tracking.receiver import frames
from unfolded_et.tracking.receiver.record import Receiver

UPDATE, REFRESH, HOLD = 0, 1, 2
DECISION_NAMES = ("update", "refresh", "hold")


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


@stored("prediction")
class Prediction(NamedTuple):
    """A later epoch, in the user's units. The last two are None without a grid."""

    x_ahead: Tensor  # [B, N]
    x_ahead_variance: Tensor  # [B, N]
    H_ahead: Tensor | None  # [B, A, K]
    H_ahead_variance: Tensor | None  # [B, A, K]


def _predicted(name: str) -> Any:
    return property(lambda state: getattr(state.prediction, name, None), doc="None unless the step had `ahead`.")


@stored("state")
@dataclass(frozen=True, eq=False, repr=False)
class TwinState:
    """A tracker's state after an epoch. Read its properties, `age`, `decision`, `smoothed`, `time`, `csi()` and
    `beam()`; the other fields are the tracker's own."""

    belief: Belief
    unit: Tensor  # [B] the size of one working unit in the user's units
    age: Tensor  # [B] epochs since the last refresh
    decision: Tensor  # [B] 0 update, 1 refresh, 2 hold
    started: Tensor  # [B] false until the first pilots or map
    noise_weight: Tensor  # [B] how many epochs back the noise level that `unit` implies
    phase_jitter: Tensor | None = None  # [B] running variance of the steps that `predictor.common: phase` has made
    window: tuple[EpochRecord, ...] = ()
    smoothed: Tensor | None = None  # [B, lag + 1 at most, N] the latest epochs as known now, oldest first
    grid: Grid | None = None
    array: tuple[int, ...] | None = None  # the antenna axis's shape, last fastest
    subcarrier_index: Tones = None
    prediction: Prediction | None = None
    coverage: Coverage | None = None  # kept by the models on the DFT bins
    receiver: Receiver | None = None  # kept by a tracker that follows the radio
    time: Tensor | None = None  # [B] float64, the last sounding's; None until one comes with a time
    interval: Tensor | None = None  # [B] from the sounding before to the one in hand; None is 1 for all links
    time_unit: Tensor | None = None  # [B] float64, the seconds in a unit of `time` if a file's `time_s` has set it
    delay_range: tuple[float, float] | None = None  # the earliest and latest path, in cycles per tone
    port: PortRecord | None = None  # kept by a tracker that solves for ports together, while they share pilots
    odd_gaps: int = dataclasses.field(default=0, metadata=DERIVED)  # see `counted_odd_gaps`

    x_ahead, x_ahead_variance, H_ahead, H_ahead_variance = map(_predicted, Prediction._fields)

    @property
    @own_settings
    def x_hat(self) -> Tensor:
        """The channel in angle-delay bins, [B,N]."""
        return self._mean_as_received() * self.unit.unsqueeze(-1)

    @property
    @own_settings
    def variance(self) -> Tensor:
        """The error variance that the tracker claims for each bin, [B,N]."""
        claimed = self._leaked(self.belief.variance) * self.unit.square().unsqueeze(-1)
        claimed = claimed if self.coverage is None else self.coverage.bin_variance(claimed)
        if receiver := self._moved:
            gain = power(frames.gains(receiver.frame))
            own = self.belief.mean.detach() * self.unit.unsqueeze(-1)
            of_frame = self._leaked(frames.error_on_bins(receiver.error * gain, own))
            claimed = claimed * gain.mean(-1, keepdim=True) + of_frame
        return claimed if self.port is None else claimed + self.port.leak.mean(-1, keepdim=True)

    @property
    @own_settings
    def confidence(self) -> Tensor:
        """How surely each bin holds a path, from 0 to 1, [B,N]."""
        return self._leaked(self.belief.confidence).clamp(0, 1)

    @property
    @own_settings
    def H_hat(self) -> Tensor | None:
        """The channel as [B, antenna, subcarrier]; None without a grid."""
        if self.grid is None:
            return None
        channel = self.belief.channel(self.grid) * self.unit[:, None, None]
        return frames.on_entries(moved.frame, channel, self.subcarrier_index) if (moved := self._moved) else channel

    @property
    @own_settings
    def H_variance(self) -> Tensor | None:
        """The error variance that the tracker claims for each entry of `H_hat`."""
        if self.grid is None:
            return None
        square = self.unit.square()[:, None, None]
        claimed = self.belief.channel_variance(self.grid) * square
        claimed = claimed if self.coverage is None else self.coverage.entry_variance(claimed, self.grid)
        if receiver := self._moved:
            claimed = claimed + receiver.error.unsqueeze(-1) * power(self.belief.channel(self.grid).detach()) * square
            claimed = claimed * power(frames.gains(receiver.frame)).unsqueeze(-1)
        return claimed if self.port is None else claimed + self.port.leak.unsqueeze(1)

    @property
    @own_settings
    def coherence(self) -> Tensor:
        """How far the next packet's common phase and timing can be foreseen, from 0 to 1, [B]."""
        found = (self.receiver or self.belief).coherence()
        return torch.ones_like(self.unit) if found is None else found

    @property
    def gap(self) -> Tensor:
        """`interval`, [B]."""
        return torch.ones_like(self.unit) if self.interval is None else self.interval

    @property
    def radio_gain(self) -> Tensor:
        """The size [B] of the last frame's gains, as the noise of the pilots counts it."""
        if not (receiver := self._moved):
            return torch.ones_like(self.unit)
        return power(frames.gains(receiver.frame)).reciprocal().mean(-1).rsqrt()

    @own_settings
    def csi(self, grid: Grid | None = None) -> Tensor:
        """The channel as [B, antenna, subcarrier]. See eq:step-query."""
        grid = grid or self.grid
        if grid is None or grid[0] * grid[1] != self.belief.bins:
            raise InputError(f"pass grid=(antennas, subcarriers) with product {self.belief.bins}")
        return to_channel(self.x_hat, grid)

    @own_settings
    def beam(self) -> Tensor:
        """The unit-norm matched beam w [B,N], for the gain |wᴴx|²; zero while nothing is known."""
        mean = self._mean_as_received()
        return mean / energy(mean).clamp_min(NEGLIGIBLE).sqrt().unsqueeze(-1)

    def check_fits(
        self,
        trajectories: int,
        bins: int,
        grid: Grid | None,
        array: tuple[int, ...] | None = None,
        tones: Tones = None,
        delay_range: tuple[float, float] | None = None,
    ) -> None:
        """Refuse to go on with pilots from another link."""
        if self.grid is not None and grid is not None and self.grid != grid:
            held, given = (f"{antennas} x {subcarriers}" for antennas, subcarriers in (self.grid, grid))
            raise InputError(f"the state is for grid {held} and the pilots for grid {given}; start a new state")
        if array and self.array and array != self.array:
            raise InputError(f"the state is for array {self.array} and the pilots for {array}; start a new state")
        if tones and self.subcarrier_index and tones != self.subcarrier_index:
            raise InputError("the state is for another subcarrier_index than these pilots; start a new state")
        # A range that was saved in single precision is the same range.
        if delay_range and self.delay_range and math.dist(delay_range, self.delay_range) > 1e-6:
            raise InputError(
                f"the state is for delay_range {self.delay_range} and the pilots for {delay_range}; start a new state"
            )
        held_trajectories, held_bins = len(self.unit), self.belief.bins
        if (held_trajectories, held_bins) != (trajectories, bins):
            raise InputError(
                f"the state has {held_trajectories} trajectories on a grid of {held_bins} bins and the pilots "
                f"{trajectories} on {bins}; use the state that belongs to these pilots, or start a new one"
            )

    def odd_gaps_at(self, time: Tensor | None) -> int:
        """`odd_gaps` after a step at `time` [B]. A clock is trusted once it has had a usual gap."""
        if time is None or self.time is None or time.is_meta or (self.interval is not None and not self.odd_gaps):
            return 0
        return counted_odd_gaps(self.odd_gaps, time - self.time)

    def on_grid(
        self,
        grid: Grid | None,
        array: tuple[int, ...] | None = None,
        tones: Tones = None,
        delay_range: tuple[float, float] | None = None,
    ) -> "TwinState":
        """The state with whatever is given of the link's layout; it remembers the rest."""
        if delay_range and not self.delay_range:
            return dataclasses.replace(self, delay_range=delay_range).on_grid(grid, array, tones)
        grid, array, tones = grid or self.grid, array or self.array, tones or self.subcarrier_index
        if (grid, array, tones) == (self.grid, self.array, self.subcarrier_index):
            return self
        # A delay that was measured on other tone numbers would now turn the estimate differently.
        is_delayed = self.receiver is not None and may_be_set(self.receiver.frame[:, frames.DELAY].bool())
        is_respaced = self.subcarrier_index is None and not is_evenly_spaced(tones)
        state = self.as_map() if is_delayed and is_respaced else self
        coverage = state.coverage if grid == self.grid else None  # its probe depends on the grid
        return dataclasses.replace(state, coverage=coverage, grid=grid, array=array, subcarrier_index=tones)

    def as_map(self) -> "TwinState":
        """The same link with only its estimate and variance, from which any tracker can go on."""
        belief = PlainBelief(
            self._mean_as_received(), self.variance / self.unit.square().unsqueeze(-1), self.confidence
        )
        forgotten: dict[str, Any] = dict.fromkeys(("phase_jitter", "smoothed", "coverage", "receiver", "port"))
        return dataclasses.replace(self, belief=belief, age=0 * self.age, window=(), **forgotten)

    def ready_for(self, mixed: bool) -> "TwinState":
        """Pilots that have `mixed` the antennas cannot follow the chains, and go on from the channel as received."""
        if mixed and self.receiver is not None and not self.unit.is_meta and frames.has_chains(self.receiver.frame):
            return self.as_map()
        return self

    def as_received(self, channels: Tensor, skipped: int = 0) -> Tensor:
        """The link's `channels` [B,L,N] in their frames: oldest first, up to so many soundings before the newest."""
        if self.receiver is None or not may_be_set(self.receiver.frames.flatten(1).any(-1)):
            return channels
        latest = self.receiver.frames[:, skipped : skipped + channels.shape[1]].flip(1)
        return frames.on_bins(latest, channels, self.grid, self.subcarrier_index)

    def later(self, belief: Belief, epochs: float) -> "TwinState":
        """The state whose queries give a prediction, from the `belief` about the channel so many `epochs` on."""
        return dataclasses.replace(self, belief=belief, receiver=self.receiver and self.receiver.later(epochs))

    def advanced(
        self, belief: Belief, decision: Tensor, pilots: Pilots, found: Survey, predicted: Tensor, **changes: Any
    ) -> "TwinState":
        """The next state of a model on the DFT bins, which corrected `predicted` [B,N] with `pilots`."""
        coverage = self.coverage
        if coverage is None or may_be_set(found.patterned | coverage.patterned):
            estimates = {"before": predicted, "after": belief.mean}
            choices = {"refreshed": decision == REFRESH, "held": decision == HOLD}
            coverage = covered(coverage, found.patterned, pilots, self.grid, self.unit, **estimates, **choices)
        return dataclasses.replace(self, belief=belief, decision=decision, coverage=coverage, **changes)

    def detach(self) -> "TwinState":
        """The same state cut from the autograd graph."""
        return map_tensors(Tensor.detach, self)

    def like(self, example: Tensor) -> "TwinState":
        """The same state in the precision and on the device of the complex `example`. Times are not rounded."""

        def converted(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(example.device, example.dtype.to_real())
            return tensor.to(example.device, example.dtype if tensor.is_complex() else tensor.dtype)

        clock: dict[str, Any] = {
            name: beside(part, example.device)
            for name in ("time", "time_unit")
            if (part := getattr(self, name)) is not None
        }
        rest = map_tensors(converted, dataclasses.replace(self, time=None, time_unit=None))
        return dataclasses.replace(rest, **clock)

    @cached_property
    def _moved(self) -> Receiver | None:
        """The receiver, if it has anything to put back."""
        receiver = self.receiver
        return receiver if receiver and may_be_set(receiver.frame.any(-1) | receiver.error.any(-1)) else None

    def _mean_as_received(self) -> Tensor:
        if not (receiver := self._moved):
            return self.belief.mean
        return frames.on_bins(receiver.frame, self.belief.mean, self.grid, self.subcarrier_index)

    def _leaked(self, per_bin: Tensor) -> Tensor:
        return (
            frames.leaked(moved.frame, per_bin, self.grid, self.subcarrier_index) if (moved := self._moved) else per_bin
        )

    def __repr__(self) -> str:
        batch, bins = self.belief.mean.shape
        return f"TwinState(B={batch}, N={bins}, {self.belief.mean.dtype}, {self.unit.device})"


class _TrackFields(NamedTuple):
    x_hat: Tensor  # [B, T, N]
    variance: Tensor  # [B, T, N]
    confidence: Tensor  # [B, T, N]
    age: Tensor  # [B, T]
    decision: Tensor  # [B, T] 0 update, 1 refresh, 2 hold
    x_smoothed: Tensor | None  # [B, T, N] row t as known `lag` epochs later, or at its segment's end
    state: TwinState  # after the last epoch


class Track(_TrackFields):
    """A tracker's results over whole trajectories. It unpacks into the seven fields above; these are attributes."""

    H_hat: Tensor | None = None  # [B, T, A, K]; None without a grid
    H_variance: Tensor | None = None
    coherence: Tensor | None = None  # [B, T]
    x_ahead: Tensor | None = None  # [B, T, N] row t is epoch t + `ahead` as predicted at t; None without `ahead`
    x_ahead_variance: Tensor | None = None
    H_ahead: Tensor | None = None  # [B, T, A, K]
    H_ahead_variance: Tensor | None = None

    @classmethod
    def of(cls, **results: Any) -> Self:
        """From fields and attributes alike."""
        track = cls(*(results.pop(name, None) for name in cls._fields))
        vars(track).update(results)
        return track

    def _replace(self, **changes: Any) -> Self:
        return self.of(**super()._replace(**changes)._asdict(), **vars(self))
