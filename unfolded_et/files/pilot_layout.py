"""Bring a pilot file's fields from the shapes that users store to their full layouts.

With `tones`, y is stored as [B,T,A,M], and comes out in the flat form that `pilot_index` has.
"""

import math
from dataclasses import replace

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import shapes_with_rank, without_ones
from unfolded_et.files.pilot_shapes import Sizes, fits, full_shape, infer_sizes
from unfolded_et.files.variable import Array, require_values, shape_text
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require
from unfolded_et.twin.inputs import BY_ANTENNA, seems_by_antenna

SENSING_FIELDS = ("phi", "pilot_index", "beams")
# The axes that a field has in one epoch. With `tones`, y and the mask have one more.
EPOCH_AXES = {"y": 1, "mask": 1, "pilot_index": 1, "tones": 1, "phi": 2, "beams": 2, "symbols": 2}

Arrays = dict[str, Array]  # by field: what the file's headers say
Values = dict[str, np.ndarray]  # and what was loaded


def time_first(arrays: Arrays, values: Values, grid: Grid | None) -> tuple[Arrays, Values]:
    """The fields of one trajectory that has time last, as MATLAB users keep it, if only that order suits them."""
    shape, by_tone = arrays["y"].shape, "tones" in arrays
    if not 2 <= len(shape) <= 2 + by_tone or shape[-1] == 1:
        return arrays, values
    moved = {
        field: np.moveaxis(value, -1, 0)
        for field, value in values.items()
        if value.ndim > EPOCH_AXES.get(field, value.ndim) and value.shape[-1] == shape[-1]
    }
    other = arrays | {field: replace(arrays[field], shape=value.shape) for field, value in moved.items()}

    def suit(arrays: Arrays, values: Values) -> bool:
        sounding = [field for field in values if field in ("y", "tones", *SENSING_FIELDS)]
        try:
            laid_out({f: arrays[f] for f in sounding}, {f: np.zeros(values[f].shape, np.int8) for f in sounding}, grid)
        except InputError:
            return False
        return True

    def repeats(index: np.ndarray) -> float:
        return float((np.diff(np.sort(index)) == 0).any(-1).mean())

    # A pilot_index of y's shape suits both orders, but an epoch seldom names a position twice.
    has_index = "pilot_index" in moved and "mask" not in values and arrays["y"].from_matlab
    by_column = has_index and repeats(moved["pilot_index"]) == 0 and repeats(values["pilot_index"]) > 0.5
    is_last = (by_column or not suit(arrays, values)) and suit(other, values | moved)
    return (other, values | moved) if is_last else (arrays, values)


def laid_out(arrays: Arrays, values: Values, grid: Grid | None) -> Values:
    """The fields in their full layouts."""
    if "tones" in values and grid is not None:
        return _shaped_by_tones(arrays, values, grid)
    return _shaped(arrays, values, grid)


def _shaped(arrays: Arrays, values: Values, grid: Grid | None) -> Values:
    bins = bin_count(arrays, grid)
    sensing = next(field for field in SENSING_FIELDS if field in arrays)
    sizes, fields = infer_sizes(arrays["y"], sensing, arrays[sensing], bins, grid), list(values)
    if sensing == "pilot_index" and grid is not None:
        if "beams" in arrays:
            sizes |= {"R": _beam_count(arrays["beams"], grid[0]), "A": grid[0]}
            if grid[0] not in arrays["beams"].shape:  # a count, or the rows of a codebook that were sounded
                fields.remove("beams")
        elif seems_by_antenna(values[sensing], sizes["T"], grid):
            for field in fields:
                unfit = f"{arrays[field]} does not match {arrays['y']}, read as [B,T,M]; save it so, or, {BY_ANTENNA}"
                require(field not in (sensing, "mask") or fits(field, arrays[field], sizes), unfit)
    shaped = {field: values[field].reshape(full_shape(field, arrays[field], sizes)) for field in fields}
    if sensing == "beams":
        shaped["pilot_index"] = np.arange(sizes["M"]).reshape(1, 1, -1)
    return shaped


def _shaped_by_tones(arrays: Arrays, values: Values, grid: Grid) -> Values:
    """`_shaped` for a file with `tones`. One with beams may be whole without them."""
    others = {field: value for field, value in values.items() if field not in ("tones", "symbols")}
    rows = (_beam_count(arrays["beams"], grid[0]), "beams") if "beams" in arrays else (grid[0], "antennas")
    try:
        sizes = _sizes_with_tones(arrays["y"], arrays["tones"], *rows) | {"A": grid[0], "N": math.prod(grid)}
        flat = _flattened(arrays, values, sizes, grid[1])
        if "symbols" in values:
            sizes["P"] = _port_count(arrays["symbols"], sizes)
            flat["symbols"] = values["symbols"].reshape(full_shape("symbols", arrays["symbols"], sizes))
            by_port = sizes | {"B": sizes["B"] * sizes["P"]}
            flat |= {f: values[f].reshape(full_shape(f, arrays[f], by_port)) for f in ("x0", "v0") if f in values}
        rest = (field for field in others if field not in flat)
        return flat | {field: values[field].reshape(full_shape(field, arrays[field], sizes)) for field in rest}
    except InputError as unfit:
        if "beams" not in arrays:
            raise
        try:
            return _shaped(arrays, others, grid)
        except InputError:
            raise unfit from None


def _beam_count(beams: Array, antennas: int) -> int:
    lengths = without_ones(beams.shape)
    if len(lengths) < 2 or antennas not in beams.shape[-2:]:
        return 1
    return beams.shape[-2 if beams.shape[-1] == antennas else -1]  # the second is refused, with its right shape


def bin_count(arrays: Arrays, grid: Grid | None) -> int:
    if "phi" not in arrays:
        if grid is None:
            pointing = next((field for field in ("pilot_index", "tones") if field in arrays), None)
            needs = f"{pointing} needs the grid that it points into" if pointing else "beams needs the grid"
            raise InputError(f"{needs}; add grid = [antennas, subcarriers]")
        return math.prod(grid)
    bins = (1, *without_ones(arrays["phi"].shape))[-1]
    if grid is not None and math.prod(grid) != bins:
        raise InputError(
            f"grid {shape_text(grid)} has {math.prod(grid)} bins but {arrays['phi']} has N = {bins}; "
            "make antennas times subcarriers equal the last axis of phi"
        )
    return bins


def _sizes_with_tones(y: Array, tones: Array, rows: int, row_name: str) -> Sizes:
    """B, T, R and M, where y has an axis of R `rows` and may have lost axes of length one."""
    as_stored = (1,) * (4 - len(y.shape)) + y.shape
    readings = [as_stored] if len(y.shape) == 4 else [as_stored, *shapes_with_rank(y.shape, 4)]
    candidates = [dict(zip("BTRM", shape, strict=True)) for shape in readings if len(shape) == 4 and shape[2] == rows]
    if not candidates:
        raise InputError(f"{y} does not suit tones; save it as [B,T,A,M] or [T,A,M], with A = {rows} {row_name}")
    return next((sizes for sizes in candidates if fits("tones", tones, sizes)), candidates[0])


def _flattened(arrays: Arrays, values: Values, sizes: Sizes, subcarriers: int) -> Values:
    """y, pilot_index and the mask, if there is one, each [B or 1, T or 1, R * M]."""
    shape = tuple(sizes[axis] for axis in "BTRM")
    y, tones = values["y"].reshape(shape), values["tones"].reshape(full_shape("tones", arrays["tones"], sizes))
    flat, used = {"y": y}, np.ones((1, 1, 1, 1), bool)
    if "mask" in values:
        flat["mask"] = np.broadcast_to(values["mask"].reshape(_mask_shape(arrays["mask"], sizes)), shape)
        used = flat["mask"] != 0
    require_values(np.isfinite(y) | ~used, y, "y", "values must be finite; mark lost pilots with a false mask")
    valid = (tones >= 0) & (tones < subcarriers) & (tones == np.floor(tones)) & (tones.dtype != bool)
    fix = f"columns are 0-based whole numbers from 0 to {subcarriers - 1}; subtract 1 from MATLAB indices"
    require_values(valid | ~used.any(2), tones, "tones", fix)
    first_columns = subcarriers * np.arange(sizes["R"])[:, None]
    flat["pilot_index"] = np.where(valid, tones, 0).astype(np.int64)[:, :, None] + first_columns
    return {field: value.reshape(*value.shape[:2], -1) for field, value in flat.items()}


def _port_count(symbols: Array, sizes: Sizes) -> int:
    """The length of the last axis but one, unless that axis has been dropped."""
    is_vector = without_ones(symbols.shape) == without_ones((sizes["M"],))
    return 1 if is_vector or len(symbols.shape) < 2 else symbols.shape[-2]


def _mask_shape(mask: Array, sizes: Sizes) -> tuple[int, ...]:
    """Sizes cannot always tell [T,M] from [A,M], so only a mask with all of y's axes goes by antenna."""
    shape = tuple(sizes[axis] for axis in "BTRM")
    if (
        len(mask.shape) == 4
        and mask.shape[3] == shape[3]
        and all(n in (1, m) for n, m in zip(mask.shape, shape, strict=True))
    ):
        return mask.shape
    if without_ones(mask.shape) == without_ones(shape):
        return shape
    if not fits("mask", mask, sizes):
        raise InputError(f"{mask} does not match y, read as {shape_text(shape)}; shape it as y, or as tones")
    links, epochs, count = full_shape("mask", mask, sizes)
    return links, epochs, 1, count
