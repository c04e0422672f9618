"""The optimiser, its learning rate, and the limit on a step."""

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import OneCycleLR

from unfolded_et.solvers.factors import Factors
from unfolded_et.twin.base import BaseTwin

WARM_UP = 0.02  # of the run


def trained(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def optimiser_for(model: nn.Module, rate: float) -> Optimizer:
    factors = {p for part in model.modules() if isinstance(part, Factors) for p in part.parameters()}
    groups = [
        {"params": members, "is_factor": is_factor}
        for is_factor in (False, True)
        if (members := [p for p in trained(model) if (p in factors) == is_factor])
    ]
    if any(parameter.is_complex() for parameter in trained(model)):  # which SOAP refuses
        return torch.optim.Adam(groups, rate, betas=(0.9, 0.99))
    # Steps are dear and weights few, so preconditioning costs nothing and learns faster than Adam.
    return SOAP(groups, rate, betas=(0.9, 0.99), weight_decay=0.0)


def schedule_for(optimiser: Optimizer, rate: float, factor_rate: float, batches: int, done: int) -> OneCycleLR:
    """From a tenth of the `rate` up to it, and along a cosine down to a hundredth, with `done` `batches` behind it.

    No checkpoint keeps it, so that a resumed run may have another rate or length.
    """
    peaks = [rate * (factor_rate if group["is_factor"] else 1) for group in optimiser.param_groups]
    steps = max(batches, done) + 2
    shape = {"pct_start": max(WARM_UP, 1.5 / steps), "div_factor": 10, "final_div_factor": 10, "cycle_momentum": False}
    OneCycleLR(optimiser, peaks, steps, **shape)  # type: ignore[arg-type]  # only a new one writes its rates down
    return OneCycleLR(optimiser, peaks, steps, **shape, last_epoch=done - 1)  # type: ignore[arg-type]


def clip_gradients(model: nn.Module, most: float) -> Tensor | float:
    """Their norm before. The smoother is clipped apart, or its occasional loss would damp the tracker's step."""
    smoother = set(model.smoother.parameters() if isinstance(model, BaseTwin) else ())
    parts = ([p for p in trained(model) if (p in smoother) == wanted] for wanted in (False, True))
    return sum(nn.utils.clip_grad_norm_(part, most) for part in parts if part)
