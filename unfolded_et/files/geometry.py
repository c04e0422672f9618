"""The optional variables `array`, `subcarrier_index` and `delay_range`, which describe a grid's rows and columns.

Files that are older than these fields may use their names for other things, and have to open all the same.
So a variable that does not fit is left out with a warning, where any other field would be refused.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import without_ones
from unfolded_et.files.containers import Container
from unfolded_et.files.spellings import resembles
from unfolded_et.files.variable import Array, Variable, shape_text
from unfolded_et.tracking.inputs import check_delay_range

MOST_ARRAY_AXES = 8
LARGEST_WHOLE_NUMBER = 2**31


class _Unfit(Exception):
    """Why a variable cannot be the field, and the fix."""


def read_array_shape(container: Container, beside: Array, grid: tuple[int, int] | None) -> tuple[int, ...] | None:
    """The antenna axis's shape, last fastest, if it is stored in the same struct as `beside`."""

    def checked(stored: Variable) -> np.ndarray:
        antennas, _ = _required(grid)
        fix = f"save the antenna axis's shape: positive whole numbers whose product is {antennas}"
        lengths = _whole_numbers(container, stored, range(1, MOST_ARRAY_AXES + 1), fix)
        if lengths.min() < 1 or math.prod(lengths.tolist()) != antennas:
            raise _Unfit(f"it is {shape_text(lengths)}; {fix}")
        return lengths

    lengths = _optional_field(container, beside, "array", checked)
    return None if lengths is None else tuple(lengths.tolist())


def read_subcarrier_index(
    container: Container,
    beside: Array,
    grid: tuple[int, int] | None,
    pilot_index: np.ndarray | None = None,
    taken: Variable | None = None,
) -> np.ndarray | None:
    """Each column's tone number, int64 [K], if it is stored in the same struct as `beside`.

    A variable that is `taken` as another field is not suspected of being this one.
    """

    def checked(stored: Variable) -> np.ndarray:
        _, subcarriers = _required(grid)
        fix = f"save one whole tone number for each of the {subcarriers} subcarriers"
        tones = _whole_numbers(container, stored, range(subcarriers, subcarriers + 1), fix)
        numbers, counts = np.unique(tones, return_counts=True)
        if counts.max() > 1:
            raise _Unfit(f"it repeats tone {numbers[counts.argmax()]}; {fix}")
        if pilot_index is not None and _lists_pilots(tones, pilot_index % subcarriers):
            raise _Unfit(f"it lists each pilot's column, as pilot_index does; {fix}")
        return tones

    return _optional_field(container, beside, "subcarrier_index", checked, taken)


def read_delay_range(container: Container, beside: Array, grid: tuple[int, int] | None) -> tuple[float, float] | None:
    """The earliest and latest path in cycles per tone, if they are stored in the same struct as `beside`."""

    def checked(stored: Variable) -> np.ndarray:
        if not isinstance(stored, Array) or stored.dtype.kind not in "iuf" or stored.size != 2:
            raise _Unfit("it is not two real numbers; save [earliest, latest] in cycles per tone")
        try:
            return np.array(check_delay_range(container.load(stored), _required(grid)))
        except InputError as reason:
            raise _Unfit(str(reason)) from None

    ends = _optional_field(container, beside, "delay_range", checked)
    return None if ends is None else (float(ends[0]), float(ends[1]))


def _optional_field(
    container: Container,
    beside: Array,
    field: str,
    checked: Callable[[Variable], np.ndarray],
    taken: Variable | None = None,
) -> np.ndarray | None:
    """The field's values, or None. Warns of its name on unfit values, and of fit values under a name like it."""
    neighbours = container.beside(beside)
    for name, stored in sorted(neighbours.items(), key=lambda item: (item[0] != field, item[0].lower() != field)):
        is_field = name.lower() == field
        is_empty = isinstance(stored, Array) and stored.size == 0
        if is_empty or stored is taken or not resembles(name, field):
            continue
        try:
            values = checked(stored)
        except _Unfit as reason:
            if is_field:
                warnings.warn(f"{container.path}: {stored} is ignored, as {reason}, or rename it", stacklevel=2)
            continue
        if is_field:
            return values
        warnings.warn(
            f"{container.path}: {stored.name} looks like the field {field} but is ignored; "
            f"rename it to {field} if it is that, or to something unlike it",
            stacklevel=2,
        )
    return None


def _lists_pilots(tones: np.ndarray, columns: np.ndarray) -> bool:
    """Whether `tones` [K] only restates, from 0 or from 1, the shuffled `columns` [...,M] of K pilots."""
    is_shuffled = (np.diff(tones) < 0).any()
    return bool(
        is_shuffled and columns.shape[-1] == len(tones) and any((columns + first == tones).all() for first in (0, 1))
    )


def _required(grid: tuple[int, int] | None) -> tuple[int, int]:
    if grid is None:
        raise _Unfit("there is no grid for it to describe; add grid = [antennas, subcarriers]")
    return grid


def _whole_numbers(container: Container, stored: Variable, sizes: range, fix: str) -> np.ndarray:
    if not isinstance(stored, Array) or stored.dtype.kind not in "iuf":
        raise _Unfit(f"it holds no real numbers; {fix}")
    if stored.size not in sizes or len(without_ones(stored.shape)) > 1:
        raise _Unfit(f"its shape does not fit; {fix}")
    values = container.load(stored).ravel().astype(float)
    if not ((np.abs(values) < LARGEST_WHOLE_NUMBER) & (values == np.floor(values))).all():
        raise _Unfit(f"not all of it is whole numbers; {fix}")
    return values.astype(np.int64)
