"""Check every model and a training step on a GPU against the CPU, then time batches of links. It needs no data."""

import argparse
from functools import partial

import torch

import unfolded_et as et
from benchmarks import devices
from benchmarks.speed import CASES
from benchmarks.timing import Stopwatch
from unfolded_et.channels.radio import read_radio
from unfolded_et.evaluation.flags import pick_device
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.tracker import Tracker

GRID, BATCHES, DRAWN = (32, 64), (1, 4, 16, 64, 256, 1024), 4
EPOCHS, TIMED = 20, 4  # the last round of hops is timed
SLOWEST_MS = 1000  # a model goes on to no larger batch, which keeps the run short


def milliseconds(tracker: Tracker, pilots: Observation, watch: Stopwatch) -> float:
    """Of one step for all links."""
    state = None
    for t in range(EPOCHS):
        if t == EPOCHS - TIMED:
            start = watch.now()
        state = tracker.step(state, **pilots.epoch(t)._asdict())
    return 1e3 * (watch.now() - start) / TIMED


def table(device: torch.device, batches: tuple[int, ...]) -> list[str]:
    trackers = {"`learned`": et.load("learned"), "`unrolled`": et.load("unrolled")}
    if device.type == "cuda":
        trackers["As a CUDA graph"] = et.load("unrolled", compile=True)
    _, drawn = devices.fading(DRAWN, EPOCHS, GRID, torch.cfloat).through(
        read_radio("handset"), CASES["hops"].sounding, 0
    )
    rows = [f"| Links | {' | '.join(trackers)} |", "|--:" * (1 + len(trackers)) + "|"]
    going = dict.fromkeys(trackers, True)
    for batch in batches:
        pilots = map_tensors(partial(_repeated, torch.arange(batch) % DRAWN, device), drawn)
        cells = dict.fromkeys(trackers, "")
        for name in filter(going.get, trackers):
            try:
                time = milliseconds(trackers[name].to(device), pilots, Stopwatch(device, 0.0))
                cells[name], going[name] = f"{time:.1f}", time < SLOWEST_MS
            except torch.OutOfMemoryError:
                cells[name], going[name] = "out of memory", False
        rows.append(f"| {batch:,} | {' | '.join(cells.values())} |")
    return rows


def _repeated(links: torch.Tensor, device: torch.device, part: torch.Tensor) -> torch.Tensor:
    return part[links].to(device)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="default: %(default)s")
    try:
        device = pick_device(parser.parse_args().device)
    except et.InputError as error:
        parser.error(str(error))
    agrees = devices.agrees(device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"\nMilliseconds for one step of all links, on {name} with torch {torch.__version__}.")
    print("They are 32 × 64 on 4 hops, with a handset's radio.\n", *table(device, BATCHES), sep="\n")
    if not agrees:
        raise SystemExit(f"{device} and the CPU disagree")


if __name__ == "__main__":
    main()
