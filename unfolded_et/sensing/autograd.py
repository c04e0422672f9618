"""Tell when torch has no derivative to record, and spare it the bookkeeping."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

# As quick as `torch.inference_mode`, whose results could be neither edited in place nor used in a later graph.
_below_autograd = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)


def is_transformed() -> bool:
    """Tracing, `torch.func` and forward-mode derivatives all have to see torch operations."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def is_watched() -> bool:
    """So does a dispatch mode, such as the FLOP counter. Below autograd it would also lose lazy conjugates."""
    return is_transformed() or is_in_torch_dispatch_mode()


def has_values(tensor: Tensor) -> bool:
    """Whether Python may look at them."""
    return not (tensor.is_meta or is_transformed())


def constant(table: Tensor, like: Tensor) -> Tensor:
    """A `table` that never changes, in the precision and on the device of the real `like`. It is copied only once."""
    return table.to(like) if is_transformed() else _copied(table, like.dtype, like.device)


@lru_cache(64)  # tensors hash by identity
def _copied(table: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return table.to(device, dtype, copy=True)


def autograd_if_needed(modules: Iterable[nn.Module], inputs: Iterable[object]) -> AbstractContextManager[object]:
    """A context for work that depends on the modules' parameters and the tensors among `inputs` alone.

    If none of them needs a gradient, operations bypass autograd, which is a good part of their cost on one link.
    """
    return nullcontext() if is_watched() or needs_graph(modules, inputs) else _below_autograd()


def needs_graph(modules: Iterable[nn.Module], inputs: Iterable[object]) -> bool:
    return torch.is_grad_enabled() and (_any_needs_grad(inputs) or _is_trainable(modules))


def _any_needs_grad(values: Iterable[object]) -> bool:
    return any(isinstance(value, Tensor) and value.requires_grad for value in values)


def _is_trainable(roots: Iterable[nn.Module]) -> bool:
    """Several times quicker than going through `parameters`."""
    modules: list[nn.Module | None] = [*roots]
    parameters: list[Tensor | None] = []
    for each in modules:
        if each is not None:
            modules += each._modules.values()
            parameters += each._parameters.values()
    return any(parameter.requires_grad for parameter in parameters if parameter is not None)
