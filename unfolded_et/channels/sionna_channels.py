"""3GPP TR 38.901 channels from Sionna (the `sionna` extra)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.simulator import log_uniform
from unfolded_et.errors import InputError
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require_within

# Sionna holds every ray of every link at once; this many links share a draw of speed and bandwidth.
LINKS_PER_CALL = 4


@dataclass(frozen=True)
class SionnaScenario:
    """A linear array of omnidirectional elements and one moving user. Ranges are drawn log-uniformly."""

    model: Literal["umi", "cdl"] = "umi"
    sight: Literal["los", "nlos", "both"] = "both"
    grid: Grid = (16, 8)
    epochs: int = 50
    carrier_hz: float = 28e9
    interval_s: float = 1e-3
    bandwidth_hz: tuple[float, float] = (100e6, 100e6)
    speed_m_s: tuple[float, float] = (1.0, 1.0)
    distance_m: tuple[float, float] = (15.0, 100.0)  # UMi
    delay_spread_s: tuple[float, float] = (10e-9, 300e-9)  # CDL

    def __post_init__(self) -> None:
        require_within(self, 0, math.inf, "epochs", "carrier_hz", "interval_s", strict=True)
        for name in ("grid", "bandwidth_hz", "speed_m_s", "distance_m", "delay_spread_s"):
            if min(getattr(self, name)) <= 0:
                raise InputError(f"{name} is {list(getattr(self, name))}; both values must be above 0")

    def draw(self, trajectories: int, seed: int) -> Tensor:
        """Channels [trajectory, epoch, antenna, subcarrier], each of unit mean energy."""
        # Importing Sionna, and seeding it, both reseed torch's global generator.
        with torch.random.fork_rng(devices=[]):
            try:
                import sionna.phy
            except ImportError as error:
                raise InputError("Sionna channels need the extra: pip install '.[sionna]'") from error
            sionna.phy.config.seed = seed
            rng = np.random.default_rng(seed)
            groups = [self._draw_links(rng) for _ in range(math.ceil(trajectories / LINKS_PER_CALL))]
        channels = torch.cat(groups)[:trajectories]
        mean_energy = channels.abs().square().sum((2, 3), keepdim=True).mean(1, keepdim=True)
        return channels / mean_energy.sqrt()

    def _draw_links(self, rng: np.random.Generator) -> Tensor:
        from sionna.phy.channel import tr38901

        def array(elements: int) -> Any:
            return tr38901.PanelArray(1, elements, "single", "V", "omni", self.carrier_hz, device="cpu")

        def on_ground(length: list[float], height: float) -> Tensor:
            angle = rng.uniform(-np.pi, np.pi, LINKS_PER_CALL)
            points = np.stack([length * np.cos(angle), length * np.sin(angle), angle * 0 + height], -1)
            return torch.tensor(points, dtype=torch.float32)[:, None]

        antennas, subcarriers = self.grid
        los = self.sight == "los" or (self.sight == "both" and rng.random() < 0.3)
        speed = log_uniform(rng, self.speed_m_s)
        common = {"ut_array": array(1), "bs_array": array(antennas), "direction": "uplink", "device": "cpu"}
        if self.model == "umi":
            model = tr38901.UMi(self.carrier_hz, "low", enable_pathloss=False, enable_shadow_fading=False, **common)
            level = torch.zeros(LINKS_PER_CALL, 1, 3)
            model.set_topology(
                ut_loc=on_ground([log_uniform(rng, self.distance_m) for _ in range(LINKS_PER_CALL)], 1.5),
                bs_loc=level + torch.tensor([0.0, 0.0, 10.0]),
                ut_orientations=level,
                bs_orientations=level,
                ut_velocities=on_ground([speed] * LINKS_PER_CALL, 0.0),
                in_state=torch.zeros(LINKS_PER_CALL, 1, dtype=torch.bool),
                los=bool(los),
            )
            gains, delays = model(self.epochs, 1 / self.interval_s)
        else:
            model = tr38901.CDL(
                str(rng.choice(list("DE" if los else "ABC"))),
                log_uniform(rng, self.delay_spread_s),
                self.carrier_hz,
                bs_orientation=torch.tensor([rng.uniform(-np.pi, np.pi), 0.0, 0.0], dtype=torch.float32),
                min_speed=speed,
                max_speed=speed,
                **common,
            )
            gains, delays = model(LINKS_PER_CALL, self.epochs, 1 / self.interval_s)
        frequency = (torch.arange(subcarriers) / subcarriers - 0.5) * log_uniform(rng, self.bandwidth_hz)
        # gains [link, rx, antenna, tx, tx antenna, path, epoch]; delays [link, rx, tx, path]
        response = torch.exp(-2j * torch.pi * delays[:, 0, 0, :, None] * frequency)
        return torch.einsum("bapt,bpk->btak", gains[:, 0, :, 0, 0], response)
