"""The step as a module of real tensors, for `vmap`, `torch.export`, `torch.compile` and ONNX."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.step import Outcome, Sounding
from unfolded_et.sensing.checks import check_shape
from unfolded_et.settings import require


class Step(nn.Module):
    """Each call is one epoch after the last. It shares the weights of its `twin`."""

    def __init__(self, twin: nn.Module, take: Callable[..., Outcome], layout: Layout, hidden: int) -> None:
        super().__init__()
        self.twin, self._take, self._hidden = twin, take, hidden
        for name, value in layout._asdict().items():
            self.register_buffer(name, value, persistent=False)

    @property
    def layout(self) -> Layout:
        return Layout(*(getattr(self, name) for name in Layout._fields))

    def initial(self, links: int) -> dict[str, Tensor]:
        """The memory of a cold start, which is all zeros."""
        return Memory.cold(links, self.layout, self._hidden)._asdict()

    def forward(
        self, memory: dict[str, Tensor], y: Tensor, mask: Tensor, noise_var: Tensor
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """The next memory, the channel [B,A,K,2] and its error variance [B,A,K].

        Args:
            y: [B,A,K,2], real and imaginary part. Only the pilots are read.
            mask: [B,K], true where y holds a pilot.
            noise_var: [B], or zeros if it is unknown.
        """
        layout, links = self.layout, memory["unit"].shape[0]
        require(not y.is_complex(), "y is complex; pass torch.view_as_real(y)")
        require(isinstance(noise_var, Tensor), "noise_var is no tensor; give one value for each link")
        check_shape("y", y.shape, "BAKZ", B=links, A=layout.antennas, K=len(layout.places), Z=2)
        check_shape("mask", mask.shape, "BK", B=links, K=len(layout.places))
        check_shape("noise_var", noise_var.shape, "B", B=links)
        sounding = Sounding(y, mask, noise_var, torch.ones_like(noise_var))
        outcome = self._take(self.twin, layout, True, Memory(**memory), sounding)
        unit = outcome.memory.unit
        return outcome.memory._asdict(), outcome.channel * unit[..., None], outcome.variance * unit.square()
