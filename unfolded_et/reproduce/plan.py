"""What a run is asked to do: its sizes, its seeds and where its files go."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from unfolded_et.analysis.metrics import Interval
from unfolded_et.channels.protocol import Protocol, check_seed, read_protocol
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.against_truth import per_epoch, per_epoch_figures
from unfolded_et.evaluation.reports.comparison import write_columns
from unfolded_et.evaluation.scoring import Scores
from unfolded_et.evaluation.source import Source
from unfolded_et.files.output_file import write_arrays
from unfolded_et.reproduce.methods import OURS
from unfolded_et.settings import build, changed, flattened, read_yaml, require, shipped, write_yaml

# An experiment's results, by the quantity's name in summary.csv. A bare number has no interval.
Measured = dict[str, Interval | float]


@dataclass(frozen=True)
class SingleUpdateSizes:
    trials: int
    changing_paths: int
    pilot_ratio: float
    pilot_ratios: tuple[float, ...]
    state_accuracies_db: tuple[float, ...]
    bound_accuracy_db: float
    tuning_trials: int
    evaluations: int

    def __post_init__(self) -> None:
        require(self.pilot_ratio in self.pilot_ratios, f"pilot_ratio is {self.pilot_ratio}; add it to pilot_ratios")


@dataclass(frozen=True)
class RuntimeSizes:
    warm_up_calls: int
    calls: int
    batch: int
    batch_calls: int


@dataclass(frozen=True)
class PhysicalSizes:
    trajectories: int | None
    tuning_trajectories: int
    evaluations: int


@dataclass(frozen=True)
class Sizes:
    """configs/reproduce.yaml, which explains each value."""

    protocol: str
    trajectories: int
    lag: int
    recovery_epochs: int
    calibration_trajectories: int
    single_update: SingleUpdateSizes
    runtime: RuntimeSizes
    physical: PhysicalSizes


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    protocol: Protocol
    seed: int
    out: Path
    paper: dict[str, dict[str, float]]  # the paper's numbers, by experiment and quantity
    fitted: dict[str, dict[str, str]]  # what was fitted to give which of them

    @property
    def scenario(self) -> SparseScenario:
        assert self.protocol.sparse is not None
        return self.protocol.sparse

    def save(self, experiment: str, arrays: Mapping[str, Tensor], config: dict[str, Any]) -> None:
        """Keep an experiment's raw results, and what it takes to get them again."""
        names = {name: name.replace("-", "_") for name in arrays}
        write_arrays(self.out / experiment / "raw.npz", {names[name]: a.numpy() for name, a in arrays.items()})
        seeds = {"seed": self.seed, "tuning_seed": self.protocol.tuning_seed}
        write_yaml(self.out / experiment / "config.yaml", seeds | config)

    def save_scores(self, experiment: str, results: Mapping[str, Scores], config: dict[str, Any], *fields: str) -> None:
        """`save` these `fields` [B,T] of each method, beside its curves."""
        curves = {name: per_epoch(scores) for name, scores in results.items()}
        write_columns(self.out / experiment / "per_epoch.csv", curves, "epoch", 1)
        raw = {f"{name}_{field}": getattr(scores, field) for name, scores in results.items() for field in fields}
        self.save(experiment, raw, config)

    def plot(self, experiment: str, results: Mapping[str, Scores], source: Source) -> None:
        """The NMSE and the rate of the paper's own methods."""
        shown = {name: scores for name, scores in results.items() if not name.endswith(OURS)}
        for name, figure in per_epoch_figures(shown, source).items():
            plots.save(figure, self.out / experiment / f"{name}.png")


def read_plan(out: Path, quick: bool = False, seed: int | None = None) -> Plan:
    content = read_yaml(shipped("configs") / "reproduce.yaml")
    smaller = flattened(content.pop("quick"))
    sizes = changed(build(Sizes, content), smaller if quick else {})
    protocol = read_protocol(sizes.protocol)
    seed = protocol.seed if seed is None else seed
    check_seed(seed)
    require(seed != protocol.tuning_seed, f"--seed is {seed}, on which the models are tuned; give another")
    paper = read_yaml(shipped("configs") / "paper_results.yaml")
    fitted = paper.pop("fitted")
    return Plan(sizes, protocol, seed, out, paper, fitted)
