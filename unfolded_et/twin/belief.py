"""Knowledge of the channel, in working units. Each prior and each filter has a type of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from torch import Tensor

from unfolded_et.sensing.grid import Grid, entry_variance, to_channel
from unfolded_et.sensing.tensors import NEGLIGIBLE, lifted, power
from unfolded_et.solvers.failure import failed_links
from unfolded_et.twin.parts import stored


class Belief(ABC):
    """A frozen dataclass that offers `mean`, `variance` and `confidence`, each [B,N] in the DFT bins.

    They may be fields or lazy properties. Its owner registers it with `stored`.
    """

    if TYPE_CHECKING:  # at run time a property here would stand in the way of a field of the same name

        @property
        def mean(self) -> Tensor: ...

        @property
        def variance(self) -> Tensor: ...

        @property
        def confidence(self) -> Tensor: ...

    @property
    def bins(self) -> int:
        """N. Every step asks, so a belief whose `mean` is lazy overrides this."""
        return self.mean.shape[-1]

    def channel(self, grid: Grid) -> Tensor:
        """`mean` as [B, antenna, subcarrier]."""
        return to_channel(self.mean, grid)

    def channel_variance(self, grid: Grid) -> Tensor:
        """The error variance of each entry of `channel`. Independent errors in the bins spread evenly."""
        return self.variance.mean(-1)[:, None, None].expand(-1, *grid)

    def coherence(self) -> Tensor | None:
        """`TwinState.coherence`, from a belief that follows the radio itself."""
        return None

    def failed(self) -> Tensor | None:
        """The links [B] on which a solve left values that are not finite, if any are known."""
        return None

    @abstractmethod
    def rescaled(self, ratio: Tensor) -> Self:
        """In units 1 / `ratio` [B] times as large."""


@dataclass(frozen=True, eq=False)
class BinBelief(Belief):
    """A belief that is held in the DFT bins."""

    mean: Tensor  # [B, N]
    variance: Tensor  # [B, N]
    confidence: Tensor  # [B, N]

    def failed(self) -> Tensor | None:
        return failed_links(self.mean, self.variance)

    def rescaled(self, ratio: Tensor) -> Self:
        amplitude = ratio.unsqueeze(-1)
        return replace(self, **self._scaled_fields(amplitude, amplitude.square()))

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        """The fields that have a unit, times `amplitude` [B,1] or its `square`."""
        return {"mean": self.mean * amplitude, "variance": self.variance * square}


@stored("plain")
@dataclass(frozen=True, eq=False)
class PlainBelief(BinBelief):
    """What a map says. Every link starts with one, and any tracker can adopt it."""


@dataclass(frozen=True, eq=False)
class PowerBelief(BinBelief):
    """A belief whose variance comes from a model of each bin's power."""

    power: Tensor  # [B, N] running mean of each bin's power

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        return super()._scaled_fields(amplitude, square) | {"power": self.power * square}


@dataclass(frozen=True, eq=False)
class Correlated(BinBelief):
    """A belief that also knows how the bins' errors go together."""

    covariance: Tensor  # [B, N, N]

    def channel_variance(self, grid: Grid) -> Tensor:
        return entry_variance(self.covariance, grid)

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        return super()._scaled_fields(amplitude, square) | {"covariance": self.covariance * square.unsqueeze(-1)}


def activity(mean: Tensor, threshold: Tensor | float = 0.1, softness: Tensor | float = 0.25) -> Tensor:
    """eq:activity-score [B,N], with τ = `threshold` times the peak magnitude and ζ = `softness` times τ."""
    magnitude = lifted(power(mean)).sqrt()
    level = (threshold * magnitude.amax(-1, keepdim=True)).clamp_min(1e3 * NEGLIGIBLE**0.5)
    return ((magnitude - level) / (level * softness)).sigmoid()
