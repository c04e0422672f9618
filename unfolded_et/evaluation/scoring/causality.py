"""Find out whether an own model, which is handed whole trajectories, looks at later epochs."""

import math

import torch
from torch import Tensor

from unfolded_et.models.own import Estimate, OwnModel
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.twin.inputs import Observation

ROUNDING = 1e-8  # a change of this relative power, or less, is none
OVER_CHANCE = 10  # times what a model with random numbers of its own changes between two runs


def is_causal(model: OwnModel, pilots: Observation, x0: Tensor | None, estimate: Estimate, ahead: int = 0) -> bool:
    """Whether its `estimate` before a cut stays as it is when y changes from there on. Each receiver has its cut."""
    count, epochs = len(pilots.y) // pilots.ports, pilots.y.shape[1]
    # Of two neighbours, one falls inside any block of epochs that a model may treat together.
    telling = [t for t in dict.fromkeys((epochs // 2, epochs // 2 + 1, 1, epochs - 1)) if 0 < t < epochs]
    cuts = torch.tensor([*telling, *range(1, epochs)] * count)
    generator = torch.Generator().manual_seed(0)
    for own_cuts in cuts.split(count)[: math.ceil(len(telling) / count)]:
        before = (torch.arange(epochs) < own_cuts.repeat_interleave(pilots.ports).unsqueeze(-1)).to(pilots.y.device)
        factors = 2j + torch.randn(pilots.y.shape, dtype=torch.cfloat, generator=generator).to(pilots.y)
        other = pilots._replace(y=torch.where(before.unsqueeze(-1), pilots.y, pilots.y * factors))
        change = _change(estimate, model.answer(other, x0, ahead), before)
        if change > ROUNDING and change > OVER_CHANCE * _change(estimate, model.answer(pilots, x0, ahead), before):
            return False
    return True


def _change(first: Estimate, second: Estimate, chosen: Tensor) -> float:
    """The largest in the `chosen` [B,T] epochs, as a share of the link's power."""
    pairs = [(first.H_hat, second.H_hat)] + [(first.H_variance.sqrt(), second.H_variance.sqrt())] * first.has_variance
    shares = (power(a - b + 0j).mean((2, 3)) / positive(power(a + 0j).mean((1, 2, 3)))[:, None] for a, b in pairs)
    return max(float(share[chosen].max()) for share in shares)
