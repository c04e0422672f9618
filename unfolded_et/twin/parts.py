"""The parts of a state: nested frozen dataclasses and tuples of tensors and plain values."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT

Part = TypeVar("Part", bound=type)
# These tags and their parts' field names are the state file's format. Class names are not.
PARTS: dict[str, type] = {"dense-pilots": DenseOperator, "grid-pilots": SubsampledDFT, "beam-pilots": BeamSounding}
# The metadata of a dataclass field that only saves work. It is not stored, and a mapped copy goes without it.
DERIVED = {"derived": True}


def stored(tag: str) -> Callable[[Part], Part]:
    """Let a state file hold a dataclass or a named tuple, under a `tag` that never changes."""

    def register(part: Part) -> Part:
        if PARTS.setdefault(tag, part) is not part:
            raise ValueError(f"the tag '{tag}' belongs to {PARTS[tag].__name__}")
        return part

    return register


def field_names(part: Any) -> tuple[str, ...]:
    """Of a dataclass or a named tuple, or of its type."""
    if hasattr(part, "_fields"):
        return part._fields
    return tuple(field.name for field in dataclasses.fields(part) if field.metadata != DERIVED)


def map_tensors(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply `function` to matching tensors of states, or of their parts, that share one structure."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if dataclasses.is_dataclass(first) and not isinstance(first, type):
        names = field_names(first)
        parts = {name: map_tensors(function, *(getattr(each, name) for each in (first, *others))) for name in names}
        return type(first)(**parts)
    if isinstance(first, tuple):
        items = [map_tensors(function, *group) for group in zip(first, *others, strict=True)]
        return type(first)(*items) if hasattr(first, "_fields") else tuple(items)
    return first


def contents(*parts: Any) -> list[Any]:
    """The parts and all that they hold, at any depth. Quick enough for every step."""
    found = list(parts)
    for value in found:
        if isinstance(value, tuple):
            found += value
        elif "__dataclass_fields__" in type(value).__dict__:
            found += vars(value).values()
    return found
