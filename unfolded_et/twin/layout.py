"""Where a link's antennas, tones and paths lie. A state remembers it."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.grid import Grid, Tones
from unfolded_et.settings import require
from unfolded_et.twin.parts import stored

# In cycles per tone, this is 7 ns at 15 kHz: less than any radio's timing is known. In seconds it is 30 km.
LEAST_DELAY_RANGE = 1e-4


@stored("layout")
class LinkLayout(NamedTuple):
    """None stands for what has not been given."""

    grid: Grid | None = None
    array: tuple[int, ...] | None = None  # the antenna axis's shape, last fastest
    subcarrier_index: Tones = None
    delay_range: tuple[float, float] | None = None  # the earliest and latest path, in cycles per tone

    def completed(self, given: "LinkLayout") -> "LinkLayout":
        return LinkLayout._make(own or new for own, new in zip(self, given, strict=True))

    def check_agrees(self, given: "LinkLayout") -> None:
        """A range that was saved in single precision is the same range."""
        for name, own, new in zip(self._fields, self, given, strict=True):
            if own and new and own != new and (name != "delay_range" or math.dist(own, new) > 1e-6):
                held, sent = (" x ".join(map(str, each)) if name == "grid" else each for each in (own, new))
                which = f"{name} {held} and the pilots for {'grid ' * (name == 'grid')}{sent}"
                which = "another subcarrier_index than these pilots" if name == "subcarrier_index" else which
                raise InputError(f"the state is for {which}; start a new state")


def check_layout(grid: Any, array: Any, subcarrier_index: Any, delay_range: Any) -> LinkLayout:
    grid = check_grid(grid, None)
    tones = _check_tones(subcarrier_index, grid)
    delays = None if delay_range is None else check_delay_range(delay_range, grid, tones)
    return LinkLayout(grid, _check_array(array, grid), tones, delays)


def check_delay_range(delay_range: Any, grid: Grid | None, tones: Tones = None) -> tuple[float, float]:
    """A delay and that delay plus one cycle per tone are the same channel, so no range is wider."""
    needed_grid("delay_range", grid)
    fix = "give (earliest, latest) in cycles per tone, which is seconds times the subcarrier spacing"
    ends = _real_numbers(delay_range)
    require(len(ends) == 2, f"delay_range is not two finite real numbers; {fix}")
    earliest, latest = map(float, ends)
    shown = f"delay_range is ({earliest:g}, {latest:g})"
    require(earliest < latest, f"{shown}, which does not rise; {fix}")
    require(max(latest - earliest, -earliest, latest) <= 1, f"{shown}, beyond one cycle; {fix}")
    step = max(math.gcd(*(tone - tones[0] for tone in tones)), 1) if tones else 1  # they may be numbered in hertz
    require(max(-earliest, latest) * step >= LEAST_DELAY_RANGE, f"{shown}, which looks like seconds; {fix}")
    return earliest, latest


def check_grid(grid: Any, bins: int | None) -> Grid | None:
    if grid is None:
        return None
    try:
        antennas, subcarriers = (int(size) for size in grid)
    except (TypeError, ValueError):
        raise InputError(f"grid is {grid!r}; pass (antennas, subcarriers)") from None
    if min(antennas, subcarriers) < 1 or bins not in (None, antennas * subcarriers):
        raise InputError(f"grid is {antennas} x {subcarriers}; give positive sizes whose product is N={bins}")
    return antennas, subcarriers


def _check_array(array: Any, grid: Grid | None) -> tuple[int, ...] | None:
    if array is None:
        return None
    shape, antennas = _whole_numbers("array", array), needed_grid("array", grid)[0]
    if min(shape) < 1 or math.prod(shape) != antennas:
        raise InputError(f"array is {shape}; give positive sizes whose product is the grid's {antennas} antennas")
    return shape


def _check_tones(subcarrier_index: Any, grid: Grid | None) -> Tones:
    if subcarrier_index is None:
        return None
    tones, count = _whole_numbers("subcarrier_index", subcarrier_index), needed_grid("subcarrier_index", grid)[1]
    require(len(tones) == count, f"subcarrier_index has {len(tones)} entries; give one for each of {count} subcarriers")
    require(len(set(tones)) == count, "subcarrier_index repeats a tone; give each subcarrier its own number")
    return tones


def needed_grid(name: str, grid: Grid | None) -> Grid:
    if grid is None:
        raise InputError(f"{name} needs the grid; pass grid=(antennas, subcarriers)")
    return grid


def _real_numbers(value: Any) -> np.ndarray:
    """A finite number, or a row or column of them, as a vector. It is empty if `value` is anything else."""
    try:
        numbers = np.asarray(value.tolist() if isinstance(value, Tensor) else value)
    except ValueError:
        return np.empty(0)
    is_list = numbers.squeeze().ndim <= 1 and numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
    return numbers.ravel() if is_list else np.empty(0)


def _whole_numbers(name: str, value: Any) -> tuple[int, ...]:
    """In any numeric type: MATLAB keeps whole numbers as doubles."""
    numbers = _real_numbers(value)
    whole = numbers.size > 0 and (numbers % 1 == 0).all()
    require(bool(whole), f"{name} is no list of whole numbers; give one such as (2, 4)")
    return tuple(numbers.astype(np.int64).tolist())
