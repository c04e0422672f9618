"""802.11n and ac turn parts of a wide band by fixed angles, which many receivers leave in the channel that they log.

No path explains such a step, so it costs every model that ties tones together.
"""

import warnings
from pathlib import Path

import numpy as np

from unfolded_et.files.unused_tones import fft_tones, shows_fft_order, unused_columns
from unfolded_et.settings import require

# By width in MHz: the tones at which the standard's "tone rotation" changes, and by what factor.
# Some receivers log the quarter turn with the opposite sign.
STEPS: dict[int, dict[int, complex]] = {
    20: {},
    40: {0: 1j},
    -40: {0: -1j},
    80: {-64: -1},
    160: {-192: -1, 0: -1, 64: -1},
}
USED = {40: [(2, 58)], 80: [(2, 122)], 160: [(6, 126), (130, 250)]}  # tones on either side of the carrier
TONES_PER_MHZ = 3.2
ROWS, NEIGHBOURS, NEAR = 256, 3, 0.4  # of `_shows`; the last is a distance between unit phasors


def unturning(path: Path, width: int | None, channels: np.ndarray, tones: np.ndarray | None) -> np.ndarray | None:
    """The factors [K] that undo the turns of that `width`. Without one, it warns if the `channels` show any.

    They are [B,T,A,K], with zeros where nothing was heard.
    """
    if width is None:
        for each in filter(STEPS.get, STEPS):
            if (numbers := _numbers(each, channels, tones)) is not None and _shows(channels, numbers, STEPS[each]):
                warnings.warn(
                    f"{path}: the phase steps along the band as 802.11 turns it at {abs(each)} MHz, which misleads "
                    f"models; undo that with --wifi-turns {each}",
                    stacklevel=2,
                )
        return None
    require(width in STEPS, f"--wifi-turns is {width}; give the width in MHz: 20, 40, 80 or 160, or -40")
    if not STEPS[width]:
        return None
    numbers = _numbers(width, channels, tones)
    way_out = "check the width, or add subcarrier_index, counted from the carrier"
    require(numbers is not None, f"{path}: its {channels.shape[-1]} tones are no band of {abs(width)} MHz; {way_out}")
    assert numbers is not None
    turns = np.prod([np.where(numbers >= tone, step, 1) for tone, step in STEPS[width].items()], 0)
    return np.asarray(turns.conj(), channels.dtype)


def unturned(path: Path, width: int | None, channels: np.ndarray, tones: np.ndarray | None) -> np.ndarray:
    factors = unturning(path, width, channels, tones)
    return channels if factors is None else channels * factors


def _numbers(width: int, channels: np.ndarray, tones: np.ndarray | None) -> np.ndarray | None:
    """Each column's tone from the carrier, if the columns can be such a band: all of its FFT, or its used tones."""
    size, columns = round(TONES_PER_MHZ * abs(width)), channels.shape[-1]
    if tones is not None:
        return tones if -size / 2 <= tones.min() < -size / 4 and size / 4 < tones.max() <= size / 2 else None
    if columns == size:
        return fft_tones(size) if shows_fft_order(unused_columns(channels)) else np.arange(size) - size // 2
    upper = np.concatenate([np.arange(first, last + 1) for first, last in USED[abs(width)]])
    return np.concatenate([-upper[::-1], upper]) if columns == 2 * len(upper) else None


def _shows(channels: np.ndarray, numbers: np.ndarray, steps: dict[int, complex]) -> bool:
    """Whether the phase takes all these `steps`, beyond its slope on either side of each."""
    rows = channels.reshape(-1, len(numbers))
    rows = rows[:: 1 + len(rows) // ROWS]
    rows, order = rows[rows.any(-1)], numbers.argsort()
    heard = order[2 * np.count_nonzero(rows, 0)[order] > len(rows)]
    for tone, step in steps.items():
        above = int(numbers[heard].searchsorted(tone))
        near = heard[max(above - NEIGHBOURS, 0) : above + NEIGHBOURS]
        if not NEIGHBOURS <= above <= len(heard) - NEIGHBOURS:
            return False
        pairs, gaps = rows[:, near[1:]] * rows[:, near[:-1]].conj(), np.diff(numbers[near])
        beside = (gaps == gaps.min()) & (np.arange(len(gaps)) != NEIGHBOURS - 1)
        slope = np.angle(pairs[:, beside].sum(-1)) / gaps.min()
        found = np.exp(1j * (np.angle(pairs[:, NEIGHBOURS - 1]) - slope * gaps[NEIGHBOURS - 1])).mean()
        if abs(found - step) > NEAR:
            return False
    return True
