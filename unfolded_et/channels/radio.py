"""A radio's settings: what it does to a link's soundings beyond thermal noise."""

from dataclasses import dataclass, fields
from typing import Literal

from unfolded_et.settings import read_named, require_within

# These bounds keep every power within single precision.
LOUDEST_DB, WIDEST_GAIN_JITTER_DB, MOST_BINS = 100, 20, 10_000


@dataclass(frozen=True)
class Radio:
    """The defaults are ideal. A bin of delay is one over the band's width."""

    random_phase: bool = False  # a new uniform phase in each sounding
    phase_noise_rad: float = 0.0  # a random walk; rms step per epoch
    cfo_cycles: float = 0.0  # per epoch; each link's is uniform within ± this
    timing_jitter_bins: float = 0.0  # each sounding's delay is uniform within ± this
    timing_drift_bins: float = 0.0  # per epoch; each link draws the sign
    gain_jitter_db: float = 0.0  # rms, common to all antennas
    chain_gain_jitter_db: float = 0.0  # rms, of each antenna's chain
    chain_turns: Literal["none", "quarter", "any"] = "none"  # each chain's phase in each packet
    neighbour_db: float | None = None  # another link's mean power over the thermal noise
    spur_db: float | None = None  # on one sounded tone, over the signal's mean power per tone
    burst_share: float = 0.0  # of the soundings
    burst_db: float = 5.0  # over the signal
    dim_share: float = 0.0  # of the soundings, which the handset sends at a lower power
    dim_db: float = -15.0
    lost_share: float = 0.0  # of the soundings after the first
    clipping_db: float | None = None  # the converter's full scale, over the rms of what each antenna hears
    noise_var: Literal["total", "thermal"] = "total"  # whether it counts the neighbour; spurs and bursts never do
    noise_var_error_db: float = 0.0

    def __post_init__(self) -> None:
        require_within(self, 0, 10, "phase_noise_rad")
        require_within(self, 0, 0.5, "cfo_cycles")
        require_within(self, 0, MOST_BINS, "timing_jitter_bins", "timing_drift_bins")
        require_within(self, 0, WIDEST_GAIN_JITTER_DB, "gain_jitter_db", "chain_gain_jitter_db")
        require_within(self, 0, 1, "burst_share", "dim_share", "lost_share")
        levels = ("neighbour_db", "spur_db", "burst_db", "dim_db", "clipping_db", "noise_var_error_db")
        require_within(self, -LOUDEST_DB, LOUDEST_DB, *(name for name in levels if getattr(self, name) is not None))

    @property
    def changes_channel(self) -> bool:
        phases = self.random_phase or self.phase_noise_rad or self.cfo_cycles or self.chain_turns != "none"
        gains = self.gain_jitter_db or self.chain_gain_jitter_db or self.dim_share
        return bool(phases or gains or self.timing_jitter_bins or self.timing_drift_bins)

    @property
    def interferes(self) -> bool:
        return self.neighbour_db is not None or self.spur_db is not None or self.burst_share > 0

    def __str__(self) -> str:
        changed = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}
        return ", ".join(name if value is True else f"{name} {value}" for name, value in changed.items()) or "ideal"


IDEAL = Radio()


def read_radio(name: str) -> Radio:
    """A shipped radio by name, or a YAML file."""
    return read_named(Radio, "radio", name)
