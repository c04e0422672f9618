"""What users call, on every model. It checks their arguments, hands them to the engine, and wraps its answer."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.memory import require_room_for_link
from unfolded_et.sensing.checks import check_shape
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require
from unfolded_et.twin.clock import FARTHEST, check_later, check_unit
from unfolded_et.twin.engine import Engine
from unfolded_et.twin.inputs import (
    Observation,
    as_tensor,
    check_codebook,
    check_observation,
)
from unfolded_et.twin.layout import LinkLayout, check_layout
from unfolded_et.twin.state import Prediction, TwinState, from_map
from unfolded_et.twin.state_file import read_state, write_state
from unfolded_et.twin.track import PER_EPOCH, Track


def _check_state(state: Any) -> TwinState:
    require(isinstance(state, TwinState), f"a {type(state).__name__} is no state; pass track.state or a step's result")
    return state


def _check_ahead(ahead: Any) -> float:
    epochs = ahead.item() if getattr(ahead, "shape", None) == () else ahead
    is_number = isinstance(epochs, Real) and not isinstance(epochs, bool)
    require(is_number and 0 <= epochs < math.inf, f"ahead is {epochs!r}; give one finite number of epochs, 0 or more")
    return min(float(epochs), FARTHEST)


class Tracker(Engine):
    """Tracks channels epoch by epoch. State goes in and comes out; the module keeps none.

    Axes: B trajectories, T epochs, M pilots, N angle-delay bins, A antennas, K subcarriers.
    Precision and device follow the inputs.
    """

    kind: ClassVar[str]  # its name in configs, checkpoints and state files
    smooths = False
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

    def pure_step(self, layout: LinkLayout) -> nn.Module:
        """`as_step` on checked input."""
        raise NotImplementedError(f"{type(self).__name__} compiles, so it must define `pure_step`")

    @own_settings
    def initial_state(self, x0: Tensor, v0: Tensor | None = None) -> TwinState:
        """Start from a channel knowledge map's mean x0 [B,N] and variance v0 [B,N].

        Without v0 the map is taken as accurate to 20 dB. A map that is all zeros starts cold.
        """
        x0 = as_tensor("x0", x0)
        x0 = x0.to(torch.promote_types(x0.dtype, torch.complex64))
        return from_map(x0, None if v0 is None else as_tensor("v0", v0, x0.device), self.first_confidence)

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
        odd_gaps, state = state.clock.odd_gaps_at(observation.time), self.observe(state, observation, lag)
        return self._answered(replace(state, clock=replace(state.clock, odd_gaps=odd_gaps)), lag, ahead)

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
            state = self._answered(self.observe(state, pilots_for(t, state) if t else first, lag), lag, ahead)
            rows.append([getattr(state, name) for name in PER_EPOCH])
            if state.smoothed is not None:
                revised = state.smoothed.unbind(1)[-(t + 1) :]
                smoothed[t + 1 - len(revised) :] = [row.clone() for row in revised]
        columns = dict(zip(PER_EPOCH, zip(*rows, strict=True), strict=True))
        results = {name: torch.stack(column, 1) for name, column in columns.items() if column[0] is not None}
        return Track(state, **results, x_smoothed=torch.stack(smoothed, 1) if lag else None)

    @own_settings
    def predict(self, state: TwinState, ahead: float) -> tuple[Tensor, Tensor]:
        """The channel [B,A,K] any number of epochs after the state's, and each entry's error variance."""
        return self.later(_check_state(state), _check_ahead(ahead)).on_grid()

    @own_settings
    def next_beams(self, state: TwinState | None, count: int, codebook: Tensor | None = None) -> Tensor:
        """The `count` beams [B,count,A] to sound in the next epoch, for the least error now and later.

        They are different rows of the `codebook` [C,A], or without one any orthonormal rows.
        """
        if state is None or _check_state(state).grid is None:
            way_out = "sound any beams first, such as the codebook's first rows, and pass the state after that step"
            raise InputError(f"beams are chosen from pilots on a grid, and this state has had none; {way_out}")
        codebook = check_codebook(codebook, count, state.grid[0], state.unit)
        require(self.chooses_beams, f"{self.name} cannot choose beams; sweep the codebook, or use 'unrolled'")
        return self.choose_beams(state, count, codebook)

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
        assert layout.grid is not None
        size = self.bytes_per_trajectory(0, math.prod(layout.grid), False)
        require_room_for_link(self.name, size, layout.grid, layout.subcarrier_index, self._place.device)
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
        """`step` on checked input. It records a window of `lag` + 1 epochs and leaves the smoothing undone."""
        clock = state.clock.ticked(observation.time, state.unit)
        smoothed = state.smoothed if lag else None
        state = replace(state.with_layout(observation.layout), clock=clock, smoothed=smoothed, prediction=None)
        return self.advance(state, observation, lag)

    def _answered(self, state: TwinState, lag: int, ahead: float | None) -> TwinState:
        """With the smoothed epochs and the prediction that were asked for."""
        state = replace(state, smoothed=self.smooth(state)) if lag else state
        if ahead is None:
            return state
        later = self.later(state, _check_ahead(ahead))
        return replace(state, prediction=Prediction(later.x_hat, later.variance, later.H_hat, later.H_variance))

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
        state.check_fits(len(y), bins, observation.layout)
        refusal = f"{self.name} has no smoother; use lag 0, or a twin such as 'learned' or 'paper'"
        require(self.smooths or not lag, refusal)
        if state.unit.dtype != y.dtype.to_real() or state.unit.device != y.device:
            state = state.like(y)
        if check_values and observation.time is not None and state.time is not None:
            check_later(observation.time, state.time)
        return state
