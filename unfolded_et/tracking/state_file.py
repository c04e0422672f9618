"""A tracker's state on disk: an .npz archive of plain arrays under a JSON header, with no pickles."""

import dataclasses
import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.atomic import replacing
from unfolded_et.errors import InputError
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT
from unfolded_et.settings import as_mapping, build, check_version, require, shipped_models
from unfolded_et.tracking.state import Alignment, Belief, EpochRecord, TwinState

STATE_VERSION = 1
# These names and their fields' names are the file format.
PARTS = {part.__name__: part for part in (TwinState, Belief, Alignment, EpochRecord, DenseOperator, SubsampledDFT)}


def write_state(path: Path, state: TwinState, name: str, settings: Any, model: nn.Module) -> None:
    require(isinstance(state, TwinState), f"a {type(state).__name__} is no state; pass track.state or a step's result")
    arrays: dict[str, Any] = {}

    def encode(value: Any, key: str) -> Any:
        if isinstance(value, Tensor):
            arrays[key] = value.numpy(force=True)
            return key
        if type(value) in PARTS.values():
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            return {"part": type(value).__name__, **{n: encode(getattr(value, n), f"{key}.{n}") for n in names}}
        return [encode(item, f"{key}.{i}") for i, item in enumerate(value)] if isinstance(value, tuple) else value

    owner = {"name": name, "type": type(model).__name__, "settings": as_mapping(settings), "weights": _digest(model)}
    header = {"format_version": STATE_VERSION, "model": owner, "state": encode(state, "state")}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def read_state(path: Path, name: str, settings: Any, model: nn.Module) -> TwinState:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:

            def decode(value: Any) -> Any:
                if isinstance(value, str):
                    return torch.from_numpy(archive[value])
                if isinstance(value, dict):
                    return PARTS[value["part"]](**{key: decode(item) for key, item in value.items() if key != "part"})
                return tuple(map(decode, value)) if isinstance(value, list) else value

            header = json.loads(str(archive["header"]))
            check_version(header["format_version"], STATE_VERSION, path)
            _check_owner(path, header["model"], name, settings, model)
            return decode(header["state"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or 'it is damaged'}; check the path") from error
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or is no twin state; restore it, or name a new file") from error


def _check_owner(path: Path, owner: dict[str, Any], name: str, settings: Any, model: nn.Module) -> None:
    """A shipped name stays the same model when a release retunes it; any other goes by its content."""
    if owner["name"] == name and name in shipped_models():
        return
    same_type = owner["type"] == type(model).__name__
    if not (same_type and build(type(settings), owner["settings"]) == settings and owner["weights"] == _digest(model)):
        other = f"model '{owner['name']}'" + (" with other settings or weights" if owner["name"] == name else "")
        raise InputError(f"{path} is a state of {other}, not of '{name}'; use that model, or name a new state file")


def _digest(model: nn.Module) -> str:
    """Of the learned weights. Untrained factors are zero and do not count, so a release may add some."""
    digest = hashlib.sha256()
    for _, value in sorted(model.state_dict().items()):
        if value.any():
            digest.update(value.float().numpy(force=True).astype("<f4").tobytes())
    return digest.hexdigest()
