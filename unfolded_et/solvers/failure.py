"""Notice a failed solve."""

import cmath
import warnings

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import may_be_set
from unfolded_et.sensing.tracing import has_values

WARNING = (
    "a solve failed in this precision, so a more cautious answer stands in; "
    "check the scale of the inputs and of noise_var, or use complex128"
)


def warn_of_failure() -> None:
    """Python shows it once, as it always comes from this line."""
    warnings.warn(WARNING, RuntimeWarning, stacklevel=1)


def any_failed(failed: Tensor) -> bool:
    """`may_be_set`, with a warning where a failure can be seen."""
    if has_values(failed):
        if not may_be_set(failed):
            return False
        warn_of_failure()
    return True


def not_finite(values: Tensor) -> Tensor:
    """Which problems [B] of `values` [B, ...] hold an infinity or a NaN."""
    return (values.detach().flatten(1).sum(1) * 0).isnan()


def failed_links(mean: Tensor, variance: Tensor) -> Tensor | None:
    """`not_finite` of either, or None if all is well. It waits for the device, and is quick enough for every step."""
    if mean.is_meta or cmath.isfinite((mean.sum() + variance.sum()).item()):
        return None
    return not_finite(mean) | not_finite(variance)


def cholesky_or_nan(matrices: Tensor) -> Tensor:
    """Factors [..., W, W]. torch leaves a failed one half done, with values that look like any others."""
    factor, info = torch.linalg.cholesky_ex(matrices)
    return factor.masked_fill((info != 0)[..., None, None], torch.nan)


def cautious_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Factors of covariances [..., W, W], and which of them failed [...].

    A failed one is replaced by the diagonal of its rows' absolute sums, which is at least as large
    in every direction. That amounts to more noise: the estimate moves less, and its variance stays higher.
    """
    factor, info = torch.linalg.cholesky_ex(matrices)
    failed = info != 0
    if any_failed(failed):
        larger = matrices.detach().abs().sum(-1).sqrt().diag_embed()
        if factor.requires_grad:
            # The gradient divides by the pivots, those of a factor that is not used too.
            factor = torch.linalg.cholesky_ex(torch.where(failed[..., None, None], larger, matrices))[0]
        factor = torch.where(failed[..., None, None], larger, factor)
    return factor, failed
