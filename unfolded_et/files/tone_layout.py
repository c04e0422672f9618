"""A pilot file's `tones`, with which y is [B,T,A,M], brought to the flat form that `pilot_index` has."""

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import shapes_with_rank, without_ones
from unfolded_et.files.pilot_shapes import Sizes, fits, full_shape
from unfolded_et.files.variable import Array, require_values, shape_text


def sizes_with_tones(y: Array, tones: Array, rows: int, row_name: str) -> Sizes:
    """B, T, R and M, where y has an axis of R `rows` and may have lost axes of length one."""
    as_stored = (1,) * (4 - len(y.shape)) + y.shape
    readings = [as_stored] if len(y.shape) == 4 else [as_stored, *shapes_with_rank(y.shape, 4)]
    candidates = [dict(zip("BTRM", shape, strict=True)) for shape in readings if len(shape) == 4 and shape[2] == rows]
    if not candidates:
        raise InputError(f"{y} does not suit tones; save it as [B,T,A,M] or [T,A,M], with A = {rows} {row_name}")
    return next((sizes for sizes in candidates if fits("tones", tones, sizes)), candidates[0])


def flattened(
    arrays: dict[str, Array], values: dict[str, np.ndarray], sizes: Sizes, subcarriers: int
) -> dict[str, np.ndarray]:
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


def port_count(symbols: Array, sizes: Sizes) -> int:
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
