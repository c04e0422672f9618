"""Where an experiment's true channels come from: a file or a protocol."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_et.channels.cyclic_shifts import check_port_count
from unfolded_et.channels.protocol import check_seed, read_protocol, trajectories_of
from unfolded_et.channels.radio import IDEAL, Radio, read_radio
from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.files.axes import CHANNEL_AXES, COMPLEX_AXIS, parse_axes, to_channel_order
from unfolded_et.files.channel_file import ChannelFile, read_channel_file
from unfolded_et.settings import as_mapping, changed, require

FILE_SEED, FILE_TUNING_SEED = 2000, 1000


@dataclass(frozen=True)
class Source:
    truth: Trajectories
    sounding: Sounding
    seed: int
    origin: dict[str, Any]  # what it takes to draw or read the same channels again
    scenario: SparseScenario | None = None  # set where the channels lie on the grid
    score_from: int = 0  # the first epoch that counts, 0-based
    radio: Radio = IDEAL  # `truth` is the channel before it
    mended: str = ""  # what a receiver's log held beside the channel

    def __post_init__(self) -> None:
        last = self.truth.x.shape[1] - 1
        require(0 <= self.score_from <= last, f"--score-from is {self.score_from}; give an epoch from 0 to {last}")
        check_port_count(len(self.truth.x), self.sounding.ports)

    @property
    def scored_epochs(self) -> list[int]:
        return list(range(self.score_from, self.truth.x.shape[1]))

    def smooth_epochs(self, recovery: int = 0) -> list[int]:
        """Scored epochs with no event in them, nor in the `recovery` epochs before."""
        events = self.scenario.event_epochs if self.scenario else []
        return [t for t in self.scored_epochs if not any(0 <= t + 1 - e <= recovery for e in events)]

    def blockage_epochs(self) -> list[int]:
        """Those that are scored, 0-based."""
        return [t for t in self.scored_epochs if self.scenario and t + 1 in self.scenario.blockage_epochs]

    def resolved(self) -> dict[str, Any]:
        count, epochs, _ = self.truth.x.shape
        pilots = None if _family(self.sounding.kind) else self.sounding.rows(self.truth.grid)
        return {
            **self.origin,
            "trajectories": count,
            "epochs": epochs,
            "grid": list(self.truth.grid),
            "start": "cold" if self.truth.x0 is None else "map",
            "sounding": as_mapping(replace(self.sounding, pilots=pilots)),
            "radio": as_mapping(self.radio),
            "array": as_mapping(self.truth.array),
            "score_from": self.score_from,
            "seed": self.seed,
        }

    def __str__(self) -> str:
        count, epochs, _ = self.truth.x.shape
        antennas, subcarriers = self.truth.grid
        return (
            f"{count} trajectories x {epochs} epochs x {antennas} antennas x {subcarriers} subcarriers; "
            f"{self.sounding.rows(self.truth.grid)} {self.sounding}; "
            + f"radio with {self.radio}; " * (self.radio != IDEAL)
            + f"{'cold start' if self.truth.x0 is None else 'start from a map'}; seed {self.seed}"
            + f"; scored from epoch {self.score_from} (0-based)" * (self.score_from > 0)
            + f"; {self.mended}" * bool(self.mended)
        )


def open_source(
    channels: Path | np.ndarray | None = None,
    axes: str | None = None,
    variable: str | None = None,
    *,
    protocol: str | None = None,
    sounding: dict[str, Any] | None = None,
    trajectories: int | None = None,
    seed: int | None = None,
    array: tuple[int, ...] | None = None,
    score_from: int | None = None,
    tuning: bool = False,
    skip_columns: Sequence[int] | None = None,
    radio: str | None = None,
    wifi_turns: int | None = None,
) -> Source:
    """The channels of a file or an array, or else a protocol's. `tuning` picks the seed and count kept for tuning."""
    require(trajectories is None or trajectories >= 1, f"--trajectories is {trajectories}; give 1 or more")
    check_seed(seed)
    named = None if radio is None else read_radio(radio)
    if channels is not None:
        require(protocol is None, "give a channel file or --protocol, not both")
        pilots = changed(Sounding(), sounding or {})
        place: dict[str, Any]
        if isinstance(channels, np.ndarray):
            require(variable is None, "variable names an array in a file; leave it out")
            name, file, place = Path("the array"), _from_array(channels, axes), {"channels": "an array"}
        else:
            name, file = channels, read_channel_file(channels, axes, variable)
            place = {"channels": str(channels), "axes": axes, "variable": variable}
        truth, mended = trajectories_of(name, file, skip_columns, wifi_turns)
        truth = truth.part(slice(trajectories))
        seed = seed if seed is not None else FILE_TUNING_SEED if tuning else FILE_SEED
        place |= {} if skip_columns is None else {"skip_columns": list(skip_columns)}
        place |= {"wifi_turns": wifi_turns} if wifi_turns else {}
        return Source(_on_array(truth, array), pilots, seed, place, None, score_from or 0, named or IDEAL, mended)
    require(axes is None and variable is None, "--axes and --variable describe a channel file; name one")
    require(not skip_columns, "--skip-columns describes a channel file; name one")
    require(wifi_turns is None, "--wifi-turns describes a channel file; name one")
    chosen = read_protocol(protocol or "tracking")
    pilots, named = _overridden(chosen.sounding, sounding or {}), named or read_radio(chosen.radio)
    seed = seed if seed is not None else chosen.tuning_seed if tuning else chosen.seed
    truth = chosen.draw(trajectories or (chosen.tuning_trajectories if tuning else chosen.trajectories), seed)
    origin = {"sparse": as_mapping(chosen.sparse)} if chosen.sparse else {"sionna": as_mapping(chosen.sionna)}
    score_from = chosen.score_from if score_from is None else score_from
    return Source(_on_array(truth, array), pilots, seed, origin, chosen.sparse, score_from, named)


def _from_array(values: np.ndarray, axes: str | None) -> ChannelFile:
    names = CHANNEL_AXES if axes is None else parse_axes(axes)
    way_out = f"give the {len(names)} axes {','.join(names)}, or name their own with axes="
    require(values.ndim == len(names), f"the channels have shape {list(values.shape)}; {way_out}")
    require(values.dtype.kind in "iufc", f"the channels hold {values.dtype}; give complex numbers")
    if COMPLEX_AXIS in names:
        in_parts = values.dtype.kind != "c" and values.shape[names.index(COMPLEX_AXIS)] == 2
        require(in_parts, "axes names an axis of real and imaginary parts, complex, which the channels lack")
    require(bool(np.isfinite(values).all()), "the channels have NaN or infinite values; give a lost packet as zeros")
    require(bool(values.any()), "the channels are empty or zero everywhere; check how they were made")
    # A copy, since torch takes no read-only array.
    return ChannelFile(to_channel_order(values, names, np.result_type(values.dtype, np.complex64)).copy())


def _family(kind: str) -> str | None:
    """Kinds of one family are described by the same numbers; those of none, by the pilot count."""
    return {"srs": "srs", "beams": "beams", "chosen-beams": "beams"}.get(kind)


def _overridden(sounding: Sounding, flags: dict[str, Any]) -> Sounding:
    """A protocol's pilot count means nothing to srs pilots or beams, nor their numbers to the other kinds."""
    if _family(flags.get("kind", sounding.kind)) != _family(sounding.kind):
        sounding = Sounding(snr_db=sounding.snr_db, noise=sounding.noise)
    return changed(sounding, flags)


def _on_array(truth: Trajectories, array: tuple[int, ...] | None) -> Trajectories:
    if array is None:
        return truth
    fits, given = min(array) >= 1 and math.prod(array) == truth.grid[0], ",".join(map(str, array))
    require(fits, f"--array is {given}; give sizes whose product is the {truth.grid[0]} antennas")
    return replace(truth, array=array)
