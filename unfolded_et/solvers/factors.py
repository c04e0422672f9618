"""Learned corrections to analytic values."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.sensing.tracing import has_values


class Factors(nn.Module):
    """One positive factor per name and layer, starting at exactly one.

    A factor is exp(b tanh(p / b)) for its parameter p and bound b, so that it stays within
    exp(±b): unbounded steps and momenta diverge in training.
    """

    def __init__(
        self, bounds: Mapping[str, float], layers: int = 1, trainable: Collection[str] = (), tied: bool = False
    ) -> None:
        super().__init__()
        trainable = [trainable] if isinstance(trainable, str) else trainable
        for name in trainable:
            if name not in bounds:
                raise InputError(f"'{name}' is not a trainable name here; use one of {', '.join(bounds)}")
        self.names, self.layers = tuple(bounds), layers
        self.bounds: Tensor
        self.register_buffer("bounds", torch.tensor(list(bounds.values())).unsqueeze(-1), persistent=False)
        for name in bounds:
            self.register_parameter(name, nn.Parameter(torch.zeros(1 if tied else layers), name in trainable))

    def raw(self) -> list[Tensor]:
        """The parameters p, by name; several times quicker than `parameters`."""
        return [parameter for parameter in self._parameters.values() if parameter is not None]

    def is_uniform(self, name: str) -> bool:
        """Whether all layers are known to have the same factor. In a traced graph they may change."""
        values = getattr(self, name)
        return values.is_meta or (has_values(values) and bool((values == values[0]).all()))

    def table(self, like: Tensor) -> Tensor:
        """All factors, [name, layer], in the real precision and on the device of `like`."""
        raw = torch.stack(self.raw()).to(like.device, like.real.dtype)
        bounds = self.bounds.to(raw)
        return (bounds * (raw / bounds).tanh()).exp().expand(-1, self.layers)
