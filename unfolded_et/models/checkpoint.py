"""Self-describing checkpoints: plain values and tensors, read without unpickling code."""

from pathlib import Path
from typing import Any

import torch

from unfolded_et.atomic import replacing
from unfolded_et.errors import InputError
from unfolded_et.models.kinds import describe, from_description
from unfolded_et.settings import check_version, require
from unfolded_et.tracking.tracker import Tracker

CHECKPOINT_VERSION = 1
# A training run's .ckpt holds the same entry beside Lightning's own.
ENTRY = "unfolded_et"


def checkpoint_entry(tracker: Tracker, training: dict[str, Any]) -> dict[str, Any]:
    """`training` records how the weights came about."""
    weights = {name: value.detach().cpu().clone() for name, value in tracker.state_dict().items()}
    entry = {"format_version": CHECKPOINT_VERSION, "model": describe(tracker), "weights": weights}
    return {ENTRY: {**entry, "training": training}}


def write_checkpoint(path: Path, tracker: Tracker, training: dict[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint_entry(tracker, training), file)


def read_checkpoint(path: Path) -> Tracker:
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
    try:
        tracker = from_description(entry["model"])
        tracker.load_state_dict(entry["weights"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"the weights in {path} do not fit its settings; use an unedited checkpoint") from error
    finite = all(parameter.isfinite().all() for parameter in tracker.parameters())
    require(finite, f"{path} holds non-finite weights; use an earlier checkpoint")
    tracker.trained = True
    return tracker
