"""Batched preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import may_be_set
from unfolded_et.solvers.quotient import quotient

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradient(
    matrix: LinearMap, rhs: Tensor, iterations: int, start: Tensor | None = None, inverse: LinearMap | None = None
) -> Tensor:
    """Solve matrix(x) = rhs [B, ...] for Hermitian positive definite maps; `inverse` preconditions.

    Each problem stops on its own once its residual has fallen to rounding level, or its products underflow.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(tuple(range(1, rhs.ndim)), keepdim=True)

    precondition = inverse or (lambda residual: residual)
    x, residual = (torch.zeros_like(rhs), rhs) if start is None else (start, rhs - matrix(start))
    direction = precondition(residual)
    size = inner(residual, direction)
    floor = (4 * torch.finfo(rhs.dtype).eps) ** 2 * inner(rhs, precondition(rhs)).detach().maximum(size.detach())
    running = size > floor
    for _ in range(iterations):
        mapped = matrix(direction)
        curvature = inner(direction, mapped)
        running = running & (curvature > torch.finfo(rhs.dtype).tiny)
        step = quotient(size * running, torch.where(running, curvature, 1))
        x, residual = x + step * direction, residual - step * mapped
        preconditioned = precondition(residual)
        previous, size = size, inner(residual, preconditioned)
        direction = preconditioned + quotient(size * running, torch.where(running, previous, 1)) * direction
        running = running & (size > floor)
        if not may_be_set(running):
            break
    return x
