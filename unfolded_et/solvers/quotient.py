"""Division whose gradient survives a tiny denominator."""

from torch import Tensor


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """numerator / denominator, for a finite denominator that is not zero.

    torch's gradient forms numerator / denominator² first. In single precision that overflows below about 1e-19,
    and turns even a gradient of zero into NaN. Here the incoming gradient is multiplied in before the second division.
    """
    if not denominator.requires_grad:
        return numerator / denominator
    size = denominator.detach()
    return (numerator / size) / (denominator / size)
