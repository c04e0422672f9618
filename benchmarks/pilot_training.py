"""What training on recorded pilots wins, beside training on the true channels, judged on a test file's truth."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.evaluation.commands.flags import RENAMED
from unfolded_et.evaluation.reports.console import plus_minus, print_table
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import FILE_TUNING_SEED, open_source
from unfolded_et.training.cli import train

AXES = "antenna,subcarrier,epoch,trajectory"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pilot_training", description=__doc__)
    parser.add_argument("train", type=Path, help="a channel file, such as umi_nlos_train.mat")
    parser.add_argument("test", type=Path, help="another, such as umi_nlos_test.mat")
    parser.add_argument("--axes", default=AXES, help="of both (default: %(default)s)")
    parser.add_argument("--start", default="learned-untrained", help="default: %(default)s")
    parser.add_argument("--pilot-kind", choices=("random", "comb", "srs"), default="random", help="srs is comb 2")
    parser.add_argument("--batches", type=int, default=16, help="of four optimiser steps (default: %(default)s)")
    parser.add_argument("--learning-rate", type=float, default=0.01, help="default: %(default)s")
    a = parser.parse_args()
    torch.set_num_threads(1)
    sounding = {"kind": a.pilot_kind} | ({"comb": 2} if a.pilot_kind == "srs" else {})
    both = [
        *("fit", "--config", "finetune-pilots", f"--model.twin={a.start}", f"--model.learning_rate={a.learning_rate}"),
        *("--model.truncation=6", "--data.trajectory_epochs=24", "--data.batch_size=6", f"--data.batches={a.batches}"),
        *("--model.lag=0", "--data.held_trajectories=2", "--trainer.max_epochs=1", "--trainer.logger=false"),
        *("--trainer.enable_progress_bar=false", "--stopping.patience=0"),
    ]
    # With the truth, every batch gets fresh pilots of the kind that the file holds once.
    conditions = (
        f"{{pilot_kinds: [{a.pilot_kind}], combs: [2], hops: [1], moving_share: 0, nominal_share: 1, "
        "fixed_noise_share: 0, cold_share: 1, wifi_share: 0}"
    )
    models = {"start": et.load(a.start)}
    with TemporaryDirectory() as folder:
        recorded = Path(folder) / "pilots.npz"
        flags: dict[str, Any] = {RENAMED.get(field, field): value for field, value in sounding.items()}
        et.simulate(a.train, recorded, axes=a.axes, seed=FILE_TUNING_SEED, verbose=True, **flags)
        data = {
            "pilots": [f"--data.pilot_files+={recorded}"],
            "truth": [f"--data.files+={a.train}", f"--data.axes={a.axes}", f"--data.conditions={conditions}"],
        }
        for name, options in data.items():
            train([*both, *options, f"--trainer.default_root_dir={Path(folder) / name}"])
            models[name] = et.load(Path(folder) / name / "model.pt")
    test = open_source(a.test, a.axes, sounding=sounding, trajectories=16)
    scores = score_all(models, test.truth, test.sounding, test.seed)
    errors = {name: interval_db(each.nmse) for name, each in scores.items()}
    print(test)
    print_table(
        [
            {
                "model": name,
                "NMSE dB": plus_minus(error),
                "predicted dB": plus_minus(interval_db(scores[name].claimed_nmse)),
            }
            for name, error in errors.items()
        ]
    )
    pilots, truth = (errors["start"].mean - errors[name].mean for name in data)
    print(f"Training on pilots wins {pilots:.2f} dB, and on the truth {truth:.2f} dB.")


if __name__ == "__main__":
    main()
