"""When soundings came. Times stay in double precision, since a clock's reading may dwarf its steps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.checks import check_finite, extremes
from unfolded_et.settings import require
from unfolded_et.twin.parts import DERIVED, stored

# Gaps that are further from one than this factor, as a rule, are in some other unit, most likely seconds.
MOST_UNUSUAL_GAP, AS_A_RULE = 4.0, 0.7
# Step by step, so many first gaps in a row make it a rule. The soundings within one slot of 14 symbols have fewer.
TRIAL_GAPS = 14
FARTHEST = 1e9  # epochs; every prediction has settled by then, and its square fits single precision
IN_INTERVALS = "it counts usual intervals between soundings, so divide seconds or slots by that interval"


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


def check_unit(time: Tensor, fewest_gaps: int = 3, fix: str = IN_INTERVALS) -> None:
    """Of the first soundings' `time` [B,T]. Fewer gaps may be a burst, or a pause."""
    gaps = time.diff()
    if gaps.shape[1] >= fewest_gaps:
        odd = torch.stack([gaps > MOST_UNUSUAL_GAP, gaps < 1 / MOST_UNUSUAL_GAP]).sum((1, 2)).max()
        if odd > AS_A_RULE * gaps.numel():
            raise InputError(f"time has a median gap of {float(gaps.median()):g}; {fix}")


@stored("clock")
@dataclass(frozen=True, eq=False)
class Clock:
    time: Tensor | None = None  # [B] float64, the last sounding's; None until one comes with a time
    interval: Tensor | None = None  # [B] from the sounding before to that one; None is 1 for all links
    unit: Tensor | None = None  # [B] float64, the seconds in a unit of `time` if a file's `time_s` has set it
    odd_gaps: int = field(default=0, metadata=DERIVED)  # how many first gaps have all been long, or if negative short

    def ticked(self, time: Tensor | None, like: Tensor) -> "Clock":
        """Once a sounding comes at `time` [B]. The interval is a tensor `like` that one."""
        if time is None:
            return self if self.time is None else Clock(self.time + 1, None, self.unit)
        interval = None if self.time is None else (time - self.time).to(like.dtype).to(like.device).clamp_max(FARTHEST)
        # A copy, or the state would change with a buffer that the caller fills again.
        return Clock(time.clone(), interval, self.unit)

    def odd_gaps_at(self, time: Tensor | None) -> int:
        """`check_unit` step by step. A clock is trusted once it has had a usual gap."""
        if time is None or self.time is None or time.is_meta or (self.interval is not None and not self.odd_gaps):
            return 0
        shortest, longest = extremes(time - self.time)
        side = (shortest > MOST_UNUSUAL_GAP) - (longest < 1 / MOST_UNUSUAL_GAP)
        streak = self.odd_gaps + side if side and side * self.odd_gaps >= 0 else 0
        refusal = f"time has had {TRIAL_GAPS} gaps like {longest:g} and no other; {IN_INTERVALS}"
        require(abs(streak) < TRIAL_GAPS, refusal)
        return streak

    def like(self, example: Tensor) -> "Clock":
        time, unit = (None if part is None else beside(part, example.device) for part in (self.time, self.unit))
        return Clock(time, None if self.interval is None else self.interval.to(example.real), unit)
