"""Beliefs about a later epoch, for trackers that hold their estimate or let it take a random walk."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.tensors import NEGLIGIBLE, lifted, plus_diagonal, power
from unfolded_et.twin.belief import Belief, Correlated, PlainBelief

HELD_CORRELATION = 0.95  # between successive epochs, as assumed by a tracker with no model of time


@dataclass(frozen=True, eq=False)
class Held(Belief):
    """An estimate kept as it is, whose error has grown by `staleness` times its own power."""

    last: Belief
    staleness: float

    @property
    def mean(self) -> Tensor:
        return self.last.mean

    @property
    def variance(self) -> Tensor:
        return self.last.variance + self.staleness * power(self.mean)

    @property
    def confidence(self) -> Tensor:
        return self.last.confidence

    def channel(self, grid: Grid) -> Tensor:
        return self.last.channel(grid)

    def channel_variance(self, grid: Grid) -> Tensor:
        return self.last.channel_variance(grid) + self.staleness * power(self.mean).mean(-1)[:, None, None]

    def rescaled(self, ratio: Tensor) -> Self:
        return type(self)(self.last.rescaled(ratio), self.staleness)


def held(belief: Belief, epochs: float) -> Belief:
    """Holding x̂ while the channel's correlation falls to ρ adds 2 (1 - ρ) |x̂|² to the error."""
    return Held(belief, 2 * (1 - HELD_CORRELATION**epochs))


def moved(belief: Belief, mean: Tensor, transition: Tensor, added: Tensor) -> Belief:
    """A belief around `mean`, with the old errors times `transition` and new ones of variance `added`; all [B,N]."""
    variance = power(transition) * belief.variance + added
    if not isinstance(belief, Correlated):
        return PlainBelief(mean, variance, belief.confidence)
    carried = belief.covariance * transition.unsqueeze(-1) * transition.conj().unsqueeze(-2)
    return Correlated(mean, variance, belief.confidence, plus_diagonal(carried, added))


def random_walk(belief: Belief, carried: Tensor, decay: Tensor, process: Tensor, epochs: float) -> Belief:
    """After `epochs` steps of x ← `decay` x + noise of variance `process`, from the mean `carried`; all [B,N].

    Constants that were tuned for one step need not be stationary, so the noise saturates at
    the error that the decayed estimate would have on an unrelated channel of the same power.
    """
    rate = (-2 * decay.clamp_min(NEGLIGIBLE).log()).clamp_min(NEGLIGIBLE)
    kept = (-0.5 * epochs * rate).exp()
    added = process * (-epochs * rate).expm1() / (-rate).expm1()
    most = ((1 + kept.square()) * power(belief.mean) + (1 - kept.square()) * belief.variance).sum(-1, keepdim=True)
    added = added * torch.clamp_max(most / lifted(added.sum(-1, keepdim=True)), 1)
    return moved(belief, kept * carried, kept, added)


def line_weights(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Weights [wanted, known] that interpolate linearly, and hold the first and last values."""
    return np.stack([np.interp(wanted, known, column) for column in np.eye(len(known))], -1)
