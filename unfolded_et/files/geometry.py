"""The optional variables `array`, `subcarrier_index` and `delay_range`, which describe a grid's rows and columns.

Files that are older than these fields may use their names for other things. A variable that cannot be the field
is passed over, and one that may be it but does not fit is refused.
"""

import math
from collections.abc import Callable

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import without_ones
from unfolded_et.files.containers import Container
from unfolded_et.files.spellings import misspelt, resembles
from unfolded_et.files.variable import Array, Variable, may_hold_reals, shape_text
from unfolded_et.sensing.grid import is_evenly_spaced
from unfolded_et.settings import require
from unfolded_et.twin.layout import check_delay_range

MOST_ARRAY_AXES = 8
LARGEST_WHOLE_NUMBER = 2**31


def read_array_shape(container: Container, beside: Array, grid: tuple[int, int] | None) -> tuple[int, ...] | None:
    """The antenna axis's shape, last fastest, if it is stored in the same struct as `beside`."""

    def checked(stored: Variable) -> np.ndarray | None:
        # An array is also described by objects, and by its elements' positions.
        if not isinstance(stored, Array) or stored.size > MOST_ARRAY_AXES or not _is_vector(stored):
            return None
        lengths = _whole_numbers(container, stored)
        if lengths is None or lengths.min() < 1:
            return None
        antennas, _ = _required(grid)
        fix = f"save the antenna axis's shape: whole numbers whose product is {antennas}"
        require(math.prod(lengths.tolist()) == antennas, f"it is {shape_text(lengths)}; {fix}")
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

    def checked(stored: Variable) -> np.ndarray | None:
        if isinstance(stored, Array) and stored.size == 1 and (grid is None or grid[1] > 1):
            return None
        _, subcarriers = _required(grid)
        fix = f"save one whole tone number for each of the {subcarriers} subcarriers"
        if not isinstance(stored, Array) or stored.size != subcarriers or not _is_vector(stored):
            raise InputError(f"its shape does not fit; {fix}")
        if (tones := _whole_numbers(container, stored)) is None:
            raise InputError(f"not all of it is whole numbers below {LARGEST_WHOLE_NUMBER:,}; {fix}")
        numbers, counts = np.unique(tones, return_counts=True)
        require(counts.max() == 1, f"it repeats tone {numbers[counts.argmax()]}; {fix}")
        lists_pilots = pilot_index is not None and _lists_pilots(tones, pilot_index % subcarriers)
        require(not lists_pilots, f"it lists each pilot's column, as pilot_index does; {fix}")
        # Under another name, tones that rise evenly say nothing new.
        is_field = stored.name.lower().endswith("subcarrier_index")
        return tones if is_field or not is_evenly_spaced(tuple(tones.tolist())) else None

    return _optional_field(container, beside, "subcarrier_index", checked, taken)


def read_delay_range(
    container: Container, beside: Array, grid: tuple[int, int] | None, tones: np.ndarray | None
) -> tuple[float, float] | None:
    """The earliest and latest path in cycles per tone, if they are stored in the same struct as `beside`."""

    def checked(stored: Variable) -> np.ndarray | None:
        if not isinstance(stored, Array) or stored.size == 1:
            raise InputError("it is not two real numbers; save [earliest, latest] in cycles per tone")
        if stored.size > 2:  # an axis of delays
            return None
        numbers = None if tones is None else tuple(tones.tolist())
        return np.array(check_delay_range(container.load(stored), _required(grid), numbers))

    ends = _optional_field(container, beside, "delay_range", checked)
    return None if ends is None else (float(ends[0]), float(ends[1]))


def _optional_field(
    container: Container,
    beside: Array,
    field: str,
    checked: Callable[[Variable], np.ndarray | None],
    taken: Variable | None = None,
) -> np.ndarray | None:
    """The field's values, or None. Refuses its name on unfit values, and fit values under a name like it."""
    neighbours = container.beside(beside)
    for name, stored in sorted(neighbours.items(), key=lambda item: (item[0] != field, item[0].lower() != field)):
        is_field = name.lower() == field
        if stored is taken or not may_hold_reals(stored) or not resembles(name, field):
            continue
        try:
            values = checked(stored)
        except InputError as reason:
            require(not is_field, f"{container.path}: {stored} cannot be used, as {reason}, or rename it")
            continue
        if values is not None:
            require(is_field, f"{container.path}: {misspelt(stored.name, field)}")
            return values
    return None


def _lists_pilots(tones: np.ndarray, columns: np.ndarray) -> bool:
    """Whether `tones` [K] only restates, from 0 or from 1, the shuffled `columns` [...,M] of K pilots."""
    is_shuffled = (np.diff(tones) < 0).any()
    return bool(
        is_shuffled and columns.shape[-1] == len(tones) and any((columns + first == tones).all() for first in (0, 1))
    )


def _required(grid: tuple[int, int] | None) -> tuple[int, int]:
    if grid is None:
        raise InputError("there is no grid for it to describe; add grid = [antennas, subcarriers]")
    return grid


def _is_vector(stored: Array) -> bool:
    return len(without_ones(stored.shape)) <= 1


def _whole_numbers(container: Container, stored: Array) -> np.ndarray | None:
    values = container.load(stored).ravel().astype(float)
    is_whole = ((np.abs(values) < LARGEST_WHOLE_NUMBER) & (values == np.floor(values))).all()
    return values.astype(np.int64) if is_whole else None
