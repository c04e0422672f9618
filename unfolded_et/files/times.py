"""A pilot file's optional `time` and `time_s`. As in `geometry`, only what cannot be one is passed over."""

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.containers import Container
from unfolded_et.files.pilot_shapes import Sizes, full_shape
from unfolded_et.files.variable import Array, Variable, may_hold_reals
from unfolded_et.settings import require

TIME_FIELDS = ("time", "time_s")


def read_times(container: Container, prefix: str, sizes: Sizes) -> dict[str, np.ndarray]:
    """At most one of the two fields, as float64 [B,T]."""
    found: dict[str, np.ndarray] = {}
    for field in TIME_FIELDS:
        stored = container.find(prefix + field)
        if stored is None or not may_hold_reals(stored):
            continue
        if isinstance(stored, Array) and stored.size in (1, sizes["B"]) and stored.size != sizes["T"] > 1:
            continue  # when a recording began, or how long it took
        try:
            require(not found, "time stands beside it; save only one of them")
            found[field] = _checked(container, stored, sizes)
        except InputError as reason:
            raise InputError(f"{container.path}: {stored} cannot be used, as {reason}, or rename it") from None
    return found


def _checked(container: Container, stored: Variable, sizes: Sizes) -> np.ndarray:
    fix = f"save when each sounding came, as [T] or [B,T] with B = {sizes['B']} and T = {sizes['T']}"
    if not isinstance(stored, Array):
        raise InputError(f"it holds no plain numbers; {fix}")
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
            "sort the soundings, drop repeated ones, and save their times in double precision"
        )
    return time
