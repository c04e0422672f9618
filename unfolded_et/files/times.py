"""A pilot file's optional `time` and `time_s`. As in `geometry`, a variable that does not fit is left out."""

import warnings

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.containers import Container
from unfolded_et.files.pilot_shapes import Sizes, full_shape
from unfolded_et.files.variable import Array, Variable
from unfolded_et.settings import require

TIME_FIELDS = ("time", "time_s")
# A `time` whose median gap is further from one than this factor is in some other unit, most likely seconds.
MOST_UNUSUAL_GAP = 4.0


def read_times(container: Container, prefix: str, sizes: Sizes) -> dict[str, np.ndarray]:
    """At most one of the two fields, as float64 [B,T]."""
    found: dict[str, np.ndarray] = {}
    for field in TIME_FIELDS:
        try:
            stored = container.find(prefix + field)
        except InputError:  # `Time` and `TIME`, of which neither need be ours
            continue
        if stored is None or (isinstance(stored, Array) and stored.size == 0):
            continue
        try:
            require(not found, "time stands beside it; save only one of them")
            found[field] = _checked(container, field, stored, sizes)
        except InputError as reason:
            warnings.warn(f"{container.path}: {stored} is ignored, as {reason}, or rename it", stacklevel=2)
    return found


def _checked(container: Container, field: str, stored: Variable, sizes: Sizes) -> np.ndarray:
    fix = f"save when each sounding came, as [T] or [B,T] with B = {sizes['B']} and T = {sizes['T']}"
    if not isinstance(stored, Array) or stored.dtype.kind not in "iuf":
        raise InputError(f"it holds no real numbers; {fix}")
    try:
        shape = full_shape("time", stored, sizes)
    except InputError:
        raise InputError(f"its shape does not fit; {fix}") from None
    time = np.broadcast_to(container.load(stored).reshape(shape), (sizes["B"], sizes["T"])).astype(float, order="C")
    require(bool(np.isfinite(time).all()), "it holds NaN or Inf; give a time to every epoch, a lost one too")
    gaps = np.diff(time)
    if (gaps <= 0).any():
        link, epoch = np.argwhere(gaps <= 0)[0]
        raise InputError(
            f"it does not rise at epoch {epoch + 1} of trajectory {link}; "
            "sort the soundings and save their times in double precision"
        )
    if field == "time" and gaps.size and not 1 / MOST_UNUSUAL_GAP <= (usual := np.median(gaps)) <= MOST_UNUSUAL_GAP:
        raise InputError(f"its median gap is {usual:g} and it should count usual intervals; save seconds as time_s")
    return time
