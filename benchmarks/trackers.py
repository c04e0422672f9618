"""Whole epochs of every tracker, smoothing windows and a training step."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import torch
from matplotlib.figure import Figure

import unfolded_et as et
from benchmarks.timing import Stopwatch, Timing
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.engines.bins.state import BinState
from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import open_source
from unfolded_et.models.loading import with_changes
from unfolded_et.training.losses import tracking_loss
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

MODELS = (
    "learned",
    "learned-scalars",
    "paper",
    "et-omp",
    "kalman",
    "kf-cs",
    "sbl",
    "static-fista",
    "static-omp",
    "ls",
    "stale",
)
PROTOCOL = SparseScenario()


class Link:
    """Simulated trajectories with their pilots drawn beforehand."""

    def __init__(
        self,
        device: torch.device,
        scenario: SparseScenario = PROTOCOL,
        sounding: Sounding | None = None,
        batch: int = 1,
    ) -> None:
        truth = scenario.draw(batch, seed=0)
        assert truth.x0 is not None
        self.x, self.x0 = truth.x.to(device), truth.x0.to(device)
        self.epochs = [epoch._asdict() for epoch in (sounding or Sounding()).epochs(self.x, truth.grid, seed=0)]

    def steps(self, tracker: Tracker, lag: int = 0, with_grid: bool = False) -> Iterator[TwinState]:
        state = tracker.initial_state(self.x0)
        for epoch in self.epochs:
            needs_grid = with_grid or epoch["phi"] is None
            state = tracker.step(state, **(epoch if needs_grid else {**epoch, "grid": None}), lag=lag)
            yield state

    def time(self, watch: Stopwatch, group: str, name: str, tracker: Tracker, with_grid: bool = False) -> Timing:
        """Per epoch and trajectory, averaged over the run, events and refits included."""
        return watch(group, name, lambda: all(self.steps(tracker, with_grid=with_grid)), self.x[..., 0].numel())

    def time_windows(self, watch: Stopwatch, group: str, name: str, twin: Tracker, length: int) -> Timing:
        assert isinstance(twin, Twin)
        full = [state for state in self.steps(twin, length - 1) if len(BinState.of(state).window) == length]
        return watch(group, name, lambda: [twin.smoother(state) for state in full], len(full))


def run(watch: Stopwatch, out: Path) -> Iterator[Timing]:
    link, trackers = Link(watch.device), {name: et.load(name).to(watch.device) for name in MODELS}
    epochs = {name: link.time(watch, "epoch", f"{name}, one link", tracker) for name, tracker in trackers.items()}
    yield from epochs.values()
    yield link.time(watch, "epoch", "learned, one link, following timing jumps", trackers["learned"], with_grid=True)
    yield link.time_windows(watch, "window", "paper ET-ADMM, L = 4, to tolerance", trackers["paper"], 4)
    yield link.time_windows(watch, "window", "learned ET-ADMM, L = 4", trackers["learned"], 4)
    yield _training_step(watch)
    source = open_source(trajectories=40)
    scores = score_all(trackers, source.truth, source.sounding, source.seed, device=watch.device)
    accuracy = {name: interval_db(scores[name].nmse).mean for name in MODELS}
    plots.save(_accuracy_against_time(epochs, accuracy), out / "nmse_against_time.png")


def _training_step(watch: Stopwatch) -> Timing:
    twin = with_changes(et.load("learned"), {}).to(watch.device)
    assert isinstance(twin, Twin)
    link = Link(watch.device, SparseScenario(epochs=8), batch=12)
    optimizer = torch.optim.Adam(twin.parameters(), lr=0.0)

    def step() -> None:
        with twin.ungated():
            means, variances = zip(*((s.x_hat, s.variance) for s in link.steps(twin, with_grid=True)), strict=True)
        optimizer.zero_grad()
        tracking_loss(torch.stack(means, 1), torch.stack(variances, 1), link.x, 0.1).backward()
        optimizer.step()

    return watch("training", "learned, one step of 12 trajectories x 8 epochs", step)


def _accuracy_against_time(epochs: dict[str, Timing], accuracy: dict[str, float]) -> Figure:
    figure = Figure((8, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(sorted(epochs, key=accuracy.__getitem__, reverse=True), cycle("osD^vP")):
        axes.plot(epochs[name].units, accuracy[name], marker, markersize=8, label=name)
    figure.legend(loc="outside right upper", frameon=False)
    axes.set(xlabel="time per epoch on one link (units of the NumPy loop)", ylabel="NMSE on the tracking protocol (dB)")
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    return figure
