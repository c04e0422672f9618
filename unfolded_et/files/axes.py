"""The --axes flag: from a channel's stored order to [trajectory, epoch, antenna, subcarrier]."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.variable import Array

SPELLINGS = {
    "trajectory": ("trajectory", "trajectories", "batch", "run"),
    "epoch": ("epoch", "time", "packet", "snapshot"),
    "antenna": ("antenna", "ant", "rx", "tx", "rx_ant", "tx_ant", "stream"),
    "subcarrier": ("subcarrier", "tone", "frequency", "freq"),
}
CHANNEL_AXES = tuple(SPELLINGS)
OPTIONAL_AXES = {"trajectory", "antenna"}
AXIS_BY_NAME = {name + plural: axis for axis, names in SPELLINGS.items() for name in names for plural in ("", "s")}
PRESETS = {"quadriga": "rx,tx,subcarrier,time", "sionna": "batch,rx,rx_ant,tx,tx_ant,time,subcarrier"}


def parse_axes(flag: str) -> tuple[str, ...]:
    """One of CHANNEL_AXES for each name in the flag."""
    text = flag.strip().lower()
    names = [name.strip() for name in PRESETS.get(text, text).split(",")]
    for name in names:
        if name not in AXIS_BY_NAME:
            raise InputError(
                f"--axes has the unknown name {name!r}; list {', '.join(CHANNEL_AXES)} in the file's order, "
                f"with commas between, or give one preset: {', '.join(PRESETS)}"
            )
    axes = tuple(AXIS_BY_NAME[name] for name in names)
    for axis in CHANNEL_AXES:
        if axis not in OPTIONAL_AXES and axes.count(axis) != 1:
            raise InputError(
                f"--axes {','.join(names)} has {axes.count(axis)} {axis} axes; name exactly one "
                "(only trajectory and antenna may be left out or repeated)"
            )
    return axes


def without_ones(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def shapes_with_rank(shape: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
    """Every shape of `rank` axes that differs from `shape` only in axes of length one; leading ones first."""
    lengths = without_ones(shape)
    placements = (dict(zip(slots, lengths, strict=True)) for slots in combinations(range(rank), len(lengths)))
    return [tuple(placed.get(slot, 1) for slot in range(rank)) for placed in placements][::-1]


def named_shape(array: Array, axes: tuple[str, ...]) -> tuple[int, ...] | None:
    """The length of each of `axes` in `array`, or None unless there is just one way to match them."""
    surplus = len(array.shape) - len(axes)
    if surplus < 0:
        # Only MATLAB drops a last epoch or subcarrier axis unasked; elsewhere the flag is wrong.
        dropped = array.from_matlab or OPTIONAL_AXES.issuperset(axes[surplus:])
        return array.shape + (1,) * -surplus if dropped else None
    ones = [position for position, length in enumerate(array.shape) if length == 1]
    shapes = {
        tuple(length for position, length in enumerate(array.shape) if position not in unnamed)
        for unnamed in combinations(ones, surplus)
    }
    return shapes.pop() if len(shapes) == 1 else None


def to_channel_order(values: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
    """`values` [*axes] as [trajectory, epoch, antenna, subcarrier]. The last merged axis runs fastest."""
    groups = [[position for position, name in enumerate(axes) if name == axis] for axis in CHANNEL_AXES]
    merged = [math.prod(values.shape[position] for position in group) for group in groups]
    return values.transpose([position for group in groups for position in group]).reshape(merged)
