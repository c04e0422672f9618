"""How time and memory grow with bins, pilots, window length, batch and epochs."""

from collections.abc import Iterator

import torch

import unfolded_et as et
from benchmarks.timing import Stopwatch, Timing, apart, peak_gb
from benchmarks.trackers import Link
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.sensing.grid import Grid

FFT_PILOTS = Sounding(kind="random")
SHORT = SparseScenario(epochs=10)


def run(watch: Stopwatch) -> Iterator[Timing]:
    learned, paper, device = et.load("learned").to(watch.device), et.load("paper").to(watch.device), watch.device
    for grid in ((16, 8), (16, 32), (32, 32), (32, 128), (64, 256), (128, 512)):
        link = Link(device, SparseScenario(grid, epochs=10), FFT_PILOTS)
        yield link.time(watch, "bins", f"learned, FFT pilots, {grid[0]} x {grid[1]}", learned)
    for rows in (17, 34, 68, 128):
        yield Link(device, SHORT, Sounding(rows)).time(watch, "pilots", f"learned, M = {rows}", learned)
    for length in (2, 4, 8, 16):
        link = Link(device, SparseScenario(epochs=length + 5))
        yield link.time_windows(watch, "length", f"paper ET-ADMM, L = {length}", paper, length)
    for batch in (1, 16, 256):
        for name, tracker in (("paper", paper), ("learned", learned)):
            yield Link(device, SHORT, batch=batch).time(watch, "batch", f"{name}, per link of {batch}", tracker)
    for label, grid, trajectories, epochs in (
        ("200 x 50 epochs", (16, 8), 200, 50),
        ("2,000 x 50 epochs", (16, 8), 2000, 50),
        ("200 x 500 epochs", (16, 8), 200, 500),
        ("64 x 256 bins, FFT pilots, 1 x 50 epochs", (64, 256), 1, 50),
    ):
        seconds, peak = apart(_whole_run, grid, trajectories, epochs, device)
        yield Timing("size", f"learned, {label}: peak {peak:.2f} GB", 1e3 * seconds, seconds / watch.unit())


def _whole_run(grid: Grid, trajectories: int, epochs: int, device: torch.device) -> tuple[float, float]:
    """Seconds per epoch and trajectory, and the process's peak memory in GB."""
    torch.set_num_threads(1)
    truth = SparseScenario(grid, epochs).draw(trajectories, seed=0)
    sounding = Sounding() if grid == SHORT.grid else FFT_PILOTS
    scores = score_all({"learned": et.load("learned")}, truth, sounding, 0, device=device)["learned"]
    return float(scores.seconds.mean()), peak_gb()
