"""Measured channels, sounded with simulated pilots. A capture serves as the truth, its own noise included."""

import argparse
from pathlib import Path

import torch

import unfolded_et as et
from benchmarks.wideband import holding, settled_db
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import FILE_SEED, open_source

PILOTS = {
    "every tone": Sounding(kind="srs"),
    "comb 2": Sounding(kind="srs", comb=2),
    "comb 2, 20 dB": Sounding(kind="srs", comb=2, snr_db=20),
    "scattered": Sounding(kind="random"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.captures", description=__doc__)
    parser.add_argument("data", type=holding("measured/*.npz"), metavar="FOLDER", help="the one with measured/")
    parser.add_argument("--models", nargs="+", default=["unrolled", "learned", "denoise"], help="default: %(default)s")
    parser.add_argument("--pilots", nargs="+", choices=PILOTS, default=tuple(PILOTS), help="default: all")
    parser.add_argument("--links", type=int, default=16, help="of each capture, at most (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/captures.csv"), help="default: %(default)s")
    given = parser.parse_args()
    torch.set_num_threads(1)
    trackers, rows = {name: et.load(name) for name in given.models}, []
    for path in sorted(given.data.glob("measured/*.npz")):
        truth = open_source(path, trajectories=given.links).truth
        for name in given.pilots:
            scores = score_all(trackers, truth, PILOTS[name], FILE_SEED)
            cells = {model: f"{settled_db(s.nmse, 0)} ({settled_db(s.claimed_nmse, 0)})" for model, s in scores.items()}
            rows.append({"capture": path.stem, "pilots": name, **cells})
    print_table(rows)
    print("NMSE in dB over all epochs, at 10 dB SNR unless named. In brackets, the NMSE that the variance predicts.")
    write_csv(given.out, rows)


if __name__ == "__main__":
    main()
