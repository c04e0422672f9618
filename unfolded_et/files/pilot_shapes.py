"""Match the shapes in a pilot file to B trajectories, T epochs, M pilots and N bins."""

from unfolded_et.errors import InputError
from unfolded_et.files.axes import shapes_with_rank, without_ones
from unfolded_et.files.variable import Array, shape_text

# The full layout comes first. A shorter one is shared along the axes that it lacks.
LAYOUTS = {
    "y": ("BTM",),
    "phi": ("BTMN", "B1MN", "TMN", "MN"),
    "pilot_index": ("BTM", "B1M", "TM", "M"),
    "tones": ("BTM", "B1M", "TM", "M"),
    "symbols": ("BTPM", "B1PM", "TPM", "PM"),
    "beams": ("BTRA", "B1RA", "TRA", "RA"),
    "mask": ("BTM", "B1M", "TM", "M"),
    "noise_var": ("BT", "B", ""),
    "time": ("BT", "T"),
    "x0": ("BN", "N"),
    "v0": ("BN", "N"),
}

Sizes = dict[str, int]


def infer_sizes(y: Array, field: str, sensing: Array, bins: int, grid: tuple[int, int] | None = None) -> Sizes:
    """B, T, M and N. Where `y` has lost axes of length one, `sensing` (phi, pilot_index or beams) tells which.

    Beams alone are heard on every subcarrier of the `grid`, which also gives R and A.
    """
    if len(y.shape) >= 3 and not without_ones(y.shape[3:]):
        readings = [y.shape[:3]]
    else:
        readings = shapes_with_rank(y.shape, 3)
        if len(y.shape) == 2 and not y.from_matlab:  # in MATLAB a column is a vector, not [T,1]
            readings.insert(0, (1, *y.shape))
    if not readings:
        parts = ", with real and imaginary parts in y_re and y_im" if not y.is_complex and 2 in y.shape else ""
        tones = ", or give tones for [B,T,A,M]" * (len(y.shape) == 4 and field != "phi" and not parts)
        raise InputError(f"{y} has too many axes; save it as [B,T,M]: trajectories, epochs, pilots{parts}{tones}")
    candidates = [dict(zip("BTMN", (*reading, bins), strict=True)) for reading in readings]
    if field == "beams" and grid is not None:
        candidates = [
            sizes | {"R": sizes["M"] // grid[1], "A": grid[0]} for sizes in candidates if sizes["M"] % grid[1] == 0
        ]
        if not candidates:
            raise InputError(
                f"{y} does not hold all {grid[1]} subcarriers of each beam; "
                "flatten beams @ H beam-major, or add pilot_index to say which entries were heard"
            )
    for exact in (True, False):
        for sizes in candidates:
            if _layout(field, sensing, sizes, exact) is not None:
                return sizes
    return candidates[0]


def fits(field: str, array: Array, sizes: Sizes) -> bool:
    return any(_layout(field, array, sizes, exact) is not None for exact in (True, False))


def full_shape(field: str, array: Array, sizes: Sizes) -> tuple[int, ...]:
    """The shape of `array` in the field's full layout, with length one along the axes that share it."""
    layout = _layout(field, array, sizes, exact=True) or _layout(field, array, sizes, exact=False)
    if layout is None:
        accepted = (
            f"[{','.join(option)}] = {shape_text(_shape(option, sizes))}" if option else "a scalar"
            for option in LAYOUTS[field]
        )
        raise InputError(
            f"{array} does not match y, read as [B,T,M] = {shape_text(_shape('BTM', sizes))}; "
            f"save it as {' or '.join(accepted)}"
        )
    # In MATLAB a row is just a vector. Elsewhere [1,T] reads as per epoch, which [B] would overrule unseen.
    square = sizes["B"] == sizes["T"] > 1
    if field == "noise_var" and square and array.shape == (1, sizes["T"]) and not array.from_matlab:
        raise InputError(f"{array} could be per trajectory or per epoch; save it as [B] or [B,T]")
    return tuple(sizes[axis] if axis in layout else 1 for axis in LAYOUTS[field][0])


def _shape(layout: str, sizes: Sizes) -> tuple[int, ...]:
    return tuple(sizes.get(axis, 1) for axis in layout)


def _layout(field: str, array: Array, sizes: Sizes, exact: bool) -> str | None:
    is_column = array.from_matlab and array.shape[1:] == (1,)
    shape = array.shape[:1] if is_column else array.shape
    for layout in LAYOUTS[field]:
        expected = _shape(layout, sizes)
        # Without its 1, [B,1,M] could not be told from [T,M] whenever B equals T.
        may_squeeze = not exact and "1" not in layout
        if shape == expected or (may_squeeze and without_ones(shape) == without_ones(expected)):
            return layout
    return None
