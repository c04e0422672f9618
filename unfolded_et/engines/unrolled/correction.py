"""The problem that UET-FISTA solves in each epoch, with the metric and the step that suit a mask."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.planes import Planes
from unfolded_et.solvers.fista import UETFISTA, Descent
from unfolded_et.solvers.shrinkage import raised


@dataclass(frozen=True, eq=False)
class Correction:
    """Minimise ‖r - Φu‖² / 2 + (μ/2) Σ ridge |u|² + λ Σ scale · weights |u| over u [B,M,D], in units of the noise.

    The gradient is scaled by a diagonal `metric`, which is exact on a comb without edges. Each mode then takes the step
    that is best for its smooth terms, so no bound on the curvature is needed.
    """

    layout: Layout
    r: Planes  # [B,M,F] zero beside the pilots
    mask: Tensor  # [B,1,F]
    ridge: Tensor  # [B,M,D] the noise over the prior variance
    metric: Tensor  # [B,M,D] the prior variance over the power that its delay sees
    weights: Tensor  # [B,M,D] about one on an empty bin
    scale: Tensor  # [B,M,1] the noise's deviation in Φᴴr
    seen: Tensor  # [B,M,D] the prior variance, blurred by the mask

    @staticmethod
    def of(pattern: Pattern, r: Planes, prior: Tensor, noise: Tensor, weights: Tensor) -> "Correction":
        """For bins with this `prior` variance [B,M,D]."""
        seen = pattern.blurred(prior, prior)[0][..., : pattern.layout.delays].maximum(pattern.share * prior)
        scale = (pattern.share * noise).sqrt()
        return Correction(pattern.layout, r, pattern.mask, noise / prior, prior / (seen + noise), weights, scale, seen)

    def solved(self, solver: UETFISTA) -> Planes:
        zeros = torch.zeros_like(self.metric)
        *_, last = solver.iterates(self, Planes(zeros, zeros))
        return last

    def descents(self, schedule: Tensor) -> Iterator[Descent[Planes]]:
        for layer, (lam, mu, exponent, step) in enumerate(schedule.unbind(1)):
            threshold = lam * self.scale * raised(self.weights, exponent)
            yield partial(self._descend, threshold, mu * self.ridge, step, layer == 0)

    def _descend(
        self, threshold: Tensor, ridge: Tensor, step: Tensor, at_zero: bool, z: Planes
    ) -> tuple[Planes, Tensor]:
        missed = self.r if at_zero else self.r - self.layout.to_tones(z) * self.mask
        downhill = self.layout.to_delays(missed) - z * ridge
        move = downhill * self.metric
        fitted = (self.layout.to_tones(move).power() * self.mask).sum(-1, keepdim=True)
        curvature = fitted + (move.power() * ridge).sum(-1, keepdim=True)
        length = step * (move.dot(downhill).sum(-1, keepdim=True) + 1e-9) / (curvature + 1e-9)
        return z + move * length, length * self.metric * threshold
