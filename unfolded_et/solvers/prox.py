"""A user's module in place of the soft threshold."""

from collections.abc import Mapping, Sequence
from inspect import ismethod, signature
from typing import Any, TypeVar

from torch import Tensor, nn

from unfolded_et.errors import InputError
from unfolded_et.sensing.planes import Planes
from unfolded_et.settings import require
from unfolded_et.solvers.shrinkage import kept_share, soft_threshold

Prox = nn.Module | Sequence[nn.Module]  # one for all layers, or one for each
Point = TypeVar("Point", Tensor, Planes)


def _required_arguments(module: nn.Module) -> int:
    parameters = signature(module.forward).parameters.values() if ismethod(module.forward) else ()
    return sum(each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters)


def checked_prox(prox: Prox | None, layers: int, owner: str = "the solver") -> nn.Module | None:
    """What a solver keeps of its argument: one module, or a `ModuleList` with one per layer."""
    if prox is None:
        return None
    per_layer = isinstance(prox, Sequence | nn.ModuleList)
    modules = [*prox] if isinstance(prox, Sequence | nn.ModuleList) else [prox]
    for module in modules:
        way_out = "give an instance of an nn.Module with forward(v, threshold), or a list of them"
        require(isinstance(module, nn.Module), f"prox holds a {type(module).__name__}; {way_out}")
        too_many = f"{type(module).__name__} takes more than (v, threshold); pass a controller as {{'controller': it}}"
        require(_required_arguments(module) <= 2, too_many)
    if not per_layer:
        return modules[0]
    mismatch = f"prox has {len(modules)} modules and {owner} has {layers} layers; give one module, or one per layer"
    require(len(modules) == layers, mismatch)
    return nn.ModuleList(modules)


def give_prox(prox: Prox | None, solvers: Mapping[str, Any], names: Sequence[str]) -> None:
    """Set it in the named `solvers`, or without `names` in all. After an error none has changed."""
    for name in names:
        require(name in solvers, f"this twin has no solver {name!r} with a soft threshold; use {', '.join(solvers)}")
    kept = {name: checked_prox(prox, solvers[name].layers, name) for name in names or solvers}
    for name, module in kept.items():
        solvers[name].prox = module


def shrink(prox: nn.Module | None, layer: int, v: Point, threshold: Tensor) -> Point:
    """The proximal step of the 0-based `layer`. A user's module always sees a complex tensor."""
    if isinstance(v, Planes):
        if prox is None:
            return v * kept_share(v.power(), threshold)
        return Planes.of(shrink(prox, layer, v.complex(), threshold))
    if prox is None:
        return soft_threshold(v, threshold)
    result = (prox[layer] if isinstance(prox, nn.ModuleList) else prox)(v, threshold.expand(v.shape))
    if not (isinstance(result, Tensor) and result.shape == v.shape and result.is_complex()):
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise InputError(f"prox returned {found}; return a complex tensor shaped like v, {list(v.shape)}")
    return result.to(v.dtype)
