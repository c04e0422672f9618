"""Find the trainable values that the data never reach."""

import warnings
from collections.abc import Collection

from torch import nn

from unfolded_et.errors import InputError
from unfolded_et.models.own import Model, OwnModel
from unfolded_et.models.proxes import proxes_of

ON_REGULAR_PILOTS = (
    "on combs, hops and beams 'learned' runs only its spectral prior; "
    "train it in 'unrolled', or with pilot matrices in 'learned-scalars'"
)
TOO_SHALLOW = "it needs three layers or more; freeze it"
REASONS = {
    "smoother": "it needs true channels and a --model.lag; on combs and hops, train it in 'unrolled'",
    "refresh": f"it needs cold starts; {ON_REGULAR_PILOTS}",
    "update.momentum": TOO_SHALLOW,
    "refresh.momentum": TOO_SHALLOW,
    "refresh.weight_exponent": "a refresh weighs all bins alike; freeze it",
    "spectral": "it runs on combs, hops and beams; add such pilots, or train 'learned-scalars'",
    "network": "its answer does not depend on its parameters; remove any detach or no_grad",
}


def short_name(parameter: str) -> str:
    """update.solver.factors.lam -> update.lam, and update.solver.prox.scale -> prox.update.scale"""
    parts = [part for part in parameter.removeprefix("estimator.").split(".") if part not in ("solver", "factors")]
    return ".".join(sorted(parts, key=lambda part: part != "prox"))


class IdleGroups:
    """Those of the `asked` parts, such as "update", and the user's modules must get a gradient."""

    def __init__(self, model: Model, asked: Collection[str]) -> None:
        own = {p for module in proxes_of(model).values() for p in module.parameters()}
        self.waiting: dict[str, list[nn.Parameter]] = {}
        for name, parameter in model.named_parameters():
            part, *rest = short_name(name).split(".")
            is_own = parameter in own or isinstance(model, OwnModel)
            by_value = part in ("update", "refresh", "smoother", "controller")
            group = "network" if isinstance(model, OwnModel) else f"{part}.{rest[0]}" if by_value else part
            if parameter.requires_grad:
                self.waiting.setdefault(group, []).append(parameter)
                asked = {*asked, group} if is_own else asked
        self.asked, self.reached = asked, set[str]()

    def note_gradients(self) -> None:
        for group, members in list(self.waiting.items()):
            if any(member.grad is not None and member.grad.any() for member in members):
                self.reached.add(group)
                del self.waiting[group]

    def judge(self) -> None:
        """A model that has parts for other pilots than these trains the rest, and says so."""
        for group in self.waiting:
            if (part := group.split(".")[0]) in self.asked or group in self.asked or not self.reached:
                runs = any(other.startswith(f"{part}.") for other in self.reached)
                reason = (runs and REASONS.get(group)) or REASONS.get(part, ON_REGULAR_PILOTS)
                raise InputError(f"{group} gets no gradient from these data: {reason}")
        if self.waiting:
            trained = {group.split(".")[0] for group in self.reached}
            names = dict.fromkeys(g if (part := g.split(".")[0]) in trained else part for g in self.waiting)
            warnings.warn(f"these data have so far given no gradient to {', '.join(names)}", stacklevel=1)
