"""Which ports share which tones. That is read on the host, so an accelerator waits for it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from unfolded_et.sensing.grid import Tones

STRETCH, MARGIN = 160, 16  # teeth. A wide band is solved in stretches, whose margins overlap, at linear cost


@dataclass(frozen=True, eq=False)
class Comb:
    """The evenly spaced tones on which some of a sounding's pilots lie, cut into stretches."""

    spacing: int  # in tones
    pilots: Tensor  # those of the sounding's M that lie on it
    source: Tensor  # [S, W] the pilot on each tooth
    filled: Tensor  # [S, W] whether there is one
    places: Tensor  # for each of the `pilots`, its tooth in the stretch that serves it best, among all S W
    nearest: Tensor  # [K] for each subcarrier, the place of the nearest pilot
    covered: Tensor  # [K] whether that is within the spacing

    def stretches(self, values: Tensor) -> Tensor:
        """[B,X,M] -> [B,S,X,W], with zeros where there is no pilot."""
        return (values[..., self.source] * self.filled).transpose(1, 2)

    def at_pilots(self, stretches: Tensor) -> Tensor:
        """[B,S,...,W] -> [B,...,pilots]."""
        return stretches.movedim(1, -2).flatten(-2)[..., self.places]

    def on_subcarriers(self, stretches: Tensor) -> Tensor:
        """[B,S,...,W] -> [B,...,K]."""
        return stretches.movedim(1, -2).flatten(-2)[..., self.nearest]


def sharings(columns: Tensor, sent: Tensor, ports: int, tones: Tones, subcarriers: int) -> list[tuple[Tensor, Comb]]:
    """The rows [B,P] and the comb of each set of ports that meet only each other, at receivers where they do so alike.

    From the `columns` [B P, M] of each link's pilots, and where it has `sent` [B P, M]. Lone ports are left out.
    """
    used = sent.numpy(force=True).reshape(-1, ports, sent.shape[-1])
    heard = columns.numpy(force=True)[::ports]
    alike: dict[tuple[bytes, bytes], list[int]] = {}
    for receiver in range(len(used)):
        alike.setdefault((used[receiver].tobytes(), heard[receiver].tobytes()), []).append(receiver)
    found = []
    for receivers in alike.values():
        own = used[receivers[0]]
        for members in overlapping(own):
            if len(members) > 1:
                where = np.where(own[members].any(0), heard[receivers[0]], -1)
                links = torch.from_numpy(np.add.outer(ports * np.array(receivers), members)).to(sent.device)
                found.append((links, _comb(tuple(where.tolist()), tones, subcarriers, sent.device)))
    return found


def overlapping(used: np.ndarray) -> list[np.ndarray]:
    """The rows of `used` [P,M] in groups that have no entry in common."""
    if used.all():
        return [np.arange(len(used))]
    count, labels = connected_components(used @ used.T)
    return [np.flatnonzero(labels == label) for label in range(count)]


@lru_cache(64)  # patterns repeat
def _comb(columns: tuple[int, ...], tones: Tones, subcarriers: int, device: torch.device) -> Comb:
    """Of the pilots whose `columns` are not negative."""
    numbers = np.array(tones or range(subcarriers))
    pilots = np.flatnonzero(np.array(columns) >= 0)
    sounded = numbers[np.array(columns)[pilots]]
    spacing = max(int(np.gcd.reduce(sounded - sounded.min())), 1)
    tooth = (sounded - sounded.min()) // spacing
    teeth = int(tooth.max()) + 1
    width = min(teeth, STRETCH)
    starts = np.linspace(0, teeth - width, 1 + math.ceil((teeth - width) / (STRETCH - 2 * MARGIN))).round().astype(int)
    best = abs(tooth[:, None] - starts - (width - 1) / 2).argmin(-1)
    places = best * width + tooth - starts[best]
    source = np.full(teeth, -1)
    source[tooth] = pilots
    source = source[starts[:, None] + np.arange(width)]
    order = sounded.argsort()
    nearest = order[np.interp(numbers, sounded[order], np.arange(len(order))).round().astype(int)]
    parts = pilots, source.clip(0), source >= 0, places, places[nearest], abs(sounded[nearest] - numbers) < spacing
    return Comb(spacing, *(torch.from_numpy(part).to(device) for part in parts))
