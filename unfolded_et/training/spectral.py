"""What only the spectral prior needs of training: a site to learn, and the parts that an older run did not have."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unfolded_et.engines.spectral.inference import Inference
from unfolded_et.engines.spectral.site import Site
from unfolded_et.engines.twin import Twin
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.sources import FileSource


def _site_files(twin: nn.Module, data: TrajectoryData) -> list[FileSource]:
    """Those of the first channel file's array, if the spectral prior gets their pilots."""
    is_used = isinstance(twin, Twin) and twin.spectral is not None and set(data.conditions.pilot_kinds) != {"gaussian"}
    files = [source for source, _ in data.sources if is_used and isinstance(source, FileSource)]
    return [file for file in files if file.grid == files[0].grid]


def _site(twin: nn.Module) -> Site | None:
    return next((part for part in twin.modules() if isinstance(part, Site) and part.antennas), None)


def _respecify(twin: Any, **changes: Any) -> Inference:
    """Change the spectral prior's settings in place, so that what is frozen stays so."""
    twin.spectral.settings = replace(twin.spectral.settings, **changes)
    twin.settings = replace(twin.settings, spectral=twin.spectral.settings)
    return twin.spectral.inference


def add_site(twin: nn.Module, data: TrajectoryData) -> None:
    if (files := _site_files(twin, data)) and _site(twin) is None:
        _respecify(twin, site_antennas=files[0].grid[0]).site = Site(files[0].grid[0])


def fit_site_modes(twin: nn.Module, data: TrajectoryData, device: torch.device) -> bool:
    """Whether there were any to fit."""
    files, site = _site_files(twin, data), _site(twin)
    if not files or site is None or site.antennas != files[0].grid[0]:
        return False
    channels = torch.cat([file.parts["fit"][:, : min(each.longest for each in files)] for file in files])
    site.fit_modes(to_channel(channels, files[0].grid).to(device), files[0].layout[0])
    return True


def drop_later_parts(twin: nn.Module, weights: Collection[str]) -> None:
    """A run that has saved these `weights` goes on without the parts that its starting model has gained since."""

    def is_new(part: str) -> bool:
        return any(part in f".{name}" for name in twin.state_dict()) and not any(part in f".{name}" for name in weights)

    if is_new(".site."):
        _respecify(twin, site_antennas=0).site = Site(0)
    if is_new(".audit."):
        _respecify(twin, audited=False).audit = None
    if isinstance(twin, Twin) and is_new(".spectral."):
        twin.spectral, twin.settings = None, replace(twin.settings, spectral=None)
