"""Columns that hold no channel: guard tones, the centre tone, and whatever a receiver logs in their place."""

import numpy as np

FEWEST_EPOCHS = 3  # before a value can be called constant
WIDEST_CENTRE = 3  # null tones around the carrier


def constant_columns(channels: np.ndarray) -> np.ndarray:
    """Which columns [K] of the channels [B,T,A,K] stand still as most others move. Zeros were not heard."""
    moved, repeated = np.zeros((2, channels.shape[-1]), bool)
    for run in channels:
        heard = run != 0
        first = np.take_along_axis(run, heard.argmax(0)[None], 0)
        moved |= (heard & (run != first)).any((0, 1))
        repeated |= (heard.sum(0) >= FEWEST_EPOCHS).any(0)
    constant: np.ndarray = repeated & ~moved
    return constant & (moved.sum() > constant.sum())


def guard_in_middle(used: np.ndarray) -> bool:
    """Whether the `used` columns [K], or a comb of them, have the guard band in the middle, where an FFT leaves it."""
    places, middle = np.flatnonzero(used), len(used) // 2
    below, above = places[places < middle], places[places >= middle]
    if used[middle] or not len(below) or not len(above):
        return False
    comb = _comb(places)
    guard, filled = above[0] - below[-1] - comb, comb * len(places)
    is_whole = len(used) - above[-1] <= comb and len(used) - guard - filled <= len(used) / 8
    return bool(is_whole and guard < filled and (guard > WIDEST_CENTRE or (lacks_carrier(used) and guard > 1)))


def lacks_carrier(used: np.ndarray) -> bool:
    """Whether the `used` columns [K] start late, as in FFT order when nothing is sent at tone 0."""
    places = np.flatnonzero(used)
    return bool(places[0] >= _comb(places))


def _comb(places: np.ndarray) -> int:
    return int(np.median(np.diff(places)))


def fft_tones(columns: int) -> np.ndarray:
    """0, 1, ... and then the negative tones."""
    return np.fft.ifftshift(np.arange(columns) - columns // 2)


def ranges(chosen: np.ndarray) -> str:
    """Such as 0-1,27-37."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return ",".join(f"{first}" if end == first + 1 else f"{first}-{end - 1}" for first, end in edges)
