"""The flags that say which channels and pilots a command works on. Python passes them as keywords."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.sounding import Sounding
from unfolded_et.errors import InputError
from unfolded_et.evaluation.recording import Recording, open_recording
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.files.pilot_file import holds_only_pilots
from unfolded_et.settings import build, require, shipped

Channels = str | os.PathLike[str] | np.ndarray | Tensor | None

# Every field of `Sounding` is a flag, under its own name unless it is listed here.
RENAMED = {"snr_db": "snr", "kind": "pilot_kind", "moving": "moving_comb"}
SOUNDING_FLAGS = {RENAMED.get(field.name, field.name): field.name for field in fields(Sounding)}
SUIT_RECORDINGS = ("variable", "trajectories", "array", "score_from", "wifi_turns")


@dataclass(frozen=True)
class SourceFlags:
    """The other arguments of `open_source`."""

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


FLAGS = (*SOUNDING_FLAGS, *(field.name for field in fields(SourceFlags)))


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are set, in plain values."""
    for name in flags:
        near = difflib.get_close_matches(name, FLAGS, 1)
        fix = f"did you mean '{near[0]}'?" if near else f"use some of {', '.join(FLAGS)}"
        require(name in FLAGS, f"unknown keyword '{name}'; {fix}")
    given = {name: plain(value) for name, value in flags.items() if value is not None}
    return given | (
        {"skip_columns": listed_columns(text)} if isinstance(text := given.get("skip_columns"), str) else {}
    )


def listed_columns(text: str) -> tuple[int, ...]:
    if text == "none":
        return ()
    ranges = [re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", part) for part in text.split(",")]
    spans = [range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0) for found in ranges]
    require(all(spans), f"--skip-columns '{text}' is no list of 0-based columns and rising ranges, such as 0,27-37")
    return tuple(sorted(set().union(*spans)))


def source_of(channels: Channels, flags: Mapping[str, Any], tuning: bool = False) -> Source:
    flags, channels = given_flags(flags), _resolved(channels)
    sounding = {field: flags.pop(name) for name, field in SOUNDING_FLAGS.items() if name in flags}
    if isinstance(channels, str):
        require("protocol" not in flags, "the protocol is named twice; leave out --protocol")
        channels, flags["protocol"] = None, channels
    return open_source(channels, **vars(build(SourceFlags, flags)), sounding=sounding, tuning=tuning)


def recording_of(channels: Channels, flags: Mapping[str, Any], pilots_only: bool, **others: Any) -> Recording | None:
    """The pilots to score on, if `channels` names recorded ones. Those of `others` that are set need the truth."""
    flags, path = given_flags(flags), _resolved(channels)
    if not isinstance(path, Path):
        require(not pilots_only, "--pilots-only needs a pilot file; name one")
        return None
    if not pilots_only and ("axes" in flags or not holds_only_pilots(path, flags.get("variable"))):
        return None
    for name in (*flags, *filter(others.get, others)):
        refusal = f"--{name.replace('_', '-')} needs true channels, and {path} is read as pilots; drop it"
        require(name in SUIT_RECORDINGS, refusal)
    chosen = build(SourceFlags, flags)
    return open_recording(path, chosen.variable, chosen.trajectories, chosen.array, chosen.wifi_turns)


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


def _resolved(channels: Channels) -> Path | np.ndarray | str | None:
    """A file, an array, or as text a protocol."""
    if isinstance(channels, Tensor):
        return channels.numpy(force=True)
    if channels is None or isinstance(channels, np.ndarray):
        return channels
    way_out = "give an array [B,T,A,K], a file or a protocol's name"
    require(isinstance(channels, str | os.PathLike), f"channels is a {type(channels).__name__}; {way_out}")
    path, protocols = Path(channels).expanduser(), (shipped("configs") / "protocols").glob("*.yaml")
    is_named = str(path) in (protocol.stem for protocol in protocols) and not path.is_file()
    return str(path) if is_named or path.suffix.lower() in (".yaml", ".yml") else path


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
