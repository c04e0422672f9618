"""What `estimate` notes in a state file about the pilot files that have gone into it."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_et.files.pilot_file import PilotFile, mended
from unfolded_et.settings import require

REMEMBERED_FILES = 100


def next_file(
    path: Path, logged: PilotFile, notes: dict[str, Any], wifi_turns: int | None
) -> tuple[PilotFile, dict[str, Any]]:
    """The `logged` pilots, mended as those before them were, and the notes once they are tracked."""
    epochs = [hashlib.sha256(y.tobytes()).hexdigest()[:16] for y in logged.y.swapaxes(0, 1) if y.any()]
    last_epochs = notes.get("last_epochs", [])
    # A clock refuses old pilots by itself, and those of a still channel without noise do repeat.
    if logged.time is None and logged.time_s is None:
        fix = "go on with the pilots after them, or name a new state file"
        require(1 not in map(epochs.count, last_epochs), f"{path} holds pilots that the state has already had; {fix}")
    width = notes.get("wifi_turns") if wifi_turns is None and logged.phi is None else wifi_turns
    pilots = mended(path, logged, width, notes.get("unused_columns", ()))
    notes = notes | {"last_epochs": (last_epochs + epochs[-1:])[-REMEMBERED_FILES:], "wifi_turns": width}
    if (capture := pilots.capture) is not None:
        notes |= {"wifi_turns": capture.width, "unused_columns": np.flatnonzero(capture.unused).tolist()}
    return pilots, notes
