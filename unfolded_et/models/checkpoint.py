"""Self-describing checkpoints: plain values and tensors, read without unpickling code.

Of a user's own modules a checkpoint holds the weights and the classes' names. Whoever opens it brings the code.
"""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_et.atomic import replacing
from unfolded_et.errors import InputError
from unfolded_et.models.kinds import describe, from_description
from unfolded_et.models.own import OWN_KIND, Model, OwnModel
from unfolded_et.models.proxes import TwinProx, put_prox
from unfolded_et.settings import check_version, require
from unfolded_et.twin.tracker import Tracker

CHECKPOINT_VERSION = 1
# A training run's .ckpt holds the same entry beside Lightning's own.
ENTRY = "unfolded_et"


def checkpoint_entry(model: Model, training: dict[str, Any]) -> dict[str, Any]:
    """`training` records how the weights came about."""
    weights = {name: value.detach().cpu().clone() for name, value in model.state_dict().items()}
    entry = {"format_version": CHECKPOINT_VERSION, "model": describe(model), "weights": weights}
    return {ENTRY: {**entry, "training": training}}


def write_checkpoint(path: Path, model: Model, training: dict[str, Any]) -> None:
    write_entry(path, checkpoint_entry(model, training))


def write_entry(path: Path, entry: dict[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save(entry, file)


def read_entry(path: Path) -> dict[str, Any]:
    require(path.is_file(), f"there is no file {path}; check the path")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises a different type for each kind of damage
        raise InputError(
            f"{path} is damaged, holds pickled code or is no checkpoint; use a .pt or .ckpt file that training wrote"
        ) from error
    entry = content.get(ENTRY) if isinstance(content, dict) else None
    if not isinstance(entry, dict):
        raise InputError(f"{path} holds no twin; use a .pt or .ckpt file that `unfolded-et train` wrote")
    check_version(entry.get("format_version"), CHECKPOINT_VERSION, path)
    require(isinstance(entry.get("model"), dict), f"{path} has lost its settings; use an unedited checkpoint")
    return entry


def holds_network(entry: dict[str, Any]) -> bool:
    return entry["model"].get("kind") == OWN_KIND


def read_checkpoint(path: Path, prox: TwinProx | None = None) -> Tracker:
    """If it was saved with a `prox`, a copy of this one takes those weights. Otherwise this one plays no part."""
    entry = read_entry(path)
    settings = dict(entry["model"])
    require(not holds_network(entry), _needs_code(path, "network", settings.get("code")))
    saved = settings.pop("prox", {})
    tracker = from_description(settings)
    if not saved:
        _fill(tracker, entry, path, "its settings; use an unedited checkpoint")
        return tracker
    if prox is None:
        raise InputError(_needs_code(path, "prox", next(iter(saved.values()))))
    prox = deepcopy(prox if isinstance(prox, Mapping) else dict.fromkeys(saved, prox))
    places = ", ".join(f"{code} in {name}" for name, code in saved.items())
    misfit = f"this prox; give what it was trained with: {places}"
    require(prox.keys() == saved.keys(), f"the weights in {path} do not fit {misfit}")
    put_prox(tracker, prox)
    _fill(tracker, entry, path, misfit)
    return tracker


def read_network(path: Path, network: nn.Module) -> OwnModel:
    """A copy of `network` with the weights that training gave it."""
    entry = read_entry(path)
    require(holds_network(entry), f"{path} holds a twin and no network; load it without one")
    code = entry["model"].get("code")
    require(isinstance(network, nn.Module), f"{path} holds the weights of a {code}; give an instance of that module")
    model = OwnModel(deepcopy(network))
    _fill(model, entry, path, f"this {model.name}; give a {code} of the sizes that it was trained with")
    return model


def _needs_code(path: Path, argument: str, code: object) -> str:
    return (
        f"{path} needs the code of its {argument}, {code}, which a checkpoint never imports; "
        f"pass {argument}= to et.load, or name it as FILE.py:NAME@{path}"
    )


def _fill(model: Model, entry: dict[str, Any], path: Path, misfit: str) -> None:
    try:
        model.load_state_dict(entry["weights"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"the weights in {path} do not fit {misfit}") from error
    finite = all(parameter.isfinite().all() for parameter in model.parameters())
    require(finite, f"{path} holds non-finite weights; use an earlier checkpoint")
    # One module in the place of several would keep only the last one's weights.
    kept = (
        p.cpu().equal(entry["weights"][name].to(p.dtype)) for name, p in model.named_parameters(remove_duplicate=False)
    )
    require(all(kept), f"the weights in {path} do not fit {misfit}, as a module of its own for each")
    model.trained = True
