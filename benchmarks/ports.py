"""A twin with ports that share their pilots: evenly spaced, unequal, close together, on hops and radios."""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

import unfolded_et as et
from benchmarks.wideband import COMB, SETTLED, Row, Study, holding
from unfolded_et.analysis.metrics import decibels, nmse, relative_to
from unfolded_et.channels.radio import read_radio
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.source import FILE_SEED
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import phasor

TUNING_LINKS = 16


class Case(NamedTuple):
    ports: int
    snr_db: float = 10
    hops: int = 1
    radio: str = "ideal"
    first_db: float = 0  # each receiver's first port over the others, which alone are then scored
    shifts: int | None = None  # the ports take neighbours among so many cyclic shifts

    def __str__(self) -> str:
        parts = [
            f"{self.snr_db:g} dB",
            *[f"{self.hops} hops"] * (self.hops > 1),
            *[self.radio] * (self.radio != "ideal"),
        ]
        parts += [f"beside one {self.first_db:g} dB stronger"] * (self.first_db != 0)
        return ", ".join(parts + [f"neighbours among {self.shifts} shifts"] * (self.shifts is not None))


GROUPS = {
    "comb": [Case(ports, snr_db) for snr_db in (10, 20) for ports in (1, 2, 4)],
    "unequal": [Case(2, first_db=20)],
    "overlap": [Case(2, shifts=8), Case(2, 20, shifts=8)],
    "hops": [Case(ports, hops=4) for ports in (1, 2, 4)],
    "radio": [Case(ports, radio="handset") for ports in (1, 2, 4)],
}


@torch.no_grad()
def run(study: Study, case: Case, rivals: bool) -> Row:
    links = study.links(COMB).part(slice(TUNING_LINKS if study.split == "tune" else None))
    alone = replace(COMB.sounding(case.snr_db), hops=case.hops)
    truth, pilots = links.through(read_radio(case.radio), replace(alone, ports=case.ports), FILE_SEED)
    given, channel = pilots.arguments(), to_channel(truth.x, truth.grid)
    if case.first_db or case.shifts:
        port, tooth = torch.arange(case.ports).unsqueeze(-1), torch.arange(given["y"].shape[-1])
        shift = 1 / (case.shifts or case.ports) - 1 / case.ports
        symbols = (
            given["symbols"] * 10 ** ((port == 0) * case.first_db / 20) * phasor(2 * torch.pi * shift * port * tooth)
        )
        heard = channel.unflatten(0, (-1, case.ports)).take_along_dim(given["tones"][:, None, :, None], -1)
        added = (heard * (symbols - given["symbols"]).transpose(1, 2).unsqueeze(3)).sum(1)
        given |= {"y": given["y"] + added, "symbols": symbols}
    scored = torch.arange(len(channel)) % case.ports >= bool(case.first_db)
    trackers = {study.model: et.load(study.model)}
    if rivals:
        trackers |= {"wiener": study.wiener(COMB.file, None, alone), "interpolate": et.load("interpolate")}
    row = {"case": str(case), "ports": str(case.ports)}
    for name, tracker in trackers.items():
        start = time.process_time()
        track = tracker(**given)
        seconds = time.process_time() - start
        errors, claims = (
            each[scored, SETTLED:].mean(1)
            for each in (nmse(track.x_hat, truth.x), relative_to(track.variance.sum(-1), truth.x))
        )
        row[name] = f"{decibels(errors.mean()):.1f}"
        if name == study.model:
            row["predicted"] = f"{decibels(claims.mean()):.1f}"
            row["median link"] = f"{decibels(errors.quantile(0.5)):.1f} ({decibels(claims.quantile(0.5)):.1f})"
            row["most too sure"] = f"{decibels((errors / claims).max()):.1f}"
            row["ms a port"] = f"{1e3 * seconds / track.age.numel():.1f}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ports", description=__doc__)
    parser.add_argument("data", type=holding("wideband/*.mat"), metavar="FOLDER", help="the one with wideband/")
    parser.add_argument("--rows", nargs="+", choices=GROUPS, default=tuple(GROUPS), help="default: all")
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help=f"use {TUNING_LINKS} links of the _tune file")
    parser.add_argument("--rivals", action="store_true", help="add interpolate and a fitted wiener, which despread")
    parser.add_argument("--out", type=Path, default=Path("runs/ports.csv"), help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    study = Study(arguments.data / "wideband", arguments.model, "tune" if arguments.tuning else "test")
    run(study, Case(1), False)  # keeps compilation out of the times
    rows = [run(study, case, arguments.rivals) for group in arguments.rows for case in GROUPS[group]]
    print_table(rows)
    print(f"NMSE in dB from epoch {SETTLED}, on {COMB}. Times are per epoch.")
    write_csv(arguments.out, rows)


if __name__ == "__main__":
    main()
