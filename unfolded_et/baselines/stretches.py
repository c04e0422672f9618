"""One packet's pilots, cut into overlapping stretches of the band and grouped by their pattern.

A stretch is short enough for an exact solve, so the cost grows linearly with the band. Antennas and stretches with
one pattern share that solve.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

WIDEST_GAP = 256  # steps of the comb; pilots further apart than this are not solved together
OVERLAP = 0.2  # of a stretch


class Stretch(NamedTuple):
    row: int
    pilots: np.ndarray  # [n] places among the rising tones
    targets: slice  # the places that it estimates


class Pattern(NamedTuple):
    """S stretches that are alike but for their row and a shift along the band."""

    steps: np.ndarray  # [n] each pilot's distance from the first, in steps of the comb
    noise: np.ndarray  # [n]
    gain: float  # their rows' power over the link's
    values: np.ndarray  # [n, S]
    stretches: list[Stretch]


class Comb(NamedTuple):
    spacing: int  # every gap between two pilots of a row is a multiple of this many tones
    usual_gap: int  # and most are at most this many

    @staticmethod
    def of(heard: np.ndarray, tones: np.ndarray) -> "Comb":
        """From which of the rising `tones` [K] each row has `heard` [R,K]."""
        rows, places = heard.nonzero()
        gaps = np.diff(tones[places])[np.diff(rows) == 0]
        return Comb(int(np.gcd.reduce(gaps)), int(np.sort(gaps)[len(gaps) // 2])) if len(gaps) else Comb(1, 1)


def patterns(
    value: np.ndarray, noise: np.ndarray, gains: np.ndarray, tones: np.ndarray, spacing: int, most: int
) -> list[Pattern]:
    """For rows [R,K] whose `noise` is zero where they heard nothing, with at `most` so many pilots in a stretch."""
    alike: dict[tuple[bytes, bytes, float], list[Stretch]] = defaultdict(list)
    for row in np.flatnonzero(noise.any(-1)).tolist():
        for stretch in _stretches(row, np.flatnonzero(noise[row]), tones, spacing, most):
            offsets = tones[stretch.pilots] - tones[stretch.pilots[0]]
            alike[offsets.tobytes(), noise[row, stretch.pilots].tobytes(), gains[row]].append(stretch)
    found = []
    for members in alike.values():
        row, pilots, _ = members[0]
        values = np.stack([value[each.row, each.pilots] for each in members], -1)
        steps = (tones[pilots] - tones[pilots[0]]) // spacing
        found.append(Pattern(steps, noise[row, pilots], gains[row], values, members))
    return found


def _stretches(row: int, heard: np.ndarray, tones: np.ndarray, spacing: int, most: int) -> Iterator[Stretch]:
    """Each answers for the tones up to the middle of its overlaps, and for at most half its length beyond its ends."""
    parts: list[np.ndarray] = []
    for run in np.split(heard, 1 + np.flatnonzero(np.diff(tones[heard]) > WIDEST_GAP * spacing)):
        count = 1 + max(0, int(np.ceil((len(run) - most) / ((1 - OVERLAP) * most))))
        starts = np.linspace(0, max(len(run) - most, 0), count).round().astype(int)
        parts += [run[start : start + most] for start in starts]
    middles = [(tones[lower[-1]] + tones[upper[0]]) / 2 for lower, upper in pairwise(parts)]
    for pilots, (low, high) in zip(parts, pairwise([-np.inf, *middles, np.inf]), strict=True):
        first, last = tones[pilots[[0, -1]]]
        reach = max((last - first) // 2, spacing - 1)
        yield Stretch(row, pilots, slice(*tones.searchsorted([max(low, first - reach), min(high, last + reach + 1)])))
