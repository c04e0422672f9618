"""`estimate`: track from a file of recorded pilots."""

import math
from contextlib import ExitStack
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_et.atomic import check_writable, replacing
from unfolded_et.errors import InputError
from unfolded_et.experiments.file_clock import file_clock
from unfolded_et.experiments.recording import Recording
from unfolded_et.experiments.reports.console import progress
from unfolded_et.experiments.scoring import CPU
from unfolded_et.experiments.scoring.health import Health, Watch
from unfolded_et.files.output_file import check_output, write_arrays
from unfolded_et.files.pilot_file import PilotFile, read_pilots
from unfolded_et.memory import chunks, require_memory
from unfolded_et.models.loading import open_model
from unfolded_et.models.own import OwnModel
from unfolded_et.settings import require
from unfolded_et.tracking.join import joined_states
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.state import DECISION_NAMES, TwinState
from unfolded_et.tracking.tracker import Tracker


def estimate(
    pilots: Path,
    model: str,
    out: Path,
    *,
    lag: int = 0,
    ahead: float | None = None,
    state_file: Path | None = None,
    variable: str | None = None,
    device: torch.device = CPU,
    wifi_turns: int | None = None,
) -> None:
    """Write the estimates to `out`. `state_file` is read if it exists, and written afterwards."""
    check_output(out)
    require(ahead is None or 0 <= ahead < math.inf, f"--ahead is {ahead}; give a number of epochs, 0 or more")
    files = [path.resolve() for path in (pilots, out, state_file) if path is not None]
    require(len(set(files)) == len(files), "the pilot file, --out and --state must differ; choose another name")
    if state_file is not None:
        check_writable(state_file)
    tracker = open_model(model).to(device)
    if isinstance(tracker, OwnModel):
        raise InputError(f"{model} is your own estimator, which keeps no state; call it in Python, or use `compare`")
    recorded = read_pilots(pilots, variable, wifi_turns)
    state = tracker.load_state(state_file) if state_file is not None and state_file.exists() else None
    health = Health(tracker, recorded.noise_var is not None, resumed=state is not None)
    results, final = track_file(tracker, recorded, state, lag, device, ahead, health)
    with ExitStack() as stack:
        # The state moves on only once the estimates are safe; otherwise a rerun would skip these epochs.
        if state_file is not None:
            tracker.save_state(final, stack.enter_context(replacing(state_file)))
        write_arrays(out, results)
    count, epochs, rows = recorded.y.shape
    shares = ", ".join(f"{name} {np.mean(results['decision'] == code):.0%}" for code, name in enumerate(DECISION_NAMES))
    start = f"continued from {state_file}" if state else "cold start" if recorded.x0 is None else "started from x0"
    links = f"{count} trajectories" if recorded.ports == 1 else f"{count} receivers x {recorded.ports} ports"
    print(f"{tracker.name}: {links} x {epochs} epochs x {rows} pilots; {start}; {shares}")
    if recorded.noise_var is None:
        print("The file has no noise_var, so the noise level was estimated; the gate's risk is then approximate.")
    print(f"Wrote {', '.join(results)} to {out}")
    print(health if recorded.ports == 1 else "Health: not judged; the pilots cannot show which port a path is from.")


@torch.no_grad()
def track_file(
    tracker: Tracker,
    recorded: PilotFile,
    state: TwinState | None,
    lag: int,
    device: torch.device,
    ahead: float | None,
    health: Health,
) -> tuple[dict[str, np.ndarray], TwinState]:
    """The output file's arrays and the final state, worked out a few trajectories at a time."""
    (count, epochs, rows), bins = recorded.y.shape, recorded.bins
    count *= recorded.ports
    grid = recorded.grid or (state.grid if state else None)
    if state is not None:
        state.check_fits(count, bins, grid)
    precision = recorded.y.itemsize / 8
    each = 8 * (5 if ahead is None else 8) * epochs * bins * precision
    require_memory(2 * count * each, "the output", "split the file in time and link the runs with --state")
    reach = min(lag, epochs - 1 + (len(state.window) if state else 0))
    way_out = "lower --lag" if lag > 0 else "use --model learned, with pilot_index"
    working = tracker.bytes_per_trajectory(rows, bins, recorded.phi is not None, reach) * precision + 2 * each
    parts = chunks(count, working, f"{tracker.name} on {bins:,} bins", way_out, device, recorded.ports)
    clock = file_clock(recorded, state)
    recording, state = Recording.of(replace(recorded, grid=grid), clock), clock.state
    results: dict[str, np.ndarray] = {}
    finals = []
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
            outputs = {
                name: value for name, value in (track._asdict() | vars(track)).items() if isinstance(value, Tensor)
            }
            for name, value in outputs.items():
                array = value.cpu().numpy()
                if name not in results:
                    results[name] = np.empty((count, *array.shape[1:]), array.dtype)
                results[name][part] = array
            finals.append(map_tensors(Tensor.cpu, track.state))
            advance(len(track.x_hat))
    return results, replace(joined_states(finals), time_unit=clock.unit)
