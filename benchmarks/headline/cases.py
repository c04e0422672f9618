"""The links, pilots and radios of the tables."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.channels.paths import Paths
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sionna_channels import SionnaScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.grid import to_bins

# Each link of a table has a seed of its own, counted from the first two. The shipped twin was trained on none of them.
TEST_SEED, TUNING_SEED, TRAINING_SEED = 10_000, 20_000, 30_000
SNR_DB, EPOCHS, SETTLED, AHEAD = 10.0, 40, 16, 2
WEIGHTS = Path(__file__).with_name("network.pt")  # of the neural estimator
RADIOS = ("ideal", "handset")
SURVEYED_EPOCHS = 256  # of a link, for the oracle's spectra; its scored epochs lie in their middle


class Links(NamedTuple):
    truth: Trajectories
    paths: list[Paths]  # each link's, over SURVEYED_EPOCHS


@dataclass(frozen=True)
class Case:
    label: str
    scenario: SionnaScenario
    sounding: Sounding
    predicts: bool = False

    @property
    def frequency(self) -> Tensor:
        """[K] in Hz from the carrier."""
        tones, spacing = self.scenario.grid[1], self.scenario.subcarrier_spacing_hz
        assert spacing is not None
        return (torch.arange(tones) - tones / 2) * spacing

    def rendered(self, paths: list[Paths], epochs: slice = slice(None)) -> Trajectories:
        channels = [link._replace(gains=link.gains[..., epochs]).on_tones(self.frequency) for link in paths]
        return Trajectories(to_bins(torch.cat(channels)), None, self.scenario.grid, self.scenario.array)

    def links(self, count: int, seed: int) -> Links:
        """One to a draw, since the links of a draw share their speed and would narrow the intervals."""
        surveyed, first = replace(self.scenario, epochs=SURVEYED_EPOCHS), (SURVEYED_EPOCHS - self.scenario.epochs) // 2
        paths = [Paths(*map(Tensor.clone, surveyed.draw_paths(1, seed + link)[0])) for link in range(count)]
        return Links(self.rendered(paths, slice(first, first + self.scenario.epochs)), paths)

    def training_paths(self, count: int) -> list[Paths]:
        """What `wiener` and the network learn from."""
        return self.scenario.draw_paths(count, TRAINING_SEED)


def _case(label: str, sounding: Sounding, predicts: bool = False, **scenario: object) -> Case:
    usual = {"model": "uma", "sight": "nlos", "epochs": EPOCHS, "carrier_hz": 3.5e9, "distance_m": (50.0, 250.0)}
    pilots = replace(sounding, snr_db=SNR_DB, noise="fixed")
    return Case(label, SionnaScenario(**usual | scenario), pilots, predicts)  # type: ignore[arg-type]


CASES = {
    "comb": _case(
        "4 × 288, comb 2",
        Sounding(kind="srs", comb=2),
        predicts=True,
        grid=(4, 288),
        array=(2, 2, 1),
        subcarrier_spacing_hz=30e3,
        interval_s=0.5e-3,
        speed_m_s=(0.8, 16.0),
    ),
    "hops": _case(
        "32 × 64, 4 hops",
        Sounding(kind="srs", hops=4),
        grid=(32, 64),
        array=(2, 8, 2),
        subcarrier_spacing_hz=360e3,
        interval_s=5e-3,
        speed_m_s=(0.3, 3.0),
    ),
    "beams": _case(
        "64 × 24, 8 beams swept",
        Sounding(kind="beams", beams=8),
        model="umi",
        carrier_hz=28e9,
        grid=(64, 24),
        array=(1, 8, 8),
        subcarrier_spacing_hz=1.44e6,
        interval_s=0.25e-3,
        speed_m_s=(0.3, 1.5),
    ),
}
