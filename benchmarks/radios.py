"""`learned` through real radios: phase and timing, drift, a neighbour, a wrong noise level and a spur."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch

import unfolded_et as et
from benchmarks.wideband import COMB, HOPS, Case, Row, Study, holding, settled_db
from unfolded_et.channels.radio import IDEAL, Radio, read_radio
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import FILE_SEED

COMB_HOPS = Case("uma_4x288", "comb 4, 4 hops", {"comb": 4, "hops": 4})
SNR_DB, FOUR_TIMES_DB, TUNING_LINKS = 10, 6.02, 10

JUMPS = {
    "new phase": Radio(random_phase=True),
    "new phase, timing ±0.5": Radio(random_phase=True, timing_jitter_bins=0.5),
}
STEADY = {"any CFO, drift 0.1": Radio(cfo_cycles=0.5, timing_drift_bins=0.1)}
NEIGHBOUR = Radio(neighbour_db=SNR_DB)
GROUPS: dict[str, dict[str, Radio]] = {
    "ideal": {"ideal": IDEAL},
    "jumps": JUMPS,
    "steady": STEADY,
    "drift": {"drift 0.4": Radio(timing_drift_bins=0.4)},
    "neighbour": {
        "equal neighbour, told": NEIGHBOUR,
        "equal neighbour, not told": replace(NEIGHBOUR, noise_var="thermal"),
    },
    "noise": {
        "noise_var / 4": Radio(noise_var_error_db=-FOUR_TIMES_DB),
        "noise_var x 4": Radio(noise_var_error_db=FOUR_TIMES_DB),
    },
    "spur": {"spur at +10 dB": Radio(spur_db=10)},
    "handset": {"handset": read_radio("handset")},
}
CASES = {
    "comb": (COMB, ("ideal", "steady", "drift", "neighbour", "noise", "spur", "handset")),
    "hops": (HOPS, ("ideal", "jumps", "steady", "handset")),
    "comb-hops": (COMB_HOPS, ("ideal", "jumps", "steady", "handset")),
}


def simulated(study: Study, case: Case, group: str, rivals: bool) -> Iterator[Row]:
    """The NMSE once settled. A fast drift is always shown beside `denoise`, which keeps no memory that could lag."""
    links = study.links(case).part(slice(TUNING_LINKS if study.split == "tune" else None))
    trackers = study.trackers(case, SNR_DB) if rivals else {"learned": et.load(study.model)}
    trackers |= {"denoise": et.load("denoise")} if rivals or group == "drift" else {}
    for label, radio in GROUPS[group].items():
        scores = score_all(trackers, links, case.sounding(SNR_DB), FILE_SEED, radio=radio)
        errors = {name: settled_db(result.nmse) for name, result in scores.items()}
        claims = {name: settled_db(result.claimed_nmse) for name, result in scores.items()}
        yield {"case": str(case), "radio": label, **{name: f"{errors[name]} ({claims[name]})" for name in scores}}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.radios", description=__doc__)
    parser.add_argument("data", type=holding("wideband/*.mat"), metavar="FOLDER", help="the one with wideband/")
    parser.add_argument("--rows", nargs="+", choices=GROUPS, default=tuple(GROUPS), help="default: all")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=tuple(CASES), help="default: all")
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help=f"use {TUNING_LINKS} links of the _tune files")
    parser.add_argument("--rivals", action="store_true", help="add interpolate, denoise and a fitted wiener")
    parser.add_argument("--out", type=Path, default=Path("runs/radios"), help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    study = Study(arguments.data / "wideband", arguments.model, "tune" if arguments.tuning else "test")
    rows: list[Row] = []
    for case, groups in (CASES[name] for name in arguments.cases):
        rows += [
            row
            for group in groups
            if group in arguments.rows
            for row in simulated(study, case, group, arguments.rivals)
        ]
    if not rows:
        parser.error("these --cases have none of these --rows")
    blank = {column: "" for row in rows for column in row}
    rows = [blank | row for row in rows]
    print_table(rows)
    print("NMSE in dB, and in brackets the NMSE that the model's variance predicts.")
    write_csv(arguments.out / "radios.csv", rows)


if __name__ == "__main__":
    main()
