"""Where an experiment's true channels come from: a file or a protocol."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unfolded_et.channels.protocol import check_seed, read_protocol, read_trajectories
from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.settings import as_mapping, changed, require

FILE_SEED, FILE_TUNING_SEED = 2000, 1000


@dataclass(frozen=True)
class Source:
    truth: Trajectories
    sounding: Sounding
    seed: int
    origin: dict[str, Any]  # what it takes to draw or read the same channels again
    scenario: SparseScenario | None = None  # set where the channels lie on the grid

    def smooth_epochs(self, recovery: int = 0) -> list[int]:
        """0-based epochs with no event in them, nor in the `recovery` epochs before."""
        events = self.scenario.event_epochs if self.scenario else []
        return [t for t in range(self.truth.x.shape[1]) if not any(0 <= t + 1 - e <= recovery for e in events)]

    def blockage_epochs(self) -> list[int]:
        """0-based."""
        scenario = self.scenario
        return [e - 1 for e in scenario.event_epochs if e in scenario.blockage_epochs] if scenario else []

    def resolved(self) -> dict[str, Any]:
        count, epochs, bins = self.truth.x.shape
        return {
            **self.origin,
            "trajectories": count,
            "epochs": epochs,
            "grid": list(self.truth.grid),
            "start": "cold" if self.truth.x0 is None else "map",
            "sounding": as_mapping(replace(self.sounding, pilots=self.sounding.rows(bins))),
            "seed": self.seed,
        }

    def __str__(self) -> str:
        count, epochs, bins = self.truth.x.shape
        antennas, subcarriers = self.truth.grid
        return (
            f"{count} trajectories x {epochs} epochs x {antennas} antennas x {subcarriers} subcarriers; "
            f"{self.sounding.rows(bins)} {self.sounding.kind} pilots at {self.sounding.snr_db:g} dB; "
            f"{'cold start' if self.truth.x0 is None else 'start from a map'}; seed {self.seed}"
        )


def open_source(
    channels: Path | None = None,
    axes: str | None = None,
    variable: str | None = None,
    *,
    protocol: str | None = None,
    sounding: dict[str, Any] | None = None,
    trajectories: int | None = None,
    seed: int | None = None,
    tuning: bool = False,
) -> Source:
    """The file's channels, or else a protocol's. `tuning` picks the seed and count kept for tuning."""
    require(trajectories is None or trajectories >= 1, f"--trajectories is {trajectories}; give 1 or more")
    check_seed(seed)
    if channels is not None:
        require(protocol is None, "give a channel file or --protocol, not both")
        pilots = changed(Sounding(), sounding or {})
        truth = read_trajectories(channels, axes, variable).part(slice(trajectories))
        seed = seed if seed is not None else FILE_TUNING_SEED if tuning else FILE_SEED
        return Source(truth, pilots, seed, {"channels": str(channels), "axes": axes, "variable": variable})
    require(axes is None and variable is None, "--axes and --variable describe a channel file; name one")
    chosen = read_protocol(protocol or "tracking")
    pilots = changed(chosen.sounding, sounding or {})
    seed = seed if seed is not None else chosen.tuning_seed if tuning else chosen.seed
    truth = chosen.draw(trajectories or (chosen.tuning_trajectories if tuning else chosen.trajectories), seed)
    origin = {"sparse": as_mapping(chosen.sparse)} if chosen.sparse else {"sionna": as_mapping(chosen.sionna)}
    return Source(truth, pilots, seed, origin, chosen.sparse)
