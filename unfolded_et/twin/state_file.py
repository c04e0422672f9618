"""A tracker's state on disk: an .npz archive of plain arrays under a JSON header, with no pickles."""

import hashlib
import json
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded_et.atomic import replacing
from unfolded_et.errors import InputError
from unfolded_et.settings import as_mapping, build, check_version, require, shipped_models
from unfolded_et.twin import state_v1, state_v2, state_v3
from unfolded_et.twin.parts import PARTS, field_names
from unfolded_et.twin.state import TwinState

STATE_VERSION = 4


class Owner(Protocol):
    """What a state file records of the model that wrote it."""

    kind: ClassVar[str]
    name: str
    settings: Any

    def state_dict(self) -> dict[str, Any]: ...

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]: ...


def write_state(path: Path, state: TwinState, model: Owner, notes: Mapping[str, Any] | None = None) -> None:
    """`notes` are plain values for `read_notes`. The state is whole without them."""
    require(isinstance(state, TwinState), f"a {type(state).__name__} is no state; pass track.state or a step's result")
    arrays: dict[str, Any] = {}
    owner = {"name": model.name, "kind": model.kind, "settings": as_mapping(model.settings)}
    owner["weights"] = _digest(model.weights_behind(state))
    header = {"format_version": STATE_VERSION, "model": owner, "state": _encode(state, "state", arrays)}
    header |= {"notes": notes} if notes else {}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def read_state(path: Path, model: Owner) -> TwinState:
    """A shipped name stays the same model when a release changes it; any other goes by its content."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        check_version(version := header["format_version"], STATE_VERSION, path)
        if version == 1:
            header = state_v1.migrated(header, arrays)
        if version <= 2:
            header = state_v2.migrated(header, arrays)
        if version <= 3:
            header = state_v3.migrated(header)
        owner = header["model"]
        same_name = owner["name"] == model.name
        shipped = same_name and model.name in shipped_models()
        other = f"model '{owner['name']}'" + " with other settings or weights" * same_name
        refusal = f"{path} is a state of {other}, not of '{model.name}'; use that model, or name a new state file"
        require(owner["kind"] == model.kind and (shipped or _same_settings(owner["settings"], model.settings)), refusal)
        state = _decode(header["state"], arrays)
        if version == 1:
            weights = {k: v for k, v in model.state_dict().items() if k.startswith(state_v1.WEIGHTED_PARTS)}
        else:
            weights = model.weights_behind(state)
        same_weights = owner["weights"] == _digest(weights)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or 'it is damaged'}; check the path") from error
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or is no twin state; restore it, or name a new file") from error
    if same_weights:
        return state
    require(shipped, refusal)
    warnings.warn(f"{path} was written by other weights of '{model.name}'; its estimate serves as a map", stacklevel=3)
    return state.as_map()


def read_notes(path: Path) -> dict[str, Any]:
    """Of a file that `read_state` has taken."""
    with np.load(path, allow_pickle=False) as archive:
        return dict(json.loads(str(archive["header"])).get("notes", {}))


def _encode(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Tensor):
        arrays[key] = value.numpy(force=True)
        return {"array": key}
    for tag, part in PARTS.items():
        if type(value) is part:
            fields = {name: _encode(getattr(value, name), f"{key}.{name}", arrays) for name in field_names(part)}
            return {"part": tag, "fields": fields}
    if type(value) in (tuple, torch.Size):
        return [_encode(item, f"{key}.{i}", arrays) for i, item in enumerate(value)]
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"{key} is a {type(value).__name__}, which is not registered with `stored`")


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return torch.from_numpy(arrays[value["array"]])
    return PARTS[value["part"]](**{name: _decode(item, arrays) for name, item in value["fields"].items()})


def _same_settings(written: dict[str, Any], settings: Any) -> bool:
    """A section, or a setting in one, that did not exist when the state was written cannot have shaped it."""
    sections = {name: section for name, section in as_mapping(settings).items() if isinstance(section, dict)}
    filled = {name: sections.get(name, {}) | own for name, own in written.items() if isinstance(own, dict)}
    return build(type(settings), sections | written | filled) == settings


def _digest(weights: Mapping[str, Tensor]) -> str:
    """Untrained factors are zero and do not count, so a release may add some."""
    digest = hashlib.sha256()
    for _, value in sorted(weights.items()):
        if value.any():
            real = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
            digest.update(real.float().numpy(force=True).astype("<f4").tobytes())
    return digest.hexdigest()
