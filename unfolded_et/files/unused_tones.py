"""Columns that hold no channel: guard tones, the centre tone, and whatever a receiver logs in their place."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfolded_et.errors import InputError

FEWEST_EPOCHS = 3  # before a value can be called constant
WIDEST_CENTRE = 3  # null tones around the carrier


def unused_columns(channels: np.ndarray) -> np.ndarray:
    """Which columns [K] of the channels [B,T,A,K] are always zero, or stand still as most others move."""
    unused: np.ndarray = np.count_nonzero(channels, (0, 1, 2)) == 0
    # Lost packets are all zero, and say nothing.
    runs = [run[heard] for run in channels if (heard := run.any((1, 2))).sum() >= FEWEST_EPOCHS]
    if not runs:
        return unused
    constant = np.all([(run == run[0]).all((0, 1)) for run in runs], 0)
    return unused | constant if (~constant).sum() > (constant & ~unused).sum() else unused


def shows_fft_order(unused: np.ndarray) -> bool:
    """Whether the `unused` columns [K] have the guard band in the middle, where an FFT leaves it."""
    used, middle = np.flatnonzero(~unused), len(unused) // 2
    below, above = used[used < middle], used[used >= middle]
    if not unused[middle] or unused[-1] or not len(below):
        return False
    guard = above[0] - below[-1] - 1
    few_others = unused.sum() - guard <= len(unused) / 8
    return bool(few_others and guard < len(used) and (guard > WIDEST_CENTRE or (unused[0] and guard > 1)))


def fft_tones(columns: int) -> np.ndarray:
    """0, 1, ... and then the negative tones."""
    return np.fft.ifftshift(np.arange(columns) - columns // 2)


def without_columns(
    path: Path, channels: np.ndarray, tones: np.ndarray | None, skipped: Sequence[int]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The channels and their tone numbers less the `skipped` columns. Warns of unused ones that remain."""
    columns, unused = channels.shape[-1], unused_columns(channels)
    if skipped and not 0 <= min(skipped) <= max(skipped) < columns:
        raise InputError(f"--skip-columns names column {max(skipped)}; {path} has 0 to {columns - 1} (0-based)")
    kept = ~np.isin(np.arange(columns), skipped)
    if not channels[..., kept].any():
        raise InputError(f"--skip-columns leaves no channel in {path}; name fewer columns")
    in_fft_order = tones is None and shows_fft_order(unused)
    if (unused & kept).any():
        order = ", and the null tones show FFT order" * in_fft_order
        warnings.warn(
            f"{path}: columns {_ranges(unused & kept)} (0-based) hold only zeros or constants{order}, which misleads "
            f"models and scores; leave them out with --skip-columns {_ranges(unused | ~kept)}"
            + ", which also sets subcarrier_index"
            * (tones is None),
            stacklevel=2,
        )
    if kept.all():
        return channels, tones
    if tones is None:
        tones = fft_tones(columns) if in_fft_order else np.arange(columns)
    return np.ascontiguousarray(channels[..., kept]), tones[kept]


def warn_of_fft_order(path: Path, heard_columns: np.ndarray, columns: int) -> None:
    """For a pilot file without `subcarrier_index`, from the column of every pilot that is not zero."""
    unused = np.bincount(heard_columns, minlength=columns) == 0
    if shows_fft_order(unused):
        tones = fft_tones(columns)
        warnings.warn(
            f"{path}: columns {_ranges(unused)} (0-based) are never heard, as when tones are logged in FFT order; "
            f"if they are, add subcarrier_index = [0:{tones.max()}, {tones.min()}:-1], or timing jumps will be misread",
            stacklevel=2,
        )


def _ranges(chosen: np.ndarray) -> str:
    """Such as 0-1,27-37."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return ",".join(f"{first}" if end == first + 1 else f"{first}-{end - 1}" for first, end in edges)
