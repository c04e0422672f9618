"""The proximal step of the weighted l1 norm."""

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import positive, power


def soft_threshold(z: Tensor, threshold: Tensor) -> Tensor:
    """max(0, 1 - threshold / |z|) z, with finite gradients at z = 0 (eq:complex-soft)."""
    return z * kept_share(power(z), threshold)


def kept_share(size: Tensor, threshold: Tensor) -> Tensor:
    """That factor on z, from `size` = |z|²."""
    # The gradient holds floor^-1.5, which this floor keeps just inside the type's range.
    floor = torch.finfo(size.dtype).tiny ** 0.62
    if size.requires_grad:
        # An infinite threshold would turn the gradient of zero that it lets through into NaN.
        threshold = threshold.clamp_max(torch.finfo(size.dtype).max)
    return (1 - threshold * size.clamp_min(floor).rsqrt()).relu()


def raised(weights: Tensor, exponent: Tensor) -> Tensor:
    """weights^exponent, exact at exponent 1 and differentiable at weight 0."""
    # The gradient of a plain power holds weights^(exponent - 2), which overflows for a tiny weight.
    return weights * ((exponent - 1) * torch.where(weights > 0, positive(weights), 1).log()).exp()
