"""A twin's solvers by name, and the user's modules in it: each solver's `prox`, and the unrolled twin's controller."""

from collections.abc import Mapping
from typing import cast

from torch import nn

from unfolded_et.engines.unrolled.twin import UnrolledTwin
from unfolded_et.errors import InputError
from unfolded_et.solvers.prox import Prox
from unfolded_et.twin.base import BaseTwin, Solver

TwinProx = Prox | Mapping[str, Prox]  # for every solver, or by the solver's name, among which "controller" may be
CONTROLLER = "controller"


def solvers_of(model: nn.Module) -> dict[str, Solver]:
    return model.solvers() if isinstance(model, BaseTwin) else {}


def proxes_of(model: nn.Module) -> dict[str, nn.Module]:
    proxes = {name: solver.prox for name, solver in solvers_of(model).items() if solver.prox is not None}
    has_controller = isinstance(model, UnrolledTwin) and model.has_own_controller
    return proxes | ({CONTROLLER: model.get_submodule("controller.bins")} if has_controller else {})


def put_prox(model: nn.Module, prox: TwinProx) -> None:
    if not isinstance(model, BaseTwin):
        raise InputError(f"{model.name} takes no prox; load a twin such as 'learned'")
    if isinstance(prox, Mapping):
        for name, module in prox.items():
            if name != CONTROLLER:
                model.set_prox(module, name)
            elif isinstance(model, UnrolledTwin):
                model.set_controller(cast(nn.Module, module))
            else:
                raise InputError(f"{model.name} takes no controller of yours; load 'unrolled'")
    else:
        model.set_prox(prox)
