"""A twin's solvers by name, and the user's `prox` modules in them."""

from collections.abc import Mapping

from torch import nn

from unfolded_et.errors import InputError
from unfolded_et.solvers.prox import Prox
from unfolded_et.twin.base import BaseTwin, Solver

TwinProx = Prox | Mapping[str, Prox]  # for every solver, or by the solver's name


def solvers_of(model: nn.Module) -> dict[str, Solver]:
    return model.solvers() if isinstance(model, BaseTwin) else {}


def proxes_of(model: nn.Module) -> dict[str, nn.Module]:
    return {name: solver.prox for name, solver in solvers_of(model).items() if solver.prox is not None}


def put_prox(model: nn.Module, prox: TwinProx) -> None:
    if not isinstance(model, BaseTwin):
        raise InputError(f"{model.name} takes no prox; load a twin such as 'learned'")
    if isinstance(prox, Mapping):
        for name, module in prox.items():
            model.set_prox(module, name)
    else:
        model.set_prox(prox)
