"""What a receiver's log holds beside the channel: unused columns, an FFT's order, and 802.11's turns."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_et.files.unused_tones import constant_columns, fft_tones, guard_in_middle, lacks_carrier, ranges
from unfolded_et.files.wifi_turns import shown_width, takes_steps, turns_of
from unfolded_et.settings import require


class Capture(NamedTuple):
    """How a log was read."""

    unused: np.ndarray  # bool [K]
    tones: np.ndarray | None  # [K] each column's number, given or found
    in_fft_order: bool  # whether they were found
    width: int | None  # as in --wifi-turns
    turns: np.ndarray | None  # [K] the factors that the log has in it

    def __str__(self) -> str:
        done = [f"left out the unused columns {ranges(self.unused)} (0-based)"] * bool(self.unused.any())
        done += ["read the tones in FFT order"] * self.in_fft_order
        done += [f"undid 802.11's turns (--wifi-turns {self.width})"] * (self.turns is not None)
        return ", ".join(done)


def read_capture(
    path: Path, sample: np.ndarray, used: np.ndarray, unused: np.ndarray, tones: np.ndarray | None, width: int | None
) -> Capture:
    """From a `sample` [B,T,A,K] with zeros where nothing was heard, and the columns [K] that hold the channel.

    `tones` and `width` are found unless they are given. A log with the `unused` columns in it need not use the rest.
    """
    sample, in_fft_order = sample * used, False
    if tones is None and guard_in_middle(used):
        # Two sub-bands in rising order leave the same hole, but they do not join at the ends.
        in_fft_order = lacks_carrier(used) or takes_steps(sample, fft_tones(len(used)), {0: 1})
        tones = fft_tones(len(used)) if in_fft_order else None
    width = shown_width(sample, tones) if width is None else width
    return Capture(unused, tones, in_fft_order, width, turns_of(path, width, len(used), tones))


def as_channels(
    path: Path, logged: np.ndarray, tones: np.ndarray | None, skipped: Sequence[int] | None, width: int | None
) -> tuple[np.ndarray, np.ndarray | None, Capture]:
    """The channels [B,T,A,K] in a log, and their tone numbers. `skipped` columns go too; if it is empty, none do."""
    columns = logged.shape[-1]
    if skipped:
        beyond = f"--skip-columns names column {max(skipped)}; {path} has 0 to {columns - 1} (0-based)"
        require(0 <= min(skipped) <= max(skipped) < columns, beyond)
    unused = np.isin(np.arange(columns), skipped or ())
    if skipped is None or skipped:
        unused |= ~logged.any((0, 1, 2)) | constant_columns(logged)
    require(not unused.all(), f"--skip-columns leaves no channel in {path}; name fewer columns")
    sample = logged[:: 1 + len(logged) // 16, :: 1 + logged.shape[1] // 16]
    capture = read_capture(path, sample, ~unused, unused, tones, width)
    channels = logged if capture.turns is None else logged * capture.turns.conj()
    if not unused.any():
        return channels, tones, capture
    numbers = np.arange(columns) if capture.tones is None else capture.tones
    return np.ascontiguousarray(channels[..., ~unused]), numbers[~unused], capture
