"""Tell when Python may look at a tensor's values."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.func import debug_unwrap


def has_values(tensor: Tensor) -> bool:
    """Not on the meta device, and not under tracing or `torch.func`, which have to see torch's operations."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta:
        return False
    return debug_unwrap(tensor, recurse=False) is tensor


def constant(table: Tensor, like: Tensor) -> Tensor:
    """A `table` that never changes, in the precision and on the device of the real `like`. It is copied only once."""
    return _copied(table, like.dtype, like.device) if has_values(like.new_empty(0)) else table.to(like)


@lru_cache(64)  # tensors hash by identity
def _copied(table: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return table.to(device, dtype, copy=True)
