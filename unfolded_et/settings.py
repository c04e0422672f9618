"""Read YAML files and turn their mappings into checked, frozen dataclasses."""

import codecs
import dataclasses
import difflib
import json
import math
import re
import types
import typing
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, TypeVar

import yaml

from unfolded_et.atomic import replacing
from unfolded_et.errors import InputError, prefixed

CONFIG_VERSION = 1
Settings = TypeVar("Settings")


def shipped(folder: str) -> Path:
    """`configs` or `checkpoints`: inside an installed wheel, or beside the package in a checkout."""
    package = Path(__file__).resolve().parent
    bundled = package / "shipped" / folder
    return bundled if bundled.is_dir() else package.parent / folder


def shipped_configs(noun: str) -> dict[str, Path]:
    """By name, those of a model, a protocol or a radio."""
    return {path.stem: path for path in sorted((shipped("configs") / f"{noun}s").glob("*.yaml"))}


def shipped_models() -> dict[str, Path]:
    """The file behind each shipped model name."""
    trained = {path.stem: path for path in shipped("checkpoints").glob("*.pt")}
    return dict(sorted((shipped_configs("model") | trained).items()))


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        if "\N{REPLACEMENT CHARACTER}" in node.value:
            problem = "its code page is unknown, so save the file as UTF-8"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return super().construct_scalar(node)


# YAML 1.1 reads 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)


def typed(value: Any) -> Any:
    """The number or list that a command line has left as text."""
    try:
        return yaml.load(value, _Loader) if isinstance(value, str) else value
    except yaml.YAMLError:
        return value


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a config file, without its `format_version`."""
    try:
        content = yaml.load(_decoded(path.read_bytes()), _Loader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise InputError(f"{place}: {getattr(error, 'problem', 'not text')}; correct the YAML") from error
    require(isinstance(content, dict), f"{path} holds no 'key: value' lines; start from a copy of a shipped config")
    check_version(content.pop("format_version", CONFIG_VERSION), CONFIG_VERSION, path)
    return content


def _decoded(raw: bytes) -> str:
    """Editors save UTF-8, UTF-16, or a code page that only the comments need. Web pages leave no-break spaces."""
    try:
        return raw.decode(json.detect_encoding(raw)).replace("\xa0", " ")
    except UnicodeDecodeError:  # nothing says which code page it is, so only its ASCII is trusted
        return raw.removeprefix(codecs.BOM_UTF8).replace(b"\xa0", b" ").decode("ascii", "replace")


def write_yaml(path: Path, content: dict[str, Any], comment: str = "") -> None:
    text = yaml.safe_dump({"format_version": CONFIG_VERSION, **content}, sort_keys=False, allow_unicode=True)
    with replacing(path) as scratch:
        scratch.write_text("".join(f"# {line}\n" for line in comment.splitlines()) + text, encoding="utf-8")


def check_version(found: object, newest: int, path: Path) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(f"{path} has format version {found!r} and this release reads up to {newest}; upgrade")


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_within(settings: object, low: float, high: float, *names: str, strict: bool = False) -> None:
    """Check that the named fields lie in [low, high], or in (low, high) if `strict`."""
    for name in names:
        value = getattr(settings, name)
        if not (low < value < high if strict else low <= value <= high):
            bounds = f"{'above' if strict else 'at least'} {low}"
            if high < math.inf:
                bounds += f" and {'below' if strict else 'at most'} {high}"
            raise InputError(f"{name} is {value}; it must be {bounds}")


def suggestion(unknown: str, known: Collection[str]) -> str:
    near = difflib.get_close_matches(unknown, known, 1, cutoff=0.65)
    return f"did you mean '{near[0]}'?" if near else f"use one of {', '.join(known)}"


def build(kind: type[Settings], values: object, place: str = "") -> Settings:
    """An instance of the dataclass `kind` from a mapping; `place` prefixes keys in messages."""
    if not isinstance(values, dict):
        raise InputError(f"{place.rstrip('.')} is {values!r}; it must hold 'key: value' lines")
    hints = typing.get_type_hints(kind)
    for key in values:
        if key not in hints:
            raise InputError(f"unknown key '{place}{key}'; {suggestion(str(key), hints)}")
    values = dict(values)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in values and field.default is field.default_factory:
            raise InputError(f"key '{place}{field.name}' is missing; add it")
        if isinstance(values.get(field.name), dict) and callable(field.default_factory):
            # A section that is given in part keeps this field's own defaults for the rest.
            values[field.name] = as_mapping(field.default_factory()) | values[field.name]
    converted = {key: _convert(hints[key], value, f"{place}{key}") for key, value in values.items()}
    with prefixed(place):
        return kind(**converted)


def _convert(hint: Any, value: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _convert(arguments[0], value, key)
    if dataclasses.is_dataclass(hint):
        return build(typing.cast(type, hint), value, f"{key}.")
    if origin is Literal:
        require(value in arguments, f"{key} is {value!r}; use one of {', '.join(map(str, arguments))}")
        return value
    if origin is tuple:
        require(isinstance(value, list | tuple), f"{key} is {value!r}; write it as a [list]")
        parts = arguments[:1] * len(value) if arguments[-1] is Ellipsis else arguments
        require(len(parts) == len(value), f"{key} has {len(value)} entries; give {len(parts)}")
        return tuple(_convert(part, item, key) for part, item in zip(parts, value, strict=True))
    if hint in (int, float):
        number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        wanted = "a whole number" if hint is int else "a finite number, with a decimal point"
        require(number and hint(value) == value, f"{key} is {value!r}; it must be {wanted}")
        return hint(value)
    require(isinstance(value, hint), f"{key} is {value!r}; it must be {'true or false' if hint is bool else 'text'}")
    return value


def as_mapping(settings: Any) -> Any:
    """The inverse of `build`: plain dicts, lists and scalars."""
    if dataclasses.is_dataclass(settings):
        return {field.name: as_mapping(getattr(settings, field.name)) for field in dataclasses.fields(settings)}
    return [as_mapping(item) for item in settings] if isinstance(settings, tuple) else settings


def changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    """A checked copy of `settings` with dotted keys replaced, such as {"gate.risk": 0.01}."""
    values = as_mapping(settings)
    for key, value in changes.items():
        *parents, last = key.split(".")
        section = values
        for parent in parents:
            if section.get(parent) is None:
                section[parent] = {}
            section = section[parent]
            require(isinstance(section, dict), f"unknown key '{key}'; '{parent}' is a value and has no keys")
        section[last] = value
    return build(type(settings), values)


def flattened(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def read_named(kind: type[Settings], noun: str, name: str) -> Settings:
    """Settings from a YAML file, or by `name` from the shipped folder of that `noun`, such as `configs/radios`."""
    known = shipped_configs(noun)
    path = known.get(name, Path(name))
    require(path.is_file(), f"no {noun} '{name}'; give a YAML file or one of {', '.join(known)}")
    content = read_yaml(path)
    with prefixed(f"{path}: "):
        return build(kind, content)
