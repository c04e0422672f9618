"""Batched preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import may_be_set, real_product
from unfolded_et.sensing.tracing import has_values
from unfolded_et.solvers.quotient import quotient


class Solved(NamedTuple):
    x: Tensor
    residual: Tensor  # rhs - matrix(x)
    companions: tuple[Tensor, ...]  # to x, as the preconditioner's are to its first result


def _along_first_axis(a: Tensor, b: Tensor) -> Tensor:
    return real_product(a.flatten(1), b.flatten(1))


def conjugate_gradient(
    matrix: Callable[..., Tensor],
    rhs: Tensor,
    iterations: Tensor | int,
    start: Tensor | None = None,
    inverse: Callable[[Tensor], Tensor | tuple[Tensor, ...]] | None = None,
    *,
    enough: Tensor | float = 0.0,
    measure: Callable[[Tensor], Tensor] | None = None,
    inner: Callable[[Tensor, Tensor], Tensor] = _along_first_axis,
) -> Solved:
    """Solve matrix(x) = rhs for Hermitian positive definite maps.

    Each problem stops on its own: at its limit, at `enough`, at rounding level, or when its products underflow.

    Args:
        iterations: The limit, for all problems or for each.
        inverse: The preconditioner M⁻¹. It may return companions after M⁻¹r: other linear functions of r that it
            finds on the way. They are combined as the directions are, and `matrix` gets them as further arguments.
        enough: The size of a residual r, for all problems or for each, at which to stop.
        measure: That size, taken after each step. By default it is rᴴM⁻¹r, taken before.
        inner: Re aᴴb for each problem, on the leading axes of a. By default the first axis counts the problems.
    """

    def preconditioned(residual: Tensor) -> tuple[Tensor, ...]:
        found = residual if inverse is None else inverse(residual)
        return found if isinstance(found, tuple) else (found,)

    limits, each = torch.finfo(rhs.dtype), isinstance(iterations, Tensor)
    residual = rhs if start is None else rhs - matrix(start)
    direction = preconditioned(residual)
    solution = [torch.zeros_like(part) for part in direction]
    size = inner(residual, direction[0])
    scale = size if start is None else size.maximum(inner(rhs, preconditioned(rhs)[0]))
    floor = (4 * limits.eps) ** 2 * scale.detach()
    floor = floor.clamp_min(enough) if measure is None else floor
    running = (size > floor) & (iterations > 0)
    last = int(iterations.max()) if isinstance(iterations, Tensor) else iterations
    for iteration in range(1, last + 1):
        mapped = matrix(*direction)
        curvature = inner(direction[0], mapped)
        running = running & (curvature > limits.tiny)
        step = quotient(size * running, torch.where(running, curvature, 1))
        solution = [_plus(part, step, along) for part, along in zip(solution, direction, strict=True)]
        residual = _plus(residual, -step, mapped)
        if iteration == last:
            break
        running = running & (iterations > iteration) if each else running
        if measure is not None and not may_be_set(running := running & (measure(residual) > enough)):
            break
        suggested = preconditioned(residual)
        previous, size = size, inner(residual, suggested[0])
        running = running & (size > floor)
        if measure is None and has_values(running) and not may_be_set(running):
            break
        kept = quotient(size * running, torch.where(running, previous, 1))
        direction = tuple(_plus(new, kept, old) for new, old in zip(suggested, direction, strict=True))
    return Solved(solution[0] if start is None else start + solution[0], residual, tuple(solution[1:]))


def _plus(base: Tensor, factor: Tensor, values: Tensor) -> Tensor:
    """base + factor values, with one factor for each problem."""
    return torch.addcmul(base, factor.view(*factor.shape, *[1] * (values.ndim - factor.ndim)), values)
