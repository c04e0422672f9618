"""The one test of whether pilots contradict what a twin believes."""

from torch import Tensor

UNDERSTATED = 3.0  # a predicted error may be too low by this factor
DEVIATIONS = 3.0  # of a sum of exponential powers


def unexplained(missed: Tensor, count: Tensor, error: Tensor, noise: Tensor | float) -> Tensor:
    """By how much the energy that so many pilots have `missed` exceeds what each one's `error` and `noise` allow.

    It is positive only where the miss is far too large to be chance.
    """
    return missed - (UNDERSTATED * error + noise) * (count + DEVIATIONS * count.sqrt())
