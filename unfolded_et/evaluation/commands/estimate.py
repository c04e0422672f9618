"""`estimate`: track from a file of recorded pilots."""

import hashlib
import math
from collections import defaultdict
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.atomic import check_writable, replacing
from unfolded_et.engines.twin import Twin
from unfolded_et.errors import InputError
from unfolded_et.evaluation.file_clock import file_clock
from unfolded_et.evaluation.flags import pick_device
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.evaluation.scoring.health import Health, Watch
from unfolded_et.files.output_file import check_output, write_arrays
from unfolded_et.files.pilot_file import PilotFile, mended, read_as_logged
from unfolded_et.files.wifi_turns import turned_bins
from unfolded_et.memory import chunks, layout_bytes, require_memory
from unfolded_et.models.loading import open_model
from unfolded_et.models.own import OwnModel
from unfolded_et.settings import require
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.join import joined_states
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import DECISION_NAMES, TwinState
from unfolded_et.twin.state_file import read_notes, write_state
from unfolded_et.twin.tracker import Tracker

REMEMBERED_FILES = 100


def estimate(
    pilots: Path,
    model: str,
    out: Path,
    *,
    lag: int = 0,
    ahead: float | None = None,
    state_file: Path | None = None,
    variable: str | None = None,
    device: str | torch.device | None = None,
    wifi_turns: int | None = None,
    compile: bool = False,
) -> None:
    """Write the estimates to `out`. `state_file` is read if it exists, and written afterwards."""
    check_output(out)
    require(ahead is None or 0 <= ahead < math.inf, f"--ahead is {ahead}; give a number of epochs, 0 or more")
    files = [path.resolve() for path in (pilots, out, state_file) if path is not None]
    require(len(set(files)) == len(files), "the pilot file, --out and --state must differ; choose another name")
    if state_file is not None:
        check_writable(state_file)
    tracker = open_model(model).to(device := pick_device(device))
    if isinstance(tracker, OwnModel):
        raise InputError(f"{model} is your own estimator, which keeps no state; call it in Python, or use `compare`")
    tracker = tracker.use_compiled() if compile else tracker
    logged, state, notes = read_as_logged(pilots, variable), None, {}
    if state_file is not None and state_file.exists():
        state, notes = tracker.load_state(state_file), read_notes(state_file)
        if logged.subcarrier_index is None and state.subcarrier_index and logged.grid == state.grid:
            logged = replace(logged, subcarrier_index=np.array(state.subcarrier_index))
    recorded, notes = _next_file(pilots, logged, notes, wifi_turns)
    health = Health(tracker, recorded.noise_var is not None, resumed=state is not None)
    results, finals = track_file(tracker, recorded, state, lag, device, ahead, health)
    with ExitStack() as stack:
        # The state moves on only once the estimates are safe; otherwise a rerun would skip these epochs.
        if state_file is not None:
            write_state(stack.enter_context(replacing(state_file)), joined_states(finals), tracker, notes)
        write_arrays(out, results)
    count, epochs, rows = recorded.y.shape
    shares = ", ".join(f"{name} {np.mean(results['decision'] == code):.0%}" for code, name in enumerate(DECISION_NAMES))
    start = f"continued from {state_file}" if state else "cold start" if recorded.x0 is None else "started from x0"
    links = f"{count} trajectories" if recorded.ports == 1 else f"{count} receivers x {recorded.ports} ports"
    print(f"{tracker.name}: {links} x {epochs} epochs x {rows} pilots; {start}; {shares}")
    if recorded.capture is not None:
        print(f"In {pilots}, {recorded.capture}. The output has the file's columns and turns.")
    if recorded.noise_var is None:
        print("The file has no noise_var, so the noise level was estimated; the gate's risk is then approximate.")
    print(f"Wrote {', '.join(results)} to {out}")
    print(health if recorded.ports == 1 else "Health: not judged; the pilots cannot show which port a path is from.")


def _next_file(
    path: Path, logged: PilotFile, notes: dict[str, Any], wifi_turns: int | None
) -> tuple[PilotFile, dict[str, Any]]:
    """The `logged` pilots, mended as those before them were, and the state file's notes once they are tracked."""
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


@torch.no_grad()
def track_file(
    tracker: Tracker,
    recorded: PilotFile,
    state: TwinState | None,
    lag: int,
    device: torch.device,
    ahead: float | None,
    health: Health,
) -> tuple[dict[str, np.ndarray], list[TwinState]]:
    """The output file's arrays and the final states, worked out a few trajectories at a time."""
    (count, epochs, rows), bins = recorded.y.shape, recorded.bins
    count *= recorded.ports
    grid = recorded.grid or (state.grid if state else None)
    if state is not None:
        state.check_fits(count, bins, LinkLayout(grid))
    precision = recorded.y.itemsize / 8
    each = 8 * (5 if ahead is None else 8) * epochs * bins * precision
    require_memory(2 * count * each, "the output", "split the file in time and link the runs with --state")
    reach = min(lag, epochs - 1 + len(getattr(state, "window", ())))
    way_out = "lower --lag" if lag > 0 else "use --model learned, with pilot_index"
    working = tracker.bytes_per_trajectory(rows, bins, recorded.phi is not None, reach) * precision + 2 * each
    tones = None if recorded.subcarrier_index is None else recorded.subcarrier_index.tolist()
    working += layout_bytes(grid, tones) * precision
    parts = chunks(count, working, f"{tracker.name} on {bins:,} bins", way_out, device, recorded.ports)
    clock = file_clock(recorded, state)
    recording, state = Recording.of(replace(recorded, grid=grid), clock), clock.state
    if len(parts) > 1:
        tracker = _with_one_prior(tracker, recording.pilots, state)
    turns = None if recorded.capture is None else recorded.capture.turns
    results, finals = defaultdict[str, list[np.ndarray]](list), []
    with progress("Tracking", count) as advance:
        for part in parts:
            given = recording.part(part).to(device)
            start = given.start(tracker) if state is None else map_tensors(itemgetter(part), state)
            if recorded.ports == 1:
                watch = Watch(health, given.pilots, part.start)
                track = tracker.follow(start, epochs, watch, lag, ahead)
                watch.finish(track.state)
            else:
                track = tracker(**given.pilots.arguments(), state=start, lag=lag, ahead=ahead)
            for name, value in vars(track).items():
                if isinstance(value, Tensor):
                    results[name].append(_as_logged(name, value.cpu().numpy(), turns))
            unit = None if clock.unit is None else clock.unit[part]
            finals.append(map_tensors(Tensor.cpu, replace(track.state, clock=replace(track.state.clock, unit=unit))))
            advance(len(track.x_hat))
    return {name: np.concatenate(pieces) for name, pieces in results.items()}, finals


def _with_one_prior(tracker: Tracker, pilots: Observation, state: TwinState | None) -> Tracker:
    """A batch's first pilots choose its prior. Every part gets the whole file's, so that their states are alike."""
    if not isinstance(tracker, Twin) or tracker.spectral is None:
        return tracker
    first = pilots.epoch(int(pilots.y.any(-1).any(0).int().argmax()))
    state = state or tracker.initial_state(first.y.new_zeros(1, first.bins))
    is_spectral, bound = tracker.engine_for(state, first) is tracker.spectral, deepcopy(tracker)
    assert bound.spectral is not None
    bound.spectral.settings = replace(bound.spectral.settings, scattered=True)
    bound.spectral = bound.spectral if is_spectral else None
    return bound


def _as_logged(name: str, result: np.ndarray, turns: np.ndarray | None) -> np.ndarray:
    """One of a `Track`'s results, with the `turns` [K] put back."""
    if turns is None or result.ndim < 3:
        return result
    if name.startswith("H_"):
        return result * turns if np.iscomplexobj(result) else result
    return turned_bins(result, turns)
