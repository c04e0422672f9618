"""From a pilot file's times to a tracker's, on one clock over all the files of a run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.files.pilot_file import PilotFile
from unfolded_et.settings import require
from unfolded_et.twin.clock import Clock, check_unit
from unfolded_et.twin.state import TwinState


class FileClock(NamedTuple):
    """A link's unit is the median gap of its first file. Until it has had a gap, the unit is 0 and time is seconds."""

    time: Tensor | None  # [B,T] in usual intervals
    unit: Tensor | None  # [B] their length in seconds, if `time_s` has set it
    state: TwinState | None  # the state to go on from, on this clock


def file_clock(file: PilotFile, state: TwinState | None = None) -> FileClock:
    last, unit = (None, None) if state is None else (state.time, state.clock.unit)
    if file.time_s is not None:
        require(last is None or unit is not None, _other_clock("time", "time_s"))
        return _from_seconds(torch.from_numpy(file.time_s.repeat(file.ports, 0)), state)
    if file.time is not None:
        require(unit is None, _other_clock("time_s", "time"))
        time = torch.from_numpy(file.time.repeat(file.ports, 0))
        if state is None or state.interval is None:
            so_far = time if last is None or time.shape[1] > 1 else torch.cat([last.unsqueeze(-1), time], -1)
            check_unit(so_far, 1, "it counts usual intervals, so save seconds, slots or any other unit as time_s")
        return FileClock(time, None, state)
    if state is not None and unit is not None and not unit.all():
        # Epochs of unknown length cannot be added to seconds.
        return FileClock(None, None, replace(state, clock=Clock()))
    return FileClock(None, unit, state)


def _from_seconds(seconds: Tensor, state: TwinState | None) -> FileClock:
    if state is None or state.time is None or state.clock.unit is None:
        unit = _median_gap(seconds)
        return FileClock(seconds / unit.where(unit > 0, 1).unsqueeze(-1), unit, state)
    unit, known = state.clock.unit, state.clock.unit > 0
    last = state.time * unit.where(known, 1)
    if (stalled := seconds[:, 0] / unit.where(known, 1) <= state.time).any():
        link = int(stalled.nonzero()[0])
        raise InputError(
            f"time_s starts at {float(seconds[link, 0]):.15g} on trajectory {link}, whose state is already at "
            f"{float(last[link]):.15g}; go on with later pilots on the same clock, or name a new state file"
        )
    unit = unit.where(known, _median_gap(torch.cat([last.unsqueeze(-1), seconds], -1)))
    clock = replace(state.clock, time=state.time.where(known, last / unit))
    return FileClock(seconds / unit.unsqueeze(-1), unit, replace(state, clock=clock))


def _median_gap(seconds: Tensor) -> Tensor:
    """[B], so that no trajectory depends on the others in its file."""
    if seconds.shape[1] == 1:
        return seconds.new_zeros(len(seconds))
    return torch.from_numpy(np.median(seconds.diff().numpy(), -1))


def _other_clock(held: str, given: str) -> str:
    return f"the state was timed by {held} and these pilots by {given}; use one field throughout, or a new state file"
