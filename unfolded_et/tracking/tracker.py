"""The interface that the twin and every baseline share."""

import math
import os
from abc import ABC
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.host import choose_threads, own_settings
from unfolded_et.memory import require_room_for_link
from unfolded_et.sensing.autograd import autograd_if_needed
from unfolded_et.sensing.checks import check_finite, check_positive, check_shape
from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, lifted, may_be_clear, may_be_set, positive, power
from unfolded_et.settings import require
from unfolded_et.solvers.failure import warn_of_failure
from unfolded_et.tracking.ahead import held, line_weights
from unfolded_et.tracking.belief import Belief, PlainBelief
from unfolded_et.tracking.clock import check_later, check_unit, ticked
from unfolded_et.tracking.inputs import (
    LinkLayout,
    Observation,
    as_tensor,
    check_codebook,
    check_layout,
    check_observation,
)
from unfolded_et.tracking.noise import estimate_noise
from unfolded_et.tracking.parts import contents
from unfolded_et.tracking.pilots import Pilots, SplitPilots, split_pilots
from unfolded_et.tracking.ports.record import new_record
from unfolded_et.tracking.ports.separation import Separation, divided
from unfolded_et.tracking.receiver.front_end import roughly_synchronised
from unfolded_et.tracking.receiver.synchroniser import Follows
from unfolded_et.tracking.state import HOLD, REFRESH, Prediction, Track, TwinState
from unfolded_et.tracking.state_file import read_state, write_state

MAP_ERROR = 0.01  # a map without a variance is taken as accurate to 20 dB
MAP_ERROR_OFF_SUPPORT = 0.1  # the share of that error spread evenly over all bins
FARTHEST = 1e9  # epochs; every prediction has settled by then, and its square fits single precision
LOUDEST = 2.0**23  # a ratio of powers that single precision still resolves
PER_EPOCH = (
    "x_hat",
    "variance",
    "confidence",
    "age",
    "decision",
    "H_hat",
    "H_variance",
    "coherence",
    *Prediction._fields,
)


def activity(mean: Tensor, threshold: Tensor | float = 0.1, softness: Tensor | float = 0.25) -> Tensor:
    """eq:activity-score [B,N], with τ = `threshold` times the peak magnitude and ζ = `softness` times τ."""
    magnitude = lifted(power(mean)).sqrt()
    level = (threshold * magnitude.amax(-1, keepdim=True)).clamp_min(1e3 * NEGLIGIBLE**0.5)
    return ((magnitude - level) / (level * softness)).sigmoid()


def _check_state(state: Any) -> TwinState:
    require(isinstance(state, TwinState), f"a {type(state).__name__} is no state; pass track.state or a step's result")
    return state


def without_corrupt(state: TwinState, observation: Observation) -> Observation:
    """A packet counts as lost if it is so loud that all that its link knows would vanish in its rounding.

    A change of units shows in `noise_var` too. Without one it takes a second such packet to tell.
    """
    received, noise_var = power(observation.y.detach()).mean(-1) / LOUDEST, observation.noise_var
    suspect = state.started & (state.decision != HOLD if noise_var is None else received > noise_var)
    if not may_be_set(suspect := suspect & (received > state.unit.square())):
        return observation
    known = (power(state.x_hat) + state.variance) * observation.operator().column_energy
    known = known.sum(-1).view(-1, observation.ports).sum(-1).repeat_interleave(observation.ports)
    return _lost(observation, suspect & (received * observation.y.shape[-1] > known) & known.bool())


def _lost(observation: Observation, links: Tensor) -> Observation:
    """Without the packets of these `links` [B], which all ports of a receiver share."""
    links = links.view(-1, observation.ports).any(-1).repeat_interleave(observation.ports)
    return observation._replace(y=observation.y.masked_fill(links[:, None], 0))


class Tracker(nn.Module, ABC):
    """Tracks channels epoch by epoch. State goes in and comes out; the module keeps none.

    Axes: B trajectories, T epochs, M pilots, N angle-delay bins, A antennas, K subcarriers.
    Precision and device follow the inputs.
    """

    kind: ClassVar[str]  # its name in configs, checkpoints and state files
    held_out_share = 0.0
    follows = Follows()
    smooths = False
    learns_ports = False  # it separates ports by their own delay profiles, and does not just despread them
    trained = False  # its weights came from a checkpoint
    compiles = False  # its epoch is one pure function with fixed shapes
    compiled = False  # and runs as such

    def __init__(self, settings: Any) -> None:
        super().__init__()
        self.settings = settings
        self.name = type(self).__name__
        self._place: Tensor  # moves with the module, even one without parameters
        self.register_buffer("_place", torch.zeros(()), persistent=False)

    @property
    def chooses_beams(self) -> bool:
        """Whether `next_beams` answers, on a link that is tracked through beams."""
        return False

    def advance(self, state: TwinState, pilots: SplitPilots, lag: int) -> TwinState:
        """One epoch in working units. The caller sets `age` and `started` from the decision."""
        raise NotImplementedError(f"{type(self).__name__} must define `advance`, or `received`")

    def coasted(self, state: TwinState, observation: Observation, lag: int) -> TwinState | None:
        """A shortcut to the state that `advance` would give, for an epoch in which there is one."""
        return None

    def first_confidence(self, mean: Tensor) -> Tensor:
        """The confidence [B,N] in a map's `mean`."""
        return activity(mean)

    def adopt(self, state: TwinState, observation: Observation) -> TwinState:
        """Each epoch's first call. Here a tracker can put its own belief in place of a link's plain first one."""
        return state

    def split(self, state: TwinState, y: Tensor, phi: PilotOperator, mask: Tensor | None) -> SplitPilots:
        """Hold out the pilots that the gate needs."""
        return split_pilots(y, phi, mask, self.held_out_share)

    def for_noise(self, state: TwinState, fitting: Pilots) -> Pilots:
        """The pilots as `estimate_noise` needs them, which would take a radio's steps for noise."""
        return roughly_synchronised(state, fitting, self.follows)

    def estimate_noise(self, state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """The noise power [B] of pilots in the state's working units, and the next `noise_weight` [B].

        A link that has not started has no such units, and its pilots come with a mean power of one.
        """
        return estimate_noise(state, fitting)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        """The belief about the channel `epochs` > 0 later, in the state's units and timing. By default it holds."""
        return held(state.belief, epochs)

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """The channel and its variance [B,S,A,K] at the `wanted` times, from the `states` at these `times`.

        By default: straight lines, and a prediction after the last. The variance is a prediction's from the nearest.
        """
        estimates = torch.stack([self.predict(state, 0)[0] for state in states], 1)
        lines = torch.einsum("st,btak->bsak", estimates.new_tensor(line_weights(times, wanted)), estimates)
        channels, variances = [], []
        for epoch, line in zip(wanted, lines.unbind(1), strict=True):
            distance = abs(epoch - times)
            predicted, variance = self.predict(states[distance.argmin()], float(distance.min()))
            channels.append(predicted if epoch > times[-1] else line)
            variances.append(variance)
        return torch.stack(channels, 1), torch.stack(variances, 1)

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        """The learned values without which the state's belief would be misread."""
        return self.state_dict()

    def smooth(self, state: TwinState) -> TwinState:
        """Fill `smoothed` from the state's window."""
        raise InputError(f"{self.name} has no smoother; use lag 0, or a twin such as 'learned' or 'paper'")

    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        """`next_beams` on checked input."""
        raise InputError(f"{self.name} cannot choose beams; sweep the codebook, or use 'unrolled' or 'learned'")

    def pure_step(self, layout: LinkLayout) -> nn.Module:
        """`as_step` on checked input."""
        raise NotImplementedError(f"{type(self).__name__} compiles, so it must define `pure_step`")

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        """A generous bound on one epoch's working memory in single precision."""
        return 8 * (64 * bins + dense * 8 * rows * bins)

    @own_settings
    def initial_state(self, x0: Tensor, v0: Tensor | None = None) -> TwinState:
        """Start from a channel knowledge map's mean x0 [B,N] and variance v0 [B,N].

        Without v0 the map is taken as accurate to 20 dB. A map that is all zeros starts cold.
        See eq:ckm-map, eq:ckm-initialization.
        """
        x0 = as_tensor("x0", x0)
        x0 = x0.to(torch.promote_types(x0.dtype, torch.complex64))
        check_shape("x0", x0.shape, "BN")
        if v0 is None:
            v0 = MAP_ERROR * torch.lerp(power(x0), power(x0).mean(-1, keepdim=True), MAP_ERROR_OFF_SUPPORT)
        v0 = as_tensor("v0", v0, x0.device)
        check_shape("v0", v0.shape, "BN", B=x0.shape[0], N=x0.shape[1])
        if not x0.is_meta:
            check_finite("x0", x0)
            check_positive("v0", v0, or_zero=True)
        v0 = v0.to(x0.dtype.to_real())
        level = (power(x0) + v0).mean(-1).detach()
        started = level > 0
        unit = torch.where(started, level, 1).sqrt()
        mean = x0 / unit.unsqueeze(-1)
        belief = PlainBelief(mean, v0 / unit.square().unsqueeze(-1), self.first_confidence(mean))
        age = torch.zeros(len(x0), dtype=torch.int64, device=x0.device)
        return TwinState(belief, unit, age, age + HOLD, started, torch.zeros_like(unit))

    @own_settings
    def step(
        self,
        state: TwinState | None,
        y: Tensor,
        phi: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        pilot_index: Tensor | None = None,
        mask: Tensor | None = None,
        grid: Grid | None = None,
        array: Sequence[int] | None = None,
        subcarrier_index: Sequence[int] | Tensor | None = None,
        beams: Tensor | None = None,
        tones: Sequence[int] | Tensor | None = None,
        time: Tensor | float | None = None,
        delay_range: Sequence[float] | Tensor | None = None,
        symbols: Tensor | None = None,
        lag: int = 0,
        ahead: float | None = None,
    ) -> TwinState:
        """One epoch: y [B,M], phi [B,M,N] or beams [B,R,A], noise_var [B]; `state=None` starts cold. See `forward`.

        With `tones` [B,M] or [M], y is [B,A,M], and `symbols` may be [B,P,M] or [P,M]. `time` is a number or [B].
        With a `lag`, the result's `smoothed` holds the last `lag` + 1 epochs as they are known now.
        """
        y = as_tensor("y", y)
        grid = getattr(state, "grid", None) if grid is None else grid
        given = y, phi, noise_var, pilot_index, mask, grid, array, subcarrier_index, beams, time, delay_range
        observation = check_observation("B", not y.is_meta, *given, tones=tones, symbols=symbols)
        state = self._fitting_state(state, observation, lag, not y.is_meta)
        odd_gaps, state = state.odd_gaps_at(observation.time), self.observe(state, observation, lag)
        state = state if odd_gaps == state.odd_gaps else replace(state, odd_gaps=odd_gaps)
        return self._with_prediction(self.smooth(state) if lag else state, ahead)

    @own_settings
    def forward(
        self,
        y: Tensor,
        phi: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        x0: Tensor | None = None,
        v0: Tensor | None = None,
        state: TwinState | None = None,
        pilot_index: Tensor | None = None,
        mask: Tensor | None = None,
        grid: Grid | None = None,
        array: Sequence[int] | None = None,
        subcarrier_index: Sequence[int] | Tensor | None = None,
        beams: Tensor | None = None,
        tones: Sequence[int] | Tensor | None = None,
        time: Sequence[float] | Tensor | None = None,
        delay_range: Sequence[float] | Tensor | None = None,
        symbols: Tensor | None = None,
        lag: int = 0,
        ahead: float | None = None,
    ) -> Track:
        """Track whole trajectories.

        Args:
            y: Pilots [B,T,M]. An epoch of exact zeros counts as a lost packet, and a tone of them as missing.
            phi: Pilot matrices [B,T,M,N], [T,M,N] or [M,N].
            noise_var: Complex noise power per pilot: a number, [B] or [B,T]. None estimates it.
            x0, v0: A channel knowledge map [B,N], as in `initial_state`.
            state: Continue from here instead. With neither, the start is cold.
            pilot_index: In place of phi, the 0-based antenna-major grid positions read, [B,T,M].
            mask: [B,T,M], false for a missing pilot.
            grid: (antennas, subcarriers). It lets a model follow timing jumps.
            array: The shape of the antenna axis, last fastest.
            subcarrier_index: Each subcarrier's tone number [K], in any order and with any gaps.
            beams: In place of phi, analog beams [B,T,R,A], [T,R,A] or [R,A]. y is beams @ H flattened beam-major,
                or the entries of that at `pilot_index`.
            tones: In place of pilot_index, the 0-based columns that all antennas or beams hear: [B,T,M], [T,M] or [M].
                y is then [B,T,A,M]. A mask with four axes is as y, and one with fewer is as `tones`.
            time: When each sounding came, [B,T] or [T], rising, in units of the usual interval.
                Without it, each comes one unit after the last.
            delay_range: (earliest, latest): where the paths lie, timing offset included, in cycles per tone.
                Positive is late. It settles a comb's aliases.
            symbols: With `tones`, what each of P ports sent: [B,T,P,M], [T,P,M] or [P,M]. y is then the sum over the
                ports of symbol times channel. The results, x0 and v0 have B P links, port fastest.
            lag: Also smooth each epoch with this many later ones.
            ahead: Also predict this many usual intervals ahead of each epoch.
        """
        y = as_tensor("y", y)
        require(x0 is None or state is None, "give x0 or state, not both")
        require(v0 is None or x0 is not None, "v0 is given without x0; pass the map's mean too")
        grid = getattr(state, "grid", None) if grid is None else grid
        given = y, phi, noise_var, pilot_index, mask, grid, array, subcarrier_index, beams, time, delay_range
        observation = check_observation("BT", not y.is_meta, *given, tones=tones, symbols=symbols)
        if observation.time is not None and getattr(state, "interval", None) is None and not y.is_meta:
            check_unit(observation.time)
        if x0 is not None:
            x0 = as_tensor("x0", x0, y.device)
            check_shape("x0", x0.shape, "BN", B=len(observation.y), N=observation.bins)
            state = self.initial_state(x0.to(observation.y.dtype), v0)
        return self.follow(state, y.shape[1], lambda t, _: observation.epoch(t), lag, ahead)

    @own_settings
    def follow(
        self,
        state: TwinState | None,
        epochs: int,
        pilots_for: Callable[[int, TwinState | None], Observation],
        lag: int = 0,
        ahead: float | None = None,
    ) -> Track:
        """`forward` on checked pilots, which may depend on the 0-based epoch and on the state before it."""
        first = pilots_for(0, state)
        state = self._fitting_state(state, first, lag, not first.y.is_meta)
        rows: list[list[Tensor | None]] = []
        smoothed: list[Tensor] = []
        for t in range(epochs):
            state = self._with_prediction(self.observe(state, pilots_for(t, state) if t else first, lag), ahead)
            rows.append([getattr(state, name) for name in PER_EPOCH])
            if lag:
                state = self.smooth(state)
                assert state.smoothed is not None
                revised = state.smoothed.unbind(1)[-(t + 1) :]
                smoothed[t + 1 - len(revised) :] = [row.clone() for row in revised]
        columns = dict(zip(PER_EPOCH, zip(*rows, strict=True), strict=True))
        results = {name: torch.stack(column, 1) for name, column in columns.items() if column[0] is not None}
        return Track.of(**results, x_smoothed=torch.stack(smoothed, 1) if lag else None, state=state)

    @own_settings
    def predict(self, state: TwinState, ahead: float) -> tuple[Tensor, Tensor]:
        """The channel [B,A,K] any number of epochs after the state's, and each entry's error variance."""
        _check_state(state)
        *_, channel, variance = self._prediction(state, ahead)
        if channel is None or variance is None:
            raise InputError(
                "the state has no grid; track with grid=(antennas, subcarriers), or use ahead= for x_ahead"
            )
        return channel, variance

    @own_settings
    def next_beams(self, state: TwinState | None, count: int, codebook: Tensor | None = None) -> Tensor:
        """The `count` beams [B,count,A] to sound in the next epoch, for the least error now and later.

        They are different rows of the `codebook` [C,A], or without one any orthonormal rows.
        """
        if state is None or _check_state(state).grid is None:
            way_out = "sound any beams first, such as the codebook's first rows, and pass the state after that step"
            raise InputError(f"beams are chosen from pilots on a grid, and this state has had none; {way_out}")
        assert state.grid is not None
        return self.choose_beams(state, count, check_codebook(codebook, count, state.grid[0], state.unit))

    @own_settings
    def as_step(
        self,
        grid: Grid,
        *,
        array: Sequence[int] | None = None,
        subcarrier_index: Sequence[int] | Tensor | None = None,
        delay_range: Sequence[float] | Tensor | None = None,
    ) -> nn.Module:
        """One epoch as a module of real tensors: `memory, H, variance = step(memory, y, mask, noise_var)`."""
        self._check_compiles()
        require(grid is not None, "as_step needs grid=(antennas, subcarriers)")
        layout = check_layout(grid, array, subcarrier_index, delay_range)
        assert layout[0] is not None
        size = self.bytes_per_trajectory(0, math.prod(layout[0]), False)
        require_room_for_link(self.name, size, layout[0], layout[2], self._place.device)
        return self.pure_step(layout)

    def use_compiled(self) -> Self:
        """From now on, run each epoch compiled, or as a CUDA graph."""
        self._check_compiles()
        self.compiled = True
        return self

    def _check_compiles(self) -> None:
        require(
            self.compiles, f"{self.name} branches on its data, so it cannot be compiled or exported; use 'unrolled'"
        )

    @own_settings
    def save_state(self, state: TwinState, path: str | os.PathLike[str]) -> None:
        """Replace the file at `path` with `state`, in one step."""
        write_state(Path(path), state, self)

    @own_settings
    def load_state(self, path: str | os.PathLike[str]) -> TwinState:
        """Read a state that this model saved, onto the model's device."""
        state = read_state(Path(path), self)
        return state.like(self._place.new_empty(0, dtype=state.unit.dtype.to_complex()))

    @own_settings
    def observe(self, state: TwinState, observation: Observation, lag: int = 0) -> TwinState:
        """`step` on checked input. It records a window of `lag` + 1 epochs and leaves the smoothing undone.

        A link whose epoch fails goes on as if its packet were lost.
        See eq:state-age.
        """
        choose_threads(len(observation.y) * observation.bins)
        following = self._epoch(state, observation, lag)
        if (failed := following.belief.failed()) is None:
            return following
        warn_of_failure()
        following = self._epoch(state, _lost(observation, failed), lag)
        # Training skips a batch whose loss is not finite.
        if following.belief.failed() is not None and not following.belief.mean.requires_grad:
            raise InputError("the prediction is not finite; check the predictor and the weights, or start a new state")
        return following

    def _epoch(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        with self._epoch_context(state, observation):
            state = state.on_grid(*observation.layout)
            if observation.time is not None or state.time is not None:
                time, interval = ticked(state.time, observation.time, state.unit)
                state = replace(state, time=time, interval=None if interval is None else interval.clamp_max(FARTHEST))
            return self.received(state, observation, lag)

    def received(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        """The state after an epoch's pilots, once it has their layout and time. By default they go to `advance`."""
        if (coasted := self.coasted(state, observation, lag)) is not None:
            return replace(coasted, age=state.age + 1, prediction=None)
        state, pilots = self._own_pilots(state, without_corrupt(state, observation))
        state = self.advance(state, pilots, lag)
        age = (state.age + 1).masked_fill(state.decision == REFRESH, 0)
        return replace(state, age=age, started=state.started | pilots.all.heard, prediction=None)

    def _own_pilots(self, state: TwinState, observation: Observation) -> tuple[TwinState, SplitPilots]:
        """Each link's own pilots in working units, and the state that is to take them."""
        own = divided(observation)
        state = self.adopt(state, own)
        if observation.ports == 1:
            return self._to_working_units(state if state.port is None else replace(state, port=None), own)
        assert state.grid is not None
        record = (state.port or new_record(state.unit, state.grid[1])) if self.learns_ports else None
        separation = Separation(observation, record)
        state, whole = replace(state, port=separation.next_record()), separation.whole()
        if not self.held_out_share:
            return self._to_working_units(state, whole)
        return self._to_working_units(state, separation.without(self.held_out(state, own)), whole.y)

    def held_out(self, state: TwinState, observation: Observation) -> Tensor:
        """Which pilots [B,M] the gate will get."""
        y = observation.y.detach()
        numbers = torch.arange(1, y.shape[-1] + 1, device=y.device).to(y).expand(y.shape)
        held = self.split(state, numbers, observation.operator(), observation.mask).held_out.y.real.long()
        return y.new_zeros(len(y), 1 + y.shape[-1], dtype=torch.bool).scatter(-1, held, True)[:, 1:]

    def later(self, state: TwinState, epochs: float) -> TwinState:
        """A state whose estimate and variance are the prediction for `epochs` > 0 after this one's."""
        return state.later(self.extrapolate(state, epochs), epochs)

    def _with_prediction(self, state: TwinState, ahead: float | None) -> TwinState:
        return state if ahead is None else replace(state, prediction=self._prediction(state, ahead))

    def _prediction(self, state: TwinState, ahead: Any) -> Prediction:
        epochs = ahead.item() if getattr(ahead, "shape", None) == () else ahead
        is_number = isinstance(epochs, Real) and not isinstance(epochs, bool)
        require(
            is_number and 0 <= epochs < math.inf, f"ahead is {epochs!r}; give one finite number of epochs, 0 or more"
        )
        choose_threads(len(state.unit) * state.belief.bins)
        later = self.later(state, min(float(epochs), FARTHEST)) if epochs else state
        return Prediction(later.x_hat, later.variance, later.H_hat, later.H_variance)

    def _epoch_context(self, state: TwinState, observation: Observation) -> AbstractContextManager[object]:
        """A tracker whose `advance` reads tensors other than these and its parameters must override this."""
        carried = contents(state.belief, state.unit, state.noise_weight, state.phase_jitter)
        return autograd_if_needed(self._parts_for(state), (*observation, *carried))

    def _parts_for(self, state: TwinState) -> Sequence[nn.Module]:
        """The modules whose parameters this state's next epoch may read."""
        return (self,)

    def _fitting_state(
        self, state: TwinState | None, observation: Observation, lag: int, check_values: bool = False
    ) -> TwinState:
        """The state to start from, once it is known to suit the pilots."""
        require(isinstance(lag, Integral) and lag >= 0, f"lag is {lag!r}; give a whole number of epochs, 0 or more")
        y, bins = observation.y, observation.bins
        if check_values and observation.grid is not None and getattr(state, "grid", None) is None:
            size = self.bytes_per_trajectory(y.shape[-1], bins, observation.phi is not None) * y.element_size() / 8
            require_room_for_link(self.name, size, observation.grid, observation.subcarrier_index, y.device)
        if state is None:
            state = self.initial_state(y.new_zeros(len(y), bins))
        require(isinstance(state, TwinState), "state must come from initial_state, step or load_state, or be None")
        state.check_fits(len(y), bins, *observation.layout)
        if lag and not self.smooths:
            self.smooth(state)
        if state.unit.dtype != y.dtype.to_real() or state.unit.device != y.device:
            state = state.like(y)
        if check_values and observation.time is not None and state.time is not None:
            check_later(observation.time, state.time)
        return state

    def _to_working_units(
        self, state: TwinState, observation: Observation, separated: Tensor | None = None
    ) -> tuple[TwinState, SplitPilots]:
        """Split the pilots, and scale them and the state. Only fitting pilots set the scale.

        `separated` [B,M] takes the place of y after the gate.
        """
        y, phi, mask = observation.y, observation.operator(), observation.mask
        weights = observation.beams if observation.phi is None else phi.dense()
        alive = y.any(-1) if weights is None else y.any(-1) & weights.flatten(1).any(-1)
        if may_be_clear(alive):
            mask = alive.unsqueeze(-1).expand(y.shape) if mask is None else mask & alive.unsqueeze(-1)
        pilots = self.split(state, y, phi, mask)
        separated = None if separated is None else self.split(state, separated, phi, mask).all.y
        fitting, present = pilots.fitting, pilots.fitting.present.clamp_min(1)
        column_energy = fitting.phi.column_energy.detach().mean(-1) * pilots.all.present / present
        alive, ones = column_energy.bool(), torch.ones_like(column_energy)
        column_norm = torch.where(alive, column_energy, ones).sqrt()
        received = energy(fitting.y.detach()) / present
        phi = pilots.all.phi.scaled(column_norm.reciprocal().unsqueeze(-1))
        noise_var, noise_weight = observation.noise_var, ones
        if noise_var is None:
            guess = torch.where(state.started, state.unit * column_norm, positive(received).sqrt())
            guessed = pilots.replaced(pilots.all.y / guess.unsqueeze(-1), phi)
            level, noise_weight = self.estimate_noise(state, self.for_noise(state, guessed.fitting))
            noise_var = level * guess.square()
        # Noise below this cannot be told from rounding: about 60 dB down in single precision.
        noise_var = noise_var.maximum(8 * torch.finfo(y.dtype).eps * received)
        alive = alive & noise_var.bool()
        sigma = torch.where(alive, noise_var, ones).sqrt()
        unit = torch.where(alive, sigma / column_norm, state.unit)
        belief = state.belief.rescaled(torch.where(state.started, state.unit / unit, ones))
        state = replace(
            state, belief=belief, unit=unit, noise_weight=torch.where(alive, noise_weight, state.noise_weight)
        )
        pilots = pilots.replaced(pilots.all.y / sigma.unsqueeze(-1), phi)
        return state, pilots if separated is None else pilots._replace(separated=separated / sigma.unsqueeze(-1))
