"""A twin's solvers by name, and the user's `prox` modules in them."""

from collections.abc import Mapping

from torch import nn

from unfolded_et.errors import InputError
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.solvers.prox import Prox
from unfolded_et.twin.twin import Twin

TwinProx = Prox | Mapping[str, Prox]  # for every solver, or by the solver's name


def solvers_of(model: nn.Module) -> dict[str, UETFISTA | ETADMM]:
    if not isinstance(model, Twin):
        return {}
    solvers = {name: getattr(model, name).solver for name in ("update", "refresh", "smoother")}
    return solvers | ({} if model.spectral is None else {"births": model.spectral.births})


def proxes_of(model: nn.Module) -> dict[str, nn.Module]:
    return {name: solver.prox for name, solver in solvers_of(model).items() if solver.prox is not None}


def put_prox(model: nn.Module, prox: TwinProx) -> None:
    if not isinstance(model, Twin):
        raise InputError(f"{model.name} takes no prox; load a twin such as 'learned'")
    if isinstance(prox, Mapping):
        for name, module in prox.items():
            model.set_prox(module, name)
    else:
        model.set_prox(prox)
