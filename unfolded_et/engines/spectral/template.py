"""Describe soundings as shifts of one template of tones, of which each hears some whole segments."""

from typing import NamedTuple

import numpy as np

LONGEST_HOLE = 3  # tones; a longer one parts two stretches of an allocation
DENSE = 0.75  # the share of its stretches' tones that an allocation hears, at the least
SHORTEST_STRETCH = 3.5  # tones, on average


class Template(NamedTuple):
    tones: np.ndarray  # [M] from zero
    starts: np.ndarray  # [S] each sounding's shift
    cuts: tuple[int, ...] = ()  # the places among its tones at which another segment begins


def template_of(sounded: np.ndarray) -> Template:
    """For soundings [S,L]. Hops are shifts. Allocations of unequal width are cut wherever one begins or ends."""
    live, starts = sounded.any(-1), sounded.argmax(-1)
    snapshot, tone = sounded.nonzero()
    anywhere = np.unique(tone) if len(tone) else np.zeros(1, int)
    shifted = np.unique(tone - starts[snapshot])
    if 0 < len(shifted) < len(anywhere):
        plain = Template(shifted, np.where(live, starts, anywhere[0]))
    else:
        plain = Template(anywhere - anywhere[0], np.full_like(starts, anywhere[0]))
    if not _cuts(plain, snapshot, tone):
        return plain
    comb = max(int(np.gcd.reduce(tone - starts[snapshot])), 1)
    offsets = np.where(live, (starts - anywhere[0]) % comb, 0) + anywhere[0]
    whole = Template(np.unique(tone - offsets[snapshot]), offsets)
    return whole._replace(cuts=_cuts(whole, snapshot, tone))


def _cuts(template: Template, snapshot: np.ndarray, tone: np.ndarray) -> tuple[int, ...]:
    """Of the pilots in these snapshots and on these tones. Those merely missing here and there cut nothing."""
    size, cuts = len(template.tones), set()
    if len(tone) == size * len(np.unique(snapshot)):
        return ()
    places = template.tones.searchsorted(tone - template.starts[snapshot])
    for heard in np.split(places, np.flatnonzero(np.diff(snapshot)) + 1):
        parted = np.flatnonzero(np.diff(heard) > LONGEST_HOLE + 1)
        first, end = heard[np.append(0, parted + 1)], heard[np.append(parted, -1)] + 1
        if len(heard) >= DENSE * (end - first).sum() and (end - first).mean() >= SHORTEST_STRETCH:
            cuts |= {*first.tolist(), *end.tolist()}
    return tuple(sorted(cut for cut in cuts if LONGEST_HOLE < cut < size - LONGEST_HOLE))
