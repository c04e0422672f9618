"""The --axes flag: from a channel's stored order to [trajectory, epoch, antenna, subcarrier]."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.variable import Array, complex_from

SPELLINGS = {
    "trajectory": ("trajectory", "trajectories", "batch", "run", "user", "link"),
    "epoch": ("epoch", "time", "packet", "snapshot"),
    "antenna": ("antenna", "ant", "rx", "tx", "rx_ant", "tx_ant", "stream", "pol", "polarisation", "polarization"),
    "subcarrier": ("subcarrier", "tone", "frequency", "freq"),
}
CHANNEL_AXES = tuple(SPELLINGS)
OPTIONAL_AXES = {"trajectory", "antenna"}
AXIS_BY_NAME = {name + plural: axis for axis, names in SPELLINGS.items() for name in names for plural in ("", "s")}
COMPLEX_AXIS = "complex"  # of length two: the real part, then the imaginary part
AXIS_BY_NAME[COMPLEX_AXIS] = COMPLEX_AXIS
PRESETS = {"quadriga": "rx,tx,subcarrier,time", "sionna": "batch,rx,rx_ant,tx,tx_ant,time,subcarrier"}


def parse_axes(flag: str) -> tuple[str, ...]:
    """One of CHANNEL_AXES, or COMPLEX_AXIS, for each name in the flag."""
    words = [word.strip() for word in flag.lower().split(",")]
    names = [name for word in words for name in PRESETS.get(word, word).split(",")]
    for name in names:
        if name not in AXIS_BY_NAME:
            raise InputError(
                f"--axes has the unknown name {name!r}; list {', '.join(CHANNEL_AXES)} in the file's order, "
                f"with commas between, or give one preset: {', '.join(PRESETS)}"
            )
    axes = tuple(AXIS_BY_NAME[name] for name in names)
    for axis, allowed in (("epoch", (0, 1)), ("subcarrier", (1,))):
        if axes.count(axis) not in allowed:
            raise InputError(
                f"--axes {','.join(names)} has {axes.count(axis)} {axis} axes; name exactly one "
                "(trajectory and antenna may be left out or repeated, and epoch left out)"
            )
    if axes.count(COMPLEX_AXIS) > 1:
        raise InputError(f"--axes {','.join(names)} has several complex axes; name one at most")
    return axes


def without_ones(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def shapes_with_rank(shape: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
    """Every shape of `rank` axes that differs from `shape` only in axes of length one; leading ones first."""
    lengths = without_ones(shape)
    placements = (dict(zip(places, lengths, strict=True)) for places in combinations(range(rank), len(lengths)))
    return [tuple(placed.get(axis, 1) for axis in range(rank)) for placed in placements][::-1]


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


def to_channel_order(values: np.ndarray, axes: tuple[str, ...], dtype: np.dtype) -> np.ndarray:
    """`values` [*axes] as complex [trajectory, epoch, antenna, subcarrier]. The last merged axis runs fastest."""
    if COMPLEX_AXIS in axes:
        real, imaginary = np.moveaxis(values, axes.index(COMPLEX_AXIS), 0)
        values, axes = complex_from(real, imaginary, dtype), tuple(axis for axis in axes if axis != COMPLEX_AXIS)
    groups = [[position for position, name in enumerate(axes) if name == axis] for axis in CHANNEL_AXES]
    merged = [math.prod(values.shape[position] for position in group) for group in groups]
    ordered = values.transpose([position for group in groups for position in group])
    return np.ascontiguousarray(ordered, dtype).reshape(merged)
