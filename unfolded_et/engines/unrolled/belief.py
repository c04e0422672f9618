"""The memory as a state's belief: the paper's mean, variance and confidence, worked out when asked for."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.answer import answer, bin_variances
from unfolded_et.engines.unrolled.layout import Layout, layout_of
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.radio import coherence
from unfolded_et.engines.unrolled.smoother import Epoch
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.sensing.tensors import lifted, power
from unfolded_et.twin.belief import Belief, PlainBelief
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.parts import DERIVED, stored

EVEN_SHARE = 0.1  # of the variance, spread over all bins: the band's edges leak, and a sub-band's more


@stored("unrolled")
@dataclass(frozen=True, eq=False)
class UnrolledBelief(Belief):
    memory: Memory
    link: LinkLayout
    window: tuple[Epoch, ...] = ()  # for the smoother, oldest first
    answered: tuple[Tensor, Tensor] | None = field(default=None, metadata=DERIVED)  # by the step

    @property
    def layout(self) -> Layout:
        like = self.memory.unit
        return layout_of(*self.link, like.dtype, like.device)

    @property
    def bins(self) -> int:
        return self.memory.level.shape[1] * len(self.layout.places)

    @cached_property
    def _answer(self) -> tuple[Tensor, Tensor]:
        if self.answered is not None:
            return self.answered
        channel, variance = answer(self.memory, self.layout)
        return channel.complex(), variance

    def channel(self, grid: Grid) -> Tensor:
        return self._answer[0]

    def channel_variance(self, grid: Grid) -> Tensor:
        return self._answer[1]

    @cached_property
    def mean(self) -> Tensor:
        return to_bins(self._answer[0])

    @cached_property
    def variance(self) -> Tensor:
        """The entries' variance in all, shared out as that of the modes and delays that lie in each DFT bin."""
        memory, layout, columns = self.memory, self.layout, len(self.layout.places)
        by_angle = power(torch.fft.fft(memory.basis(layout).complex(), dim=1, norm="ortho"))
        by_delay = by_angle @ bin_variances(memory, memory.mean_age(layout)[..., None])[:, 0]
        place = (layout.delay + memory.sync[:, 1:2] / layout.width) * columns
        lower, shares = place.floor(), by_delay.new_zeros(*by_delay.shape[:2], columns)
        for index, weight in ((lower, lower + 1 - place), (lower + 1, place - lower)):
            shares = shares.scatter_add(-1, (index.long() % columns).expand_as(by_delay), by_delay * weight)
        shares = lifted(shares.flatten(1))
        shares = (1 - EVEN_SHARE) * shares / shares.sum(-1, keepdim=True) + EVEN_SHARE / self.bins
        return shares * self._answer[1].sum((1, 2)).unsqueeze(-1)

    @cached_property
    def confidence(self) -> Tensor:
        """The chance that a bin's estimate is more than its error."""
        return 1 - (-power(self.mean) / lifted(4 * self.variance)).exp()

    def coherence(self) -> Tensor:
        return coherence(self.memory)

    def rescaled(self, ratio: Tensor) -> Belief:  # type: ignore[override]
        """Only another tracker asks, to which this is a map."""
        return PlainBelief(self.mean, self.variance, self.confidence).rescaled(ratio)
