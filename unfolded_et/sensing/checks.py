"""Checks on tensors that a user hands in."""

import cmath
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.tracing import has_values


def check_shape(name: str, shape: Sequence[int], axes: str, **sizes: int) -> None:
    """`axes` spells the expected axes, such as "BMN"; `sizes` fixes those already known."""
    if len(shape) != len(axes) or tuple(shape) != tuple(map(sizes.get, axes, shape)):
        known = ", ".join(f"{axis}={sizes[axis]}" for axis in axes if axis in sizes)
        expected = f"[{','.join(axes)}]" + (f" with {known}" if known else "")
        raise InputError(f"{name} has shape {list(shape)}; reshape or expand it to {expected}")
    if 0 in shape:
        raise InputError(f"{name} has shape {list(shape)}, which is empty; give at least one entry on each axis")


def check_complex(name: str, value: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} is a {type(value).__name__}; pass tensors, as torch.as_tensor makes them")
    if value.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"{name} is {value.dtype}; convert it to torch.complex64 or torch.complex128")


def is_finite(value: Tensor) -> bool:
    """A finite sum proves every term finite, and costs far less than testing each."""
    return not has_values(value) or cmath.isfinite(value.sum().item()) or bool(torch.isfinite(value).all())


def check_finite(name: str, value: Tensor) -> None:
    if not is_finite(value):
        position = (~torch.isfinite(value)).nonzero()[0].tolist()
        raise InputError(f"{name} holds NaN or Inf at {position}; remove or replace those values")


def check_positive(name: str, value: Tensor, or_zero: bool = False) -> None:
    if value.is_complex():
        raise InputError(f"{name} is complex; give real values")
    if not has_values(value):
        return
    low, high = extremes(value)
    if not ((low >= 0 if or_zero else low > 0) and high < float("inf")):
        check_finite(name, value)
        raise InputError(f"{name} holds {low:g}; every value must be {'0 or more' if or_zero else 'above 0'}")


def extremes(value: Tensor) -> tuple[float, float]:
    """The least and the largest entry, with one wait for an accelerator."""
    low, high = torch.stack(value.detach().aminmax()).tolist()
    return low, high


def per_problem(value: Tensor | float, batch: Tensor) -> Tensor:
    """A tensor as it is, or a number repeated to [B] for the complex `batch` [B, ...]."""
    return value if isinstance(value, Tensor) else batch.real.new_full(batch.shape[:1], value)
