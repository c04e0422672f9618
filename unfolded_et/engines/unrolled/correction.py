"""The problem that UET-FISTA solves in each epoch, with the metric and the step that suit its pilots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.sensing import Crosstalk, Sensing
from unfolded_et.sensing.planes import Planes
from unfolded_et.solvers.fista import UETFISTA, Descent
from unfolded_et.solvers.shrinkage import raised


@dataclass(frozen=True, eq=False)
class Correction:
    """Minimise ‖r - Φu‖² / 2 + (μ/2) Σ ridge |u|² + λ Σ scale · weights |u| over u [B,M,D], in units of the noise.

    The gradient is scaled by a diagonal `metric`, which is exact on a comb without edges. Each mode then takes the step
    that suits its own smooth terms, and all together the best multiple of that. No bound on the curvature is needed.
    """

    sensing: Sensing
    r: Planes  # [B,M,F] as the link has heard it
    ridge: Tensor  # [B,M,D] the noise over the prior variance
    rivalry: Tensor  # [B,M,D] the same of what other modes and ports spill there
    metric: Tensor  # [B,M,D] the prior variance over the power that its delay sees
    weights: Tensor  # [B,M,D] about one on an empty bin
    scale: Tensor  # [B,M,1] the noise's deviation in Φᴴr
    blurred: Tensor  # [B,M,D] the prior variance, blurred by the pattern

    @staticmethod
    def of(crosstalk: Crosstalk, r: Planes, prior: Tensor, noise: Tensor, weights: Tensor) -> "Correction":
        """For bins with this `prior` variance [B,M,D]."""
        phi, pattern, kept = crosstalk.sensing, crosstalk.sensing.pilots.pattern, slice(prior.shape[-1])
        blurred = pattern.blurred(prior, prior)[0][..., kept].maximum(pattern.share * prior)
        spilled, scale = crosstalk.spilled(prior, prior)[0][..., kept], (pattern.share * phi.coverage * noise).sqrt()
        metric = prior / (phi.coverage * blurred + spilled + noise)
        return Correction(phi, r, noise / prior, spilled / prior, metric, weights, scale, blurred)

    @staticmethod
    def together(problems: Sequence["Correction"]) -> "Correction":
        """Several on the same pilots, one batch after the other."""
        parts = ((each.ridge, each.rivalry, each.metric, each.weights, each.scale, each.blurred) for each in problems)
        joined = [torch.cat(part) for part in zip(*parts, strict=True)]
        return Correction(problems[0].sensing, Planes.cat([each.r for each in problems]), *joined)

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
        layout = self.sensing.pilots.pattern.layout
        missed = self.r if at_zero else self.r - self.sensing.gram(layout.to_tones(z))
        downhill = layout.to_delays(missed) - z * ridge
        move = downhill * self.metric
        length = step * self._length(move, move.dot(downhill).sum(-1, keepdim=True), ridge)
        return z + move * length, length * self.metric * threshold

    def _length(self, move: Planes, slope: Tensor, ridge: Tensor) -> Tensor:
        """[B,M,1]."""
        phi, tones, size = self.sensing, self.sensing.pilots.pattern.layout.to_tones(move), move.power()
        stiffness = (size * ridge).sum(-1, keepdim=True)
        own = (slope + 1e-9) / (phi.energy(tones) + stiffness + (size * self.rivalry).sum(-1, keepdim=True) + 1e-9)
        if phi.pilots.commute:  # the best multiple is then one
            return own
        curvature = (tones * own).dot(phi.gram(tones * own)).sum(-1, keepdim=True) + own.square() * stiffness
        return own * (phi.total(own * slope) + 1e-9) / (phi.total(curvature).abs() + 1e-9)
