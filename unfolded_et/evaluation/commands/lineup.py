"""Which models a comparison runs, and under which labels."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.flags import listed
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.scoring.withholding import Withholding
from unfolded_et.models.loading import open_model, own_random_numbers, shipped_name
from unfolded_et.models.own import Model, OwnModel, code_name
from unfolded_et.models.user_code import instance_of, named_code
from unfolded_et.sensing.grid import Grid
from unfolded_et.settings import require, shipped_models
from unfolded_et.twin.tracker import Tracker

Given = str | os.PathLike[str] | Callable[..., Any]
Models = Given | Sequence[Given] | Mapping[str, Given]

OFF_GRID = "-offgrid"
# Beyond these sizes, a trajectory takes these models minutes.
LARGE_GRID, WIDE_GRID = 1024, 8192  # bins
MOST_SCATTERED_PILOTS = 128  # per epoch, for `wiener`, where antennas hear different tones
WIDE_COMB = 32  # tones


class Lineup(NamedTuple):
    trackers: dict[str, Model]
    settings: dict[str, str]  # which variant each label stands for


def compiled(models: dict[str, Model]) -> dict[str, Model]:
    """With compiled copies of those that can be."""
    able = {name: each for name, each in models.items() if isinstance(each, Tracker) and each.compiles}
    require(len(able) > 0, "none of these models can be compiled; add unrolled to --models, or drop --compile")
    return models | {name: copy(each).use_compiled() for name, each in able.items()}


def with_suited_paper_mode(models: Sequence[str], off_grid: bool) -> list[str]:
    """For a standing list of models, where `paper` means whichever of its presets suits the channels."""
    return [model + OFF_GRID if off_grid and model == "paper" else model for model in models]


def default_models(grid: Grid, sounding: Sounding) -> tuple[list[str], list[str]]:
    """The models to run, and those that are left out as too slow."""
    bins, rows = math.prod(grid), sounding.rows(grid)
    same_tones = sounding.kind == "srs" or sounding.through_beams
    quick = {"learned": True, "paper": bins <= WIDE_GRID}
    if sounding.kind != "gaussian":
        even_comb = sounding.kind == "comb" and bins % rows == 0 and rows % grid[0] == 0
        quick |= {"interpolate": True, "denoise": True}
        quick["wiener"] = same_tones or even_comb or rows <= MOST_SCATTERED_PILOTS
    quick |= dict.fromkeys(("sbl", "kalman", "kf-cs"), bins <= LARGE_GRID)
    if not same_tones and LARGE_GRID < bins <= WIDE_GRID:
        quick["static-fista"] = True
    return [name for name in quick if quick[name]], [name for name in quick if not quick[name]]


def default_models_on_pilots(recording: Recording, plan: Withholding) -> tuple[list[str], list[str]]:
    pilots = recording.pilots
    alike = Sounding(kind="srs")
    if not plan.shared_tones:
        alike = Sounding(min(pilots.y.shape[-1], pilots.bins), kind="random" if pilots.phi is None else "gaussian")
    grid, rows = pilots.grid or (1, pilots.bins), pilots.y.shape[-1]
    quick, slow = default_models(grid, alike)
    # Withheld tones break the product form that makes wiener quick on a fixed comb or a sweep.
    is_wide = (
        rows > MOST_SCATTERED_PILOTS if pilots.beams is not None else plan.cycle == 1 and rows > WIDE_COMB * grid[0]
    )
    if is_wide and "wiener" in quick:
        return [name for name in quick if name != "wiener"], [*slow, "wiener"]
    return quick, slow


def line_up(models: Models, off_grid: bool) -> Lineup:
    """Load `models`. A shipped baseline takes the settings that suit the channels; `paper` is always itself."""
    lineup = Lineup({}, {})
    for label, given in _labelled(models).items():
        with own_random_numbers():
            model, lineup.settings[label] = _opened(given, label, off_grid)
        if isinstance(model, OwnModel):
            model.name = label
        lineup.trackers[label] = model
    return lineup


def _labelled(models: Models) -> dict[str, Given]:
    if isinstance(models, Mapping):
        return {str(label): model for label, model in models.items()}
    entries: Sequence[Any] = (
        listed(models) if isinstance(models, str) else models if isinstance(models, Sequence) else [models]
    )
    entries = [shipped_name(entry) or entry for entry in entries]
    names, labelled = [entry for entry in entries if isinstance(entry, str)], dict[str, Given]()
    for entry in entries:
        if isinstance(entry, str) and entry in labelled.values():
            continue
        label = _label(entry)
        while label in labelled or (label in names and label != entry):
            label += "+"
        labelled[label] = entry
    return labelled


def _label(given: Given) -> str:
    if not isinstance(given, str | os.PathLike):
        return given.name if isinstance(given, Tracker) else code_name(given).strip("<>")
    if shipped_name(given):
        return str(given)
    if (code := named_code(os.fspath(given))) is not None:
        if code.model is None or shipped_name(code.model):
            return code.name if code.model is None else f"{code.name}@{code.model}"
        given = code.model
    # Every training run names its result model.pt, so its folder says more.
    path = Path(given).resolve()
    return path.parent.name if path.name == "model.pt" else path.stem


def _opened(given: Given, label: str, off_grid: bool) -> tuple[Model, str]:
    """The model, and which variant it is."""
    if not isinstance(given, str | os.PathLike):
        code = instance_of(given)
        return (code, "given") if isinstance(code, Tracker) else (OwnModel(code, label), "own")
    if (name := shipped_name(given)) is None:
        model = open_model(given if isinstance(given, str) else str(Path(given).expanduser().resolve()))
        return model, "own" if isinstance(model, OwnModel) else "file"
    has_both = name + OFF_GRID in shipped_models()
    name += OFF_GRID * (off_grid and has_both and name != "paper")
    return open_model(name), "off-grid" if name.endswith(OFF_GRID) else "on-grid" if has_both else "-"
