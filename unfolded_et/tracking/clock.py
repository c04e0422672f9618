"""When soundings came. Times stay in double precision, since a clock's reading may dwarf its steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.checks import check_finite
from unfolded_et.settings import require


def beside(time: Tensor, device: torch.device) -> Tensor:
    """`time` in double precision on `device`, or on the host if that has none."""
    device = torch.device("cpu") if device.type == "mps" else device
    return time.to(device, non_blocking=time.is_cpu).double()


def as_time(value: Any, device: torch.device) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            numbers = np.asarray(value)
        except (TypeError, ValueError, RuntimeError):
            numbers = np.asarray(None)
        require(numbers.dtype.kind in "iuf", "time holds no real numbers; give it in units of the usual interval")
        value = torch.from_numpy(numbers.astype(np.float64, order="C"))
    is_real = not value.is_complex() and value.dtype != torch.bool
    require(is_real, "time holds no real numbers; give it in units of the usual interval")
    return beside(value.detach(), device)


def check_rising(name: str, time: Tensor) -> None:
    """`time` is [B,T], or [B] for one epoch."""
    check_finite(name, time)
    if time.ndim == 2 and (stalled := time.diff() <= 0).any():
        link, epoch = stalled.nonzero()[0].tolist()
        before, after = time[link, epoch : epoch + 2].tolist()
        raise InputError(
            f"{name} goes from {before:.15g} to {after:.15g} at epoch {epoch + 1} of link {link}; "
            "it must rise, so sort the soundings, and keep large times in double precision"
        )


def check_later(time: Tensor, last: Tensor) -> None:
    """The next soundings' `time` [B] against a state's."""
    if (stalled := time <= last).any():
        link = int(stalled.nonzero()[0])
        raise InputError(
            f"time is {float(time[link]):.15g} on link {link}, whose state is already at {float(last[link]):.15g}; "
            "go on with later times on the same clock, or start a new state"
        )


def ticked(last: Tensor | None, time: Tensor | None, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """A state's `time` and `interval` [B] once a sounding comes at `time`. The interval is a tensor `like` that one."""
    if time is None:
        return None if last is None else last + 1, None
    if last is None:
        return time.clone(), None
    # A copy, or the state would change with a buffer that the caller fills again.
    return time.clone(), (time - last).to(like.dtype).to(like.device)
