"""The networks that correct the step's analytic values. They read ratios free of units and phase.

Each starts at zero, and no output can leave ±BOUND: it is added to a logarithm or to log odds.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.memory import HABITS, NOTES
from unfolded_et.sensing.checks import check_shape
from unfolded_et.settings import require
from unfolded_et.solvers.factors import Factors

BOUND = 6.0
NEIGHBOURLY = 6  # channels that a bin shows to the delays beside it


class BinValues(NamedTuple):
    """[B,M,D] each."""

    birth: Tensor
    born: Tensor
    stray: Tensor
    born_moving: Tensor
    forgetting: Tensor
    noise: Tensor
    weight: Tensor
    fresh: Tensor
    fresh_moving: Tensor
    moving: Tensor
    learnt: Tensor
    level_rate: Tensor
    level: Tensor
    level_pooling: Tensor
    spread_rate: Tensor
    spread: Tensor
    spread_pull: Tensor
    shift_rate: Tensor
    shift: Tensor
    shift_pull: Tensor
    to_own: Tensor
    to_delay: Tensor
    to_width: Tensor
    fade: Tensor
    plausible: Tensor
    turned: Tensor


OUTPUTS = len(BinValues._fields) + NOTES


def log(ratio: Tensor, floor: float = 0.05) -> Tensor:
    """A ratio of powers as an input."""
    return (ratio + floor).log() / 4


def stacked(inputs: Sequence[Tensor]) -> Tensor:
    """Inputs [B, 1 or C, N or 1] as one tensor [B,C,N]."""
    length = max(part.shape[-1] for part in inputs)
    return torch.cat([part.expand(-1, -1, length) for part in inputs], 1)


def bounded(raw: Tensor) -> Tensor:
    return BOUND * (raw / BOUND).tanh()


class Mix(nn.Module):
    """A linear layer over the second axis. With the many places last, this is far quicker than `nn.Linear`."""

    def __init__(self, inputs: int, outputs: int, scale: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) * scale / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x).expand(x.shape[0], -1, -1)
        return torch.baddbmm(self.bias.to(x)[:, None], weight, x.flatten(2)).unflatten(2, x.shape[2:])


class Perceptron(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.read, self.head = Mix(inputs, width), Mix(width, outputs, 0.0)

    def forward(self, *inputs: Tensor) -> Tensor:
        return bounded(self.head(silu(self.read(stacked(inputs)))))


class BinNetwork(nn.Module):
    """One recurrent cell, shared by all bins. It also sees the delays beside it, and means over its delay, its mode
    and its link. Those are weighted by power, so that the number of empty bins does not matter."""

    def __init__(self, inputs: int, link_inputs: int, width: int, hidden: int) -> None:
        super().__init__()
        self.read, self.clues = Mix(inputs + hidden, width), Mix(link_inputs, width, 0.5)
        self.mix = Mix(width + 2 * NEIGHBOURLY, width, 0.7)
        self.by_delay, self.by_mode, self.by_link = (Mix(width, width, 0.3) for _ in range(3))
        self.cell, self.head = Mix(width, 2 * hidden), Mix(width + hidden, OUTPUTS, 0.0)

    def forward(self, inputs: Tensor, clues: Tensor, weight: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections and the next `hidden`, from `inputs` [B,C,M,D], `clues` [B,C,1] and `weight` [B,M,D]."""
        weight = weight[:, None]
        own = silu(self.read(torch.cat([inputs, hidden], 1)) + self.clues(clues)[..., None])
        stressed, shown = own * weight, own[:, :NEIGHBOURLY]
        by_delay = self.by_delay(stressed.sum(2, keepdim=True) / weight.sum(2, keepdim=True))
        in_mode, mode_weight = stressed.sum(3, keepdim=True), weight.sum(3, keepdim=True)
        by_link = self.by_link(in_mode.sum(2, keepdim=True) / mode_weight.sum(2, keepdim=True))
        nearby = self.mix(torch.cat([own, shown.roll(1, -1), shown.roll(-1, -1)], 1))
        mixed = silu(nearby + by_delay + (self.by_mode(in_mode / mode_weight) + by_link))
        gate, candidate = self.cell(mixed).chunk(2, 1)
        hidden = torch.lerp(hidden, candidate.tanh(), (gate - 1).sigmoid())
        return self.head(torch.cat([mixed, hidden], 1)), hidden


class Controller(nn.Module):
    GROUPS = ("constants", "bins", "noise", "radio", "chains", "joints", "tones")

    def __init__(self, width: int, hidden: int, trainable: Collection[str]) -> None:
        super().__init__()
        self.hidden = hidden
        self.constants = Factors(dict.fromkeys(Constants._fields, 3.0), trainable=Constants._fields)
        self.bins: nn.Module = BinNetwork(50, 34 + HABITS, width, hidden)
        self.noise = Perceptron(26, 24, 4)
        self.radio = Perceptron(40 + HABITS, 48, 20 + HABITS)
        self.chains = Perceptron(17 + HABITS, 24, 10)
        self.joints = Perceptron(42 + HABITS, 48, 11)
        self.tones = Perceptron(43 + HABITS, 24, 5)
        for name in self.GROUPS:
            self.get_submodule(name).requires_grad_(name in trainable)

    def of_bins(
        self, inputs: Tensor, clues: Tensor, weight: Tensor, hidden: Tensor
    ) -> tuple[BinValues, Tensor, Tensor]:
        """Values, notes and the next `hidden`. A user's network gets the same bounds as ours."""
        answer = self.bins(inputs, clues, weight, hidden)
        require(isinstance(answer, tuple) and len(answer) == 2, "a controller must return (corrections, hidden)")
        for name, part, size in zip(("corrections", "hidden"), answer, (OUTPUTS, self.hidden), strict=True):
            check_shape(
                f"the controller's {name}",
                part.shape,
                "BCMD",
                B=weight.shape[0],
                C=size,
                M=weight.shape[1],
                D=weight.shape[2],
            )
        values, notes = bounded(answer[0]).split([len(BinValues._fields), NOTES], 1)
        return BinValues(*values.unbind(1)), notes, answer[1]

    def values(self, like: Tensor) -> Constants:
        """The constants in use."""
        factors = self.constants.table(like)[:, 0].unbind(0)
        return Constants(*(factor * value for factor, value in zip(factors, Constants(), strict=True)))
