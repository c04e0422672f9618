"""The step as a module of real tensors, for `vmap`, `torch.export`, `torch.compile` and ONNX."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pilots import Sounding
from unfolded_et.engines.unrolled.step import Outcome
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
        self,
        memory: dict[str, Tensor],
        y: Tensor,
        mask: Tensor,
        noise_var: Tensor,
        beams: Tensor | None = None,
        symbols: Tensor | None = None,
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """The next memory, the channel [B,A,K,2] and its error variance [B,A,K].

        Args:
            y: [B,A,K,2], real and imaginary part. Only the pilots are read.
            mask: [B,K] or [B,A,K], true where y holds a pilot.
            noise_var: [B], or zeros if it is unknown.
            beams: [B,R,A,2]. The R beams then take the antennas' place in y and the mask.
            symbols: [B,P,K,2], what each of P ports sent. The memory and the results then have B P links.
        """
        layout, ports = self.layout, 1 if symbols is None else symbols.shape[1]
        sizes = {"B": memory["unit"].shape[0] // ports, "A": layout.antennas, "K": len(layout.places), "Z": 2}
        sizes["R"] = layout.antennas if beams is None else beams.shape[1]
        rows = "A" if beams is None else "R"
        require(isinstance(noise_var, Tensor), "noise_var is no tensor; give one value for each link")
        given = {"y": y, "mask": mask, "noise_var": noise_var, "beams": beams, "symbols": symbols}
        shapes = f"B{rows}KZ", f"B{rows}K" if mask.ndim > 2 else "BK", "B", "BRAZ", "BPKZ"
        for (name, value), axes in zip(given.items(), shapes, strict=True):
            if value is not None:
                require(not value.is_complex(), f"{name} is complex; pass torch.view_as_real({name})")
                check_shape(name, value.shape, axes, **sizes)

        def by_link(values: Tensor) -> Tensor:
            return values[:, None].expand(-1, ports, *values.shape[1:]).flatten(0, 1)

        mask, noise_var = by_link(mask if mask.ndim > 2 else mask[:, None]), by_link(noise_var)
        beams = None if beams is None else by_link(beams)
        sounding = Sounding(by_link(y), mask, noise_var, torch.ones_like(noise_var), beams, symbols)
        outcome = self._take(self.twin, layout, True, Memory(**memory), sounding)
        unit = outcome.memory.unit
        return outcome.memory._asdict(), outcome.channel * unit[..., None], outcome.variance * unit.square()
