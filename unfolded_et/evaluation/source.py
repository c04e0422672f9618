"""Where an experiment's true channels come from: a file or a protocol."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_et.channels.cyclic_shifts import check_port_count
from unfolded_et.channels.protocol import Protocol, read_protocol, trajectories_of
from unfolded_et.channels.radio import IDEAL, Radio, read_radio
from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.flags import SOUNDING_FLAGS, Channels, SourceFlags, check_array, resolved_channels
from unfolded_et.files.channel_file import GIVEN, read_channel_array, read_channel_file
from unfolded_et.settings import as_mapping, build, changed, require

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


def open_source(channels: Channels = None, axes: str | None = None, *, tuning: bool = False, **given: Any) -> Source:
    """The channels of a file or an array, or else a protocol's, under what `given_flags` returns.

    `tuning` picks the seed and the count that are kept for tuning.
    """
    sounding = {field: given.pop(name) for name, field in SOUNDING_FLAGS.items() if name in given}
    flags, channels = build(SourceFlags, given | {"axes": axes}), resolved_channels(channels)
    if isinstance(channels, Path | np.ndarray):
        source = _read(channels, flags, sounding, tuning)
    else:
        require(channels is None or flags.protocol is None, "the protocol is named twice; leave out --protocol")
        source = _drawn(read_protocol(channels or flags.protocol or "tracking"), flags, sounding, tuning)
    if flags.array is None:
        return source
    check_array(flags.array, source.truth.grid[0])
    return replace(source, truth=replace(source.truth, array=flags.array))


def _read(channels: Path | np.ndarray, flags: SourceFlags, sounding: dict[str, Any], tuning: bool) -> Source:
    require(flags.protocol is None, "give a channel file or --protocol, not both")
    pilots, radio = changed(Sounding(), sounding), read_radio(flags.radio or "ideal")
    origin: dict[str, Any]
    if isinstance(channels, np.ndarray):
        require(flags.variable is None, "variable names an array in a file; leave it out")
        name, file, origin = GIVEN, read_channel_array(channels, flags.axes), {"channels": "an array"}
    else:
        name, file = channels, read_channel_file(channels, flags.axes, flags.variable)
        origin = {"channels": str(channels), "axes": flags.axes, "variable": flags.variable}
    origin |= {} if flags.skip_columns is None else {"skip_columns": list(flags.skip_columns)}
    origin |= {"wifi_turns": flags.wifi_turns} if flags.wifi_turns else {}
    truth, mended = trajectories_of(name, file, flags.skip_columns, flags.wifi_turns)
    seed = flags.seed if flags.seed is not None else FILE_TUNING_SEED if tuning else FILE_SEED
    truth = truth.part(slice(flags.trajectories))
    return Source(truth, pilots, seed, origin, None, flags.score_from or 0, radio, mended)


def _drawn(protocol: Protocol, flags: SourceFlags, sounding: dict[str, Any], tuning: bool) -> Source:
    for name in ("axes", "variable", "skip_columns", "wifi_turns"):
        require(getattr(flags, name) in (None, ()), f"--{name.replace('_', '-')} describes a channel file; name one")
    pilots, radio = _overridden(protocol.sounding, sounding), read_radio(flags.radio or protocol.radio)
    seed = flags.seed if flags.seed is not None else protocol.tuning_seed if tuning else protocol.seed
    count = flags.trajectories or (protocol.tuning_trajectories if tuning else protocol.trajectories)
    origin = {"sparse": as_mapping(protocol.sparse)} if protocol.sparse else {"sionna": as_mapping(protocol.sionna)}
    score_from = protocol.score_from if flags.score_from is None else flags.score_from
    return Source(protocol.draw(count, seed), pilots, seed, origin, protocol.sparse, score_from, radio)


def _family(kind: str) -> str | None:
    """Kinds of one family are described by the same numbers; those of none, by the pilot count."""
    return {"srs": "srs", "beams": "beams", "chosen-beams": "beams"}.get(kind)


def _overridden(sounding: Sounding, flags: dict[str, Any]) -> Sounding:
    """A protocol's pilot count means nothing to srs pilots or beams, nor their numbers to the other kinds."""
    if _family(flags.get("kind", sounding.kind)) != _family(sounding.kind):
        sounding = Sounding(snr_db=sounding.snr_db, noise=sounding.noise)
    return changed(sounding, flags)
