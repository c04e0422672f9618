"""The flags that say which channels and pilots a command works on. Python passes them as keywords."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.protocol import check_seed
from unfolded_et.channels.sounding import Sounding
from unfolded_et.errors import InputError
from unfolded_et.settings import require, shipped_configs, suggestion

Channels = str | os.PathLike[str] | np.ndarray | Tensor | None

# Every field of `Sounding` is a flag, under its own name unless it is listed here.
RENAMED = {"snr_db": "snr", "kind": "pilot_kind", "moving": "moving_comb"}
SOUNDING_FLAGS = {RENAMED.get(field.name, field.name): field.name for field in fields(Sounding)}


@dataclass(frozen=True)
class SourceFlags:
    """Those that do not describe the pilots."""

    axes: str | None = None
    variable: str | None = None
    protocol: str | None = None
    trajectories: int | None = None
    seed: int | None = None
    array: tuple[int, ...] | None = None
    score_from: int | None = None
    skip_columns: tuple[int, ...] | None = None
    radio: str | None = None
    wifi_turns: int | None = None

    def __post_init__(self) -> None:
        count = self.trajectories
        require(count is None or count >= 1, f"--trajectories is {count}; give 1 or more")
        check_seed(self.seed)


FLAGS = (*SOUNDING_FLAGS, *(field.name for field in fields(SourceFlags)))


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are set, in plain values."""
    for name in flags:
        require(name in FLAGS, f"unknown keyword '{name}'; {suggestion(name, FLAGS)}")
    given = {name: plain(value) for name, value in flags.items() if value is not None}
    if isinstance(given.get("skip_columns"), str):
        given["skip_columns"] = listed_columns(given["skip_columns"])
    return given


def check_array(array: tuple[int, ...], antennas: int) -> None:
    fits, given = min(array) >= 1 and math.prod(array) == antennas, ",".join(map(str, array))
    require(fits, f"--array is {given}; give sizes whose product is the {antennas} antennas")


def listed_columns(text: str) -> tuple[int, ...]:
    if text == "none":
        return ()
    ranges = [re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", part) for part in text.split(",")]
    spans = [range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0) for found in ranges]
    require(all(spans), f"--skip-columns '{text}' is no list of 0-based columns and rising ranges, such as 0,27-37")
    return tuple(sorted(set().union(*spans)))


def pick_device(name: str | torch.device | None) -> torch.device:
    """CUDA where present. MPS solves complex systems wrongly, so it is used only when asked for."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device '{name}' is not available here; use --device cpu") from None
    return torch.device(name)


def listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def resolved_channels(channels: Channels) -> Path | np.ndarray | str | None:
    """A file, an array, or as text a protocol."""
    if isinstance(channels, Tensor):
        return channels.numpy(force=True)
    if channels is None or isinstance(channels, np.ndarray):
        return channels
    way_out = "give an array [B,T,A,K], a file or a protocol's name"
    require(isinstance(channels, str | os.PathLike), f"channels is a {type(channels).__name__}; {way_out}")
    path = Path(channels).expanduser()
    is_named = str(path) in shipped_configs("protocol") and not path.is_file()
    return str(path) if is_named or path.suffix.lower() in (".yaml", ".yml") else path


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
