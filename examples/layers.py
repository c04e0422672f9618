"""NMSE against the number of layers, frozen and learned, and what each layer has learned.

One row is `unrolled` on hopping SRS, and the other paper mode on the paper's pilots.
"""

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import unfolded_et as et
from unfolded_et.cli import main as command

SRS = Path(__file__).with_name("srs.yaml")
TRAINING_SEED = 1  # the protocols test on another


def trained(config: str, changes: dict[str, int], out: Path, options: list[str]) -> Path:
    flags = [f"--model.changes.{key}={value}" for key, value in changes.items()]
    flags += ["--trainer.max_epochs=1", "--trainer.logger=false", "--charts.baselines=[]", *options]
    if status := command(["train", "fit", f"--config={config}", f"--trainer.default_root_dir={out}", *flags]):
        raise SystemExit(status)
    return out / "model.pt"


def unrolled(layers: int, out: Path, options: list[str]) -> dict[str, object]:
    """The shipped per-layer values are stretched to this depth, and trained on."""
    own = [f"--data.files+={out / 'links.npz'}", "--data.conditions={combs: [1], hops: [4], nominal_comb: 1}"]
    own += ["--data.conditions.nominal_hops=4", "--data.batch_size=8", "--data.batches=12", "--stopping.patience=0"]
    own += ["--model.factor_rate=20", "--model.learning_rate=0.0005"]
    changes = {"unrolled.layers": layers}
    path = trained("finetune-unrolled", changes, out / f"unrolled-{layers}", own + options)
    return {"frozen": et.load("unrolled-analytic", changes=changes), "learned": et.load(path)}


def paper(layers: int, out: Path, options: list[str]) -> dict[str, object]:
    changes = {"update.layers": layers, "refresh.layers": layers}
    frozen = ["smoother"] + ["update.momentum", "refresh.momentum"] * (layers < 3)  # which would have no effect
    own = [f"--model.freeze={frozen}", "--model.lag=0", "--data.held_trajectories=16"]
    path = trained("unfold-paper", changes, out / f"paper-{layers}", own + options)
    return {"frozen": et.load("paper", changes=changes), "learned": et.load(path)}


def draw_errors(axes: Axes, results: dict[int, dict[str, dict[str, float]]], title: str) -> None:
    for name, style in (("frozen", "s--"), ("learned", "o-")):
        mean, width = ([result[name][key] for result in results.values()] for key in ("nmse_db", "nmse_db_ci95"))
        axes.errorbar(list(results), mean, width, fmt=style, capsize=3, label=name)
    axes.set(title=title, xlabel="layers", ylabel="NMSE (dB)", xticks=list(results))
    axes.legend(frameon=False)


def draw_values(panels: list[Axes], twins: dict) -> None:
    for axes, (key, symbol) in zip(panels, (("lam", "λ"), ("mu", "μ"), ("step", "step")), strict=True):
        for name, style in (("frozen", "s--"), ("learned", "o-")):
            values = twins[name].layer_values()[f"update.{key}"]
            axes.plot(range(1, len(values) + 1), values, style, markersize=4)
        axes.set(title=symbol, xlabel="layer")
        axes.locator_params("x", integer=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--depths", type=int, nargs="+", default=[1, 2, 4, 8], help="default: %(default)s")
    parser.add_argument("--links", type=int, default=32, help="to compare on (default: %(default)s)")
    parser.add_argument("--srs", type=Path, default=SRS, help="a protocol or a channel file")
    parser.add_argument("--out", type=Path, default=Path("runs/layers"), help="default: %(default)s")
    given, more = parser.parse_known_args(arguments)  # the rest go to the trainer
    et.simulate(
        given.srs, given.out / "links.npz", channels_only=True, seed=TRAINING_SEED, trajectories=4 * given.links
    )

    figure = Figure((11, 5.6), layout="constrained")
    studies = ("unrolled, 4 hops", unrolled, given.srs), ("paper mode, Gaussian pilots", paper, "tracking")
    for panels, (title, twins_of, channels) in zip(
        figure.subplots(2, 4, width_ratios=[3, 2, 2, 2]), studies, strict=True
    ):
        twins = {layers: twins_of(layers, given.out, more) for layers in given.depths}
        results = {
            layers: et.compare(channels, pair, trajectories=given.links).summary for layers, pair in twins.items()
        }
        draw_errors(panels[0], results, title)
        draw_values(panels[1:], twins[given.depths[-1]])
    figure.savefig(given.out / "layers.png", dpi=100)
    print(f"The figure is {given.out / 'layers.png'}")


if __name__ == "__main__":
    main()
