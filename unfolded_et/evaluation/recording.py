"""Recorded pilots, for the experiments that have no true channel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.evaluation.file_clock import FileClock, file_clock
from unfolded_et.evaluation.flags import Channels, SourceFlags, check_array, resolved_channels
from unfolded_et.files.folder import files_in
from unfolded_et.files.pilot_file import PilotFile, holds_only_pilots, read_pilots
from unfolded_et.memory import chunks, layout_bytes
from unfolded_et.models.own import Model
from unfolded_et.settings import build, require
from unfolded_et.twin.clock import beside
from unfolded_et.twin.inputs import Observation, check_observation, divided, with_ports
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

SUITED_FLAGS = ("variable", "trajectories", "array", "score_from", "wifi_turns")


def arrived(pilots: Observation) -> Tensor:
    """Which pilots [...,M] are neither masked nor part of a lost packet."""
    alive = pilots.y.any(-1, keepdim=True).expand(pilots.y.shape)
    return alive if pilots.mask is None else alive & pilots.mask


def mean_over(values: Tensor, chosen: Tensor) -> Tensor:
    """Of the `chosen` entries of the last axis; zero where there are none."""
    return torch.where(chosen, values, 0).sum(-1) / chosen.sum(-1).clamp_min(1)


@dataclass(frozen=True, eq=False)
class Recording:
    pilots: Observation  # [B,T,...]
    x0: Tensor | None = None  # [B,N] a channel knowledge map; None starts cold
    v0: Tensor | None = None
    mended: str = ""  # what the log held beside the channel

    @staticmethod
    def of(file: PilotFile, clock: FileClock | None = None) -> "Recording":
        def tensor(array: np.ndarray | None) -> Tensor | None:
            return None if array is None else torch.from_numpy(np.require(array, requirements=["C", "W"]))

        pilots = map(tensor, (file.y, file.phi, file.noise_var, file.pilot_index, file.mask))
        time = (clock or file_clock(file)).time
        layout = file.grid, file.array, file.subcarrier_index, tensor(file.beams)
        given = check_observation(
            "BT", False, *pilots, *layout, time if time is None else time[:: file.ports], file.delay_range
        )
        if file.symbols is not None:
            given = with_ports(given, tensor(file.symbols), file.symbols.shape[-1], check_values=True)
        given = given if file.ports > 1 else divided(given)
        return Recording(given, tensor(file.x0), tensor(file.v0), "" if file.capture is None else str(file.capture))

    def __len__(self) -> int:
        return len(self.pilots.y)

    def __str__(self) -> str:
        (count, epochs, rows), grid = self.pilots.y.shape, self.pilots.grid
        size = f"{grid[0]} antennas x {grid[1]} subcarriers" if grid else f"{self.pilots.bins} bins"
        start = "cold start" if self.x0 is None else "start from a map"
        mended = f"; {self.mended}" * bool(self.mended)
        return f"{count} trajectories x {epochs} epochs x {rows} recorded pilots on {size}; {start}{mended}"

    def part(self, rows: slice) -> "Recording":
        return map_tensors(itemgetter(rows), self)

    def to(self, device: torch.device) -> "Recording":
        time, untimed = self.pilots.time, replace(self, pilots=self.pilots._replace(time=None))
        moved = map_tensors(lambda tensor: tensor.to(device), untimed)
        return moved if time is None else replace(moved, pilots=moved.pilots._replace(time=beside(time, device)))

    def start(self, tracker: Tracker) -> TwinState | None:
        return None if self.x0 is None else tracker.initial_state(self.x0, self.v0)

    def chunks(self, trackers: Mapping[str, Model]) -> list[slice]:
        """As many trajectories at a time as `trackers` can hold two states of in bounded memory."""
        pilots = self.pilots
        shape = pilots.y.shape[-1], pilots.bins, pilots.phi is not None
        needs = {name: tracker.bytes_per_trajectory(*shape) for name, tracker in trackers.items()}
        largest = max(needs, key=needs.__getitem__)
        each = 2 * (needs[largest] + layout_bytes(pilots.grid, pilots.subcarrier_index)) * pilots.y.element_size() / 8
        return chunks(len(self), each, f"'{largest}' on {pilots.bins:,} bins", "leave that model out")


def recording_of(channels: Channels, flags: dict[str, Any], pilots_only: bool, **others: Any) -> Recording | None:
    """The pilots to score on, if `channels` names recorded ones. Those of `others` that are set need the truth."""
    if not isinstance(path := resolved_channels(channels), Path):
        require(not pilots_only, "--pilots-only needs a pilot file; name one")
        return None
    if not pilots_only and ("axes" in flags or not holds_only_pilots(path, flags.get("variable"))):
        return None
    for name in (*flags, *filter(others.get, others)):
        refusal = f"--{name.replace('_', '-')} needs true channels, and {path} is read as pilots; drop it"
        require(name in SUITED_FLAGS, refusal)
    chosen = build(SourceFlags, flags)
    return open_recording(path, chosen.variable, chosen.array, chosen.wifi_turns).part(slice(chosen.trajectories))


def open_recording(
    path: Path, variable: str | None = None, array: tuple[int, ...] | None = None, wifi_turns: int | None = None
) -> Recording:
    """A pilot file, or a folder or pattern of them. `array` replaces the files'."""
    parts = {each: _opened(each, variable, array, wifi_turns) for each in files_in(path)}
    (name, first), *others = parts.items()
    for other, part in others:
        alike = _form(part) == _form(first)
        require(alike, f"{other} has other fields or sizes than {name}; keep each kind in a folder of its own")
    epochs = max(part.pilots.y.shape[1] for part in parts.values())
    longer = (replace(part, pilots=_lengthened(part.pilots, epochs), mended=first.mended) for part in parts.values())
    return map_tensors(lambda *each: torch.cat(each), *longer) if others else first


def _form(recording: Recording) -> list[object]:
    """All that recordings must share to form one batch."""
    fields = ((part.shape[2:], part.dtype) if isinstance(part, Tensor) else part for part in recording.pilots)
    return [*fields, recording.x0 is None, recording.v0 is None]


def _lengthened(pilots: Observation, epochs: int) -> Observation:
    """With lost packets at the end."""
    beyond = (torch.arange(epochs) + 1 - pilots.y.shape[1]).relu()
    pilots = map_tensors(lambda part: part[:, torch.arange(epochs) - beyond], pilots)
    return pilots._replace(
        y=pilots.y * (beyond == 0)[:, None], time=None if pilots.time is None else pilots.time + beyond
    )


def _opened(path: Path, variable: str | None, array: tuple[int, ...] | None, wifi_turns: int | None) -> Recording:
    file = read_pilots(path, variable, wifi_turns)
    require(
        file.ports == 1,
        f"{path} has {file.ports} ports, and pilots alone cannot show whether a model has told them apart; "
        "use `estimate`, or true channels with --ports",
    )
    if array is not None:
        if file.grid is None:
            raise InputError(f"--array describes a grid, and {path} has none; add it, or drop the flag")
        check_array(array, file.grid[0])
        file = replace(file, array=array)
    return Recording.of(file)
