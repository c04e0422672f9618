"""Learn the shrinkage inside the unrolled twin, and compare it with the paper's soft threshold."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

import unfolded_et as et
from unfolded_et.cli import main as command

TWIN = "learned-scalars-untrained"  # twelve layers of FISTA


class Shrinkage(nn.Module):
    """The soft threshold, except that a network says how much to take off each magnitude. It starts as the paper's."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.hidden, self.last = nn.Linear(1, width), nn.Linear(width, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, v: Tensor, threshold: Tensor) -> Tensor:
        ratio = (threshold + 1e-6) * (v.real.square() + v.imag.square() + 1e-12).rsqrt()
        factor = 2 * self.last(self.hidden(ratio.log().unsqueeze(-1)).tanh()).squeeze(-1).sigmoid()
        return v * (1 - factor * ratio).relu()


# One for each solver. The smoother keeps the soft threshold.
with torch.random.fork_rng(devices=[]):
    torch.manual_seed(0)
    SHRINKAGES = {"update": Shrinkage(), "refresh": Shrinkage()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=16, help="default: %(default)s")
    parser.add_argument("--links", type=int, default=32, help="to compare on (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/shrinkage"), help="default: %(default)s")
    given, more = parser.parse_known_args(arguments)  # the rest go to the trainer

    # All else stays at its analytic value, so any gain is the shrinkage's.
    options = [f"--model.twin={__file__}:SHRINKAGES@{TWIN}", "--model.freeze=[prior,update,refresh,smoother]"]
    options += ["--model.lag=0", "--model.truncation=5", f"--data.batches={given.batches}", "--data.batch_size=4"]
    options += [f"--data.held_trajectories={min(given.links, 8)}", "--charts.baselines=[]", "--trainer.max_epochs=1"]
    options += [f"--trainer.default_root_dir={given.out}", *more]
    if status := command(["train", "fit", "--config=learned-scalars", *options]):
        raise SystemExit(status)

    mine = et.load(given.out / "model.pt", prox=SHRINKAGES)
    models = {"learned shrinkage": mine, "soft threshold": TWIN, "paper": "paper"}
    et.compare("tracking", models, given.out, trajectories=given.links, verbose=True)


if __name__ == "__main__":
    main()
