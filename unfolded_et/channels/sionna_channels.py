"""3GPP TR 38.901 channels from Sionna (the `sionna` extra)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.paths import Paths
from unfolded_et.channels.simulator import log_uniform
from unfolded_et.errors import InputError
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require, require_within

SionnaModel = Literal["umi", "uma", "indoor", "cdl"]
SPEC_VERSION = "19.2"
# Sionna holds every ray of every link at once; this many links share a draw of speed and bandwidth.
LINKS_PER_CALL = 4
STATION_HEIGHT_M = {"umi": 10.0, "uma": 25.0, "indoor": 3.0}
HALF_SECTOR = math.pi / 3


@contextmanager
def _own_sionna_settings(seed: int) -> Iterator[None]:
    """Seed Sionna in single precision, and hand the caller's settings and generators back afterwards."""
    # Importing Sionna, and seeding it, both reseed torch's global generators.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            from sionna.phy import config
        except ImportError as error:
            raise InputError("Sionna channels need the extra: pip install '.[sionna]'") from error
        # Setting the old seed again would rewind the caller's generators; this keeps their place.
        callers = dict(vars(config))
        try:
            config.seed, config.precision, config.device = seed, "single", "cpu"
            yield
        finally:
            vars(config).update(callers)


def _on_ground(rng: np.random.Generator, length: list[float], widest: float, height: float) -> Tensor:
    angle = rng.uniform(-widest, widest, LINKS_PER_CALL)
    points = np.stack([length * np.cos(angle), length * np.sin(angle), angle * 0 + height], -1)
    return torch.tensor(points, dtype=torch.float32)[:, None]


def _velocities(rng: np.random.Generator, speed: float) -> Tensor:
    return _on_ground(rng, [speed] * LINKS_PER_CALL, math.pi, 0.0)


@dataclass(frozen=True)
class SionnaScenario:
    """A base station and one moving user. Ranges are drawn log-uniformly.

    Without `array` the station is a line of omnidirectional elements, with the user on any side.
    With it, it is a 38.901 panel, with the user within 60 degrees of its front.
    """

    model: SionnaModel = "umi"
    sight: Literal["los", "nlos", "both"] = "both"
    grid: Grid = (16, 8)
    epochs: int = 50
    carrier_hz: float = 28e9
    interval_s: float = 1e-3
    bandwidth_hz: tuple[float, float] = (100e6, 100e6)
    speed_m_s: tuple[float, float] = (1.0, 1.0)
    distance_m: tuple[float, float] = (15.0, 100.0)  # all but CDL
    delay_spread_s: tuple[float, float] = (10e-9, 300e-9)  # CDL
    array: tuple[int, int, int] | None = None  # polarisations, columns, rows
    subcarrier_spacing_hz: float | None = None  # in place of bandwidth_hz

    def __post_init__(self) -> None:
        require_within(self, 0, math.inf, "epochs", "carrier_hz", "interval_s", strict=True)
        for name in ("grid", "bandwidth_hz", "speed_m_s", "distance_m", "delay_spread_s"):
            if min(getattr(self, name)) <= 0:
                raise InputError(f"{name} is {list(getattr(self, name))}; both values must be above 0")
        if self.subcarrier_spacing_hz is not None:
            require_within(self, 0, math.inf, "subcarrier_spacing_hz", strict=True)
        if self.array is not None:
            require(
                self.array[0] in (1, 2) and min(self.array) >= 1 and math.prod(self.array) == self.grid[0],
                f"array is {list(self.array)}; give [1 or 2 polarisations, columns, rows] for {self.grid[0]} antennas",
            )

    def draw(self, trajectories: int, seed: int) -> Tensor:
        """Channels [trajectory, epoch, antenna, subcarrier], each of unit mean energy."""
        groups = [paths.on_tones(frequency) for paths, frequency in self._draw_groups(trajectories, seed)]
        return torch.cat(groups)[:trajectories]

    def draw_paths(self, trajectories: int, seed: int) -> list[Paths]:
        """The links that `draw` renders, one by one, since they differ in their number of paths."""
        groups = [paths for paths, _ in self._draw_groups(trajectories, seed)]
        links = [Paths(*link) for paths in groups for link in zip(*(part.split(1) for part in paths), strict=True)]
        return links[:trajectories]

    def _draw_groups(self, trajectories: int, seed: int) -> list[tuple[Paths, Tensor]]:
        rng = np.random.default_rng(seed)
        with _own_sionna_settings(seed):
            return [(self._links(rng), self._tones(rng)) for _ in range(math.ceil(trajectories / LINKS_PER_CALL))]

    def _tones(self, rng: np.random.Generator) -> Tensor:
        tones, bandwidth = self.grid[1], log_uniform(rng, self.bandwidth_hz)
        if self.subcarrier_spacing_hz is not None:
            bandwidth = tones * self.subcarrier_spacing_hz
        return (torch.arange(tones, dtype=torch.float32) / tones - 0.5) * bandwidth

    def _links(self, rng: np.random.Generator) -> Paths:
        los = self.sight == "los" or (self.sight == "both" and rng.random() < 0.3)
        speed = log_uniform(rng, self.speed_m_s)
        gains, delays = (self._cdl if self.model == "cdl" else self._cell)(rng, bool(los), speed)
        # gains [link, rx, antenna, tx, tx antenna, path, epoch]; delays [link, rx, tx, path]
        return Paths(gains[:, 0, :, 0, 0], delays[:, 0, 0])

    @property
    def _widest_bearing(self) -> float:
        return math.pi if self.array is None else HALF_SECTOR

    def _uplink(self) -> dict[str, Any]:
        """The arguments that all of Sionna's models take."""
        from sionna.phy.channel.tr38901 import PanelArray

        polarisations, columns, rows = self.array or (1, self.grid[0], 1)
        slants = ("single", "V") if polarisations == 1 else ("dual", "cross")
        return {
            "carrier_frequency": self.carrier_hz,
            "ut_array": PanelArray(1, 1, "single", "V", "omni", self.carrier_hz),
            "bs_array": PanelArray(rows, columns, *slants, "38.901" if self.array else "omni", self.carrier_hz),
            "direction": "uplink",
            "spec_version": SPEC_VERSION,
        }

    def _cell(self, rng: np.random.Generator, los: bool, speed: float) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import tr38901

        indoor = self.model == "indoor"
        options = {**self._uplink(), "enable_pathloss": False, "enable_shadow_fading": False}
        outdoor_model = tr38901.UMi if self.model == "umi" else tr38901.UMa
        model = tr38901.InH(**options) if indoor else outdoor_model(o2i_model="low", **options)
        level = torch.zeros(LINKS_PER_CALL, 1, 3, dtype=torch.float32)
        distances = [log_uniform(rng, self.distance_m) for _ in range(LINKS_PER_CALL)]
        model.set_topology(
            ut_loc=_on_ground(rng, distances, self._widest_bearing, 1.0 if indoor else 1.5),
            bs_loc=level + level.new_tensor([0.0, 0.0, STATION_HEIGHT_M[self.model]]),
            ut_orientations=level,
            bs_orientations=level,
            ut_velocities=_velocities(rng, speed),
            in_state=torch.full((LINKS_PER_CALL, 1), indoor),
            los=los,
        )
        return model(self.epochs, 1 / self.interval_s)

    def _cdl(self, rng: np.random.Generator, los: bool, speed: float) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import tr38901

        widest = self._widest_bearing
        model = tr38901.CDL(
            str(rng.choice(list("DE" if los else "ABC"))),
            log_uniform(rng, self.delay_spread_s),
            bs_orientation=torch.tensor([rng.uniform(-widest, widest), 0.0, 0.0], dtype=torch.float32),
            ut_velocity=_velocities(rng, speed)[:, 0],  # given only a speed, Sionna would let the user climb and dive
            **self._uplink(),
        )
        return model(LINKS_PER_CALL, self.epochs, 1 / self.interval_s)
