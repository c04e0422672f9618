"""The Gaussian model of one sounding: y = Σ sₚ hₚ + n, where hₚ has the covariance Cₚ of its delay profile.

With K = Σ sₚ Cₚ sₚᴴ + σ², the LMMSE estimate of hₚ is Cₚ sₚᴴ K⁻¹ y. All antennas share K.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import positive, power
from unfolded_et.solvers.failure import cautious_cholesky


@dataclass(frozen=True, eq=False)
class Mixture:
    symbols: Tensor  # [B, S, P, W]
    profile: Tensor  # [B, P, D]
    noise: Tensor  # [B]

    @cached_property
    def _lags(self) -> Tensor:
        """[W,W]: the distance between two teeth, as an index of a profile's transform."""
        teeth = torch.arange(self.symbols.shape[-1], device=self.symbols.device)
        return (teeth.unsqueeze(-1) - teeth) % self.profile.shape[-1]

    @cached_property
    def _sent(self) -> Tensor:
        """sₚ sₚᴴ, [B,S,P,W,W]."""
        return self.symbols.unsqueeze(-1) * self.symbols.conj_physical().unsqueeze(-2)

    @cached_property
    def _received(self) -> Tensor:
        """sₚ Cₚ sₚᴴ, [B,S,P,W,W]."""
        return self._sent * torch.fft.fft(self.profile)[:, None, :, self._lags]

    @cached_property
    def inverse(self) -> Tensor:
        """K⁻¹, [B,S,W,W]."""
        covariance = self._received.sum(2)
        covariance.diagonal(0, -2, -1).add_(self.noise.view(-1, 1, 1))
        return torch.cholesky_inverse(cautious_cholesky(covariance)[0])

    def dual(self, y: Tensor) -> Tensor:
        """K⁻¹y for pilots [B,S,R,W]."""
        return y @ self.inverse.mT

    def completed(self, y: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots [B,S,R,W] with the `missing` ones as the rest predict them, and the variance of that."""
        most = int(missing.sum(-1).max())
        if most == 0:
            return y, torch.zeros_like(y.real)
        y, teeth = y * ~missing, missing.byte().argsort(dim=-1, descending=True, stable=True)[..., :most]
        real, entries = missing.gather(-1, teeth), teeth.unsqueeze(-1) * y.shape[-1] + teeth.unsqueeze(-2)
        precision = self.inverse.flatten(-2).gather(-1, entries.flatten(2)).view(entries.shape)
        precision = torch.where(real.unsqueeze(-1) & real.unsqueeze(-2), precision, torch.eye(most).to(precision))
        covariance = torch.cholesky_inverse(cautious_cholesky(precision)[0])
        values = -(covariance @ (self.dual(y).gather(-1, teeth) * real).unsqueeze(-1)).squeeze(-1)
        variance = torch.zeros_like(y.real).scatter(-1, teeth, covariance.diagonal(0, -2, -1).real * real)
        return y.scatter_add(-1, teeth, values), variance

    def others(self, y: Tensor) -> Tensor:
        """For each port, what all the others have added to the pilots y: [B,S,P,R,W]."""
        return _of_others(self.dual(y).unsqueeze(2) @ self._received.mT)

    def where_others_are(self, noise: Tensor) -> Tensor:
        """The adjoint of `others`. It leaves nothing where a port's own paths are."""
        return _of_others(noise.unsqueeze(2) @ self._received.mT) @ self.inverse.mT.unsqueeze(2)

    @cached_property
    def emptiness(self) -> Tensor:
        """How many of one antenna's values hold only noise, [B]: the trace of σ²K⁻¹ over the pilots."""
        diagonal = self.inverse.diagonal(0, -2, -1).real * self.symbols.any(2)
        return positive(self.noise * diagonal.sum((1, 2)))

    def path_ratio(self, dual: Tensor) -> Tensor:
        """[B,P,D]: |aᴴK⁻¹y|² summed over the antennas, over its mean on one, for each port's path a at each delay."""
        delays = self.profile.shape[-1]
        matched = torch.fft.ifft(self.symbols.conj().unsqueeze(3) * dual.unsqueeze(2), delays)
        terms = (self._sent.conj() * self.inverse.unsqueeze(2)).sum(1).flatten(-2)
        by_lag = terms.new_zeros(self.profile.shape).index_add(-1, self._lags.flatten(), terms)
        return delays * power(matched).sum((1, 3)) / positive(torch.fft.ifft(by_lag).real)

    def leak(self) -> Tensor:
        """[B,S,P,W]: the part of each port's error variance that is shared with the other ports' errors."""
        shared = ((self._received @ self.inverse.unsqueeze(2)) * _of_others(self._received).conj()).sum(-1).real
        return (shared / positive(power(self.symbols))).relu()


def _of_others(each: Tensor) -> Tensor:
    """The sum over all ports [B,S,P,...] but each."""
    return each.sum(2, keepdim=True) - each
