"""Where NR's sounding reference signal lies in each of its transmissions (TS 38.211, 6.4.1.4)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_et.settings import require, require_within

TONES_PER_BLOCK = 12
COMBS = (2, 4, 8)
PORTS = (1, 2, 4, 8)
# By comb: how many ports its 8, 12 or 6 cyclic shifts serve. More take turns on further, evenly spaced combs.
PORTS_PER_COMB = {2: 8, 4: 4, 8: 2}
# Table 6.4.1.4.3-1: for each C_SRS, the resource blocks m_SRS,b at the levels b = 0 to 3.
# fmt: off
BANDWIDTHS = (
    (4, 4, 4, 4), (8, 4, 4, 4), (12, 4, 4, 4), (16, 4, 4, 4),
    (16, 8, 4, 4), (20, 4, 4, 4), (24, 4, 4, 4), (24, 12, 4, 4),
    (28, 4, 4, 4), (32, 16, 8, 4), (36, 12, 4, 4), (40, 20, 4, 4),
    (48, 16, 8, 4), (48, 24, 12, 4), (52, 4, 4, 4), (56, 28, 4, 4),
    (60, 20, 4, 4), (64, 32, 16, 4), (72, 24, 12, 4), (72, 36, 12, 4),
    (76, 4, 4, 4), (80, 40, 20, 4), (88, 44, 4, 4), (96, 32, 16, 4),
    (96, 48, 24, 4), (104, 52, 4, 4), (112, 56, 28, 4), (120, 60, 20, 4),
    (120, 40, 8, 4), (120, 24, 12, 4), (128, 64, 32, 4), (128, 64, 16, 4),
    (128, 16, 8, 4), (132, 44, 4, 4), (136, 68, 4, 4), (144, 72, 36, 4),
    (144, 48, 24, 12), (144, 48, 16, 4), (144, 16, 8, 4), (152, 76, 4, 4),
    (160, 80, 40, 4), (160, 80, 20, 4), (160, 32, 16, 4), (168, 84, 28, 4),
    (176, 88, 44, 4), (184, 92, 4, 4), (192, 96, 48, 4), (192, 96, 24, 4),
    (192, 64, 16, 4), (192, 24, 8, 4), (208, 104, 52, 4), (216, 108, 36, 4),
    (224, 112, 56, 4), (240, 120, 60, 4), (240, 80, 20, 4), (240, 48, 16, 8),
    (240, 24, 12, 4), (256, 128, 64, 4), (256, 128, 32, 4), (256, 16, 8, 4),
    (264, 132, 44, 4), (272, 136, 68, 4), (272, 68, 4, 4), (272, 16, 8, 4),
)
# fmt: on


def hop_order(sounding: int, hops: int) -> int:
    """The sub-band that one level of `hops` takes at its n-th `sounding`: the standard's F_b."""
    n = sounding % hops
    return (hops // 2 * n + (n // 2 if hops % 2 == 0 else 0)) % hops


@dataclass(frozen=True)
class NrSrs:
    """The band is a tree. A transmission takes one branch at level `b_srs`, and hops on the levels beyond `b_hop`."""

    c_srs: int
    b_srs: int
    b_hop: int
    n_rrc: int  # freqDomainPosition, in fours of resource blocks
    n_shift: int  # freqDomainShift, in resource blocks
    comb: int
    ports: int = 1  # from cyclic shift 0

    def __post_init__(self) -> None:
        require_within(self, 0, len(BANDWIDTHS) - 1, "c_srs")
        require_within(self, 0, 3, "b_srs", "b_hop")
        require_within(self, 0, 67, "n_rrc")
        require_within(self, 0, 268, "n_shift")
        require(self.comb in COMBS, f"NR has no comb {self.comb}; with --c-srs, give --comb 2, 4 or 8")
        require(self.ports in PORTS, f"NR's SRS has no {self.ports} ports; with --c-srs, give --ports 1, 2, 4 or 8")

    @property
    def combs(self) -> int:
        """How many the ports lie on."""
        return math.ceil(self.ports / PORTS_PER_COMB[self.comb])

    def _branches(self, level: int) -> int:
        """N_b."""
        return BANDWIDTHS[self.c_srs][level - 1] // BANDWIDTHS[self.c_srs][level]

    @property
    def hops(self) -> int:
        return math.prod(self._branches(level) for level in range(self.b_hop + 1, self.b_srs + 1))

    def first_block(self, transmission: int) -> int:
        """The lowest resource block at the 0-based n_SRS."""
        block = self.n_shift
        for level in range(1, self.b_srs + 1):
            width, branches = BANDWIDTHS[self.c_srs][level], self._branches(level)
            branch = 4 * self.n_rrc // width
            if level > self.b_hop:
                branch, transmission = branch + hop_order(transmission, branches), transmission // branches
            block += width * (branch % branches)
        return block

    def tones(self, subcarriers: int, transmission: int, offset: int = 0) -> Tensor:
        """Of all ports, with the first's comb at that `offset`, on a grid of so many adjacent `subcarriers`."""
        widths = BANDWIDTHS[self.c_srs]
        needed = TONES_PER_BLOCK * (self.n_shift + widths[0])
        require(
            needed <= subcarriers,
            f"C_SRS {self.c_srs} from resource block {self.n_shift} needs {needed} tones, and the grid has "
            f"{subcarriers}; lower --c-srs or --n-shift",
        )
        first, step = TONES_PER_BLOCK * self.first_block(transmission), self.comb // self.combs
        return torch.arange(first, first + TONES_PER_BLOCK * widths[self.b_srs], step) + offset % step
