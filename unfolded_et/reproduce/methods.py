"""The methods that the experiments run: the paper's under its names, and our stronger versions beside them."""

from unfolded_et.evaluation.commands.lineup import OFF_GRID
from unfolded_et.evaluation.search import Ranges, search_ranges
from unfolded_et.models.loading import load
from unfolded_et.settings import read_yaml, shipped, shipped_models
from unfolded_et.twin.tracker import Tracker

OURS = "-ours"
# The shipped model behind each method. configs/plain_methods.yaml cuts some of them back to the paper's.
METHODS = {
    "ls": "ls",
    "stale": "stale",
    "static-omp": "static-omp",
    "static-fista": "static-fista",
    "et-omp": "et-omp",
    "et-omp" + OURS: "et-omp",
    "uet-fista": "paper",
    "kf-cs": "kf-cs",
    "kf-cs" + OURS: "kf-cs",
    "sbl": "sbl",
    "sbl" + OURS: "sbl",
    "kalman": "kalman",
}
PLAIN = read_yaml(shipped("configs") / "plain_methods.yaml")


def has_off_grid_preset(method: str) -> bool:
    return METHODS[method] + OFF_GRID in shipped_models()


def load_method(method: str, off_grid: bool = False) -> Tracker:
    model = METHODS[method] + OFF_GRID * (off_grid and has_off_grid_preset(method))
    plain = PLAIN.get(method)
    return load(model, changes=plain and plain["definition"] | plain["off-grid" if off_grid else "on-grid"])


def free_ranges(method: str, tracker: Tracker) -> Ranges:
    """The settings that tuning may move while `tracker` stays that method."""
    plain = PLAIN.get(method)
    return search_ranges(tracker, plain and list(plain["on-grid"]))
