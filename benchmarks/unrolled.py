"""`unrolled` on the QuaDRiGa links beside `learned` and `denoise`, and what each of its parts is worth."""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

import torch

import unfolded_et as et
from benchmarks.headline.scores import EVENT, with_event
from benchmarks.radios import COMB_HOPS, GROUPS, JUMPS, TUNING_LINKS
from benchmarks.wideband import COMB, HOPS, SETTLED, Case, Row, Study, holding, settled_db
from unfolded_et.channels.radio import IDEAL, Radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import Scores, score_all
from unfolded_et.evaluation.source import FILE_SEED
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.tracker import Tracker

ANALYTIC, LAG, AHEAD = "unrolled-analytic", 3, 2
NEIGHBOUR = "equal neighbour, not told"
RADIOS = {
    COMB.label: {"ideal": IDEAL, **GROUPS["handset"], NEIGHBOUR: GROUPS["neighbour"][NEIGHBOUR]},
    HOPS.label: {"ideal": IDEAL, **JUMPS, **GROUPS["steady"], **GROUPS["handset"]},
    COMB_HOPS.label: {"ideal": IDEAL, **JUMPS},
}
CASES = COMB, HOPS, COMB_HOPS
# The echo lies as far into the delays that the comb resolves as it does in `benchmarks.headline`.
ECHO_SPACING_HZ = 60e3


class Tables:
    def __init__(self, study: Study, rivals: list[str]) -> None:
        self.study = study
        self.twin = cast(BaseTwin, et.load(study.model))
        self.trackers = {"unrolled": self.twin, **{name: et.load(name) for name in rivals}}

    def _links(self, case: Case) -> Trajectories:
        return self.study.links(case).part(slice(TUNING_LINKS if self.study.split == "tune" else None))

    def _scores(self, tracker: Tracker, case: Case, snr_db: float = 10, **options: Any) -> Scores:
        links = options.pop("links", None) or self._links(case)
        return score_all({"": tracker}, links, case.sounding(snr_db), FILE_SEED, **options)[""]

    def _side_by_side(self, case: Case, snr_db: float = 10, radio: Radio = IDEAL) -> Row:
        scores = {name: self._scores(each, case, snr_db, radio=radio) for name, each in self.trackers.items()}
        return {name: f"{settled_db(s.nmse)} ({settled_db(s.claimed_nmse)})" for name, s in scores.items()}

    def radios(self) -> Iterator[Row]:
        for case in CASES:
            for label, radio in RADIOS[case.label].items():
                yield {"case": f"{case}; {label}", **self._side_by_side(case, radio=radio)}

    def snr(self) -> Iterator[Row]:
        for case in CASES:
            for snr_db in (0, 20):
                yield {"case": f"{case}; {snr_db} dB", **self._side_by_side(case, snr_db)}

    def ahead(self) -> Iterator[Row]:
        for case in CASES:
            later = {
                name: self._scores(each, case, ahead=AHEAD).ahead[:, :, -1] for name, each in self.trackers.items()
            }
            cells = {name: f"{settled_db(s[..., 0])} ({settled_db(s[..., 1])})" for name, s in later.items()}
            yield {"case": f"{case}; {AHEAD} ahead", **cells}

    def parts(self) -> Iterator[Row]:
        """Each cell is a run with one part changed."""
        for case in CASES:
            whole = self._scores(self.twin, case, lag=LAG)
            row = {"case": str(case), "unrolled": settled_db(whole.nmse), f"lag {LAG}": settled_db(whole.lagged_nmse)}
            cut_short = cast(BaseTwin, et.load(self.study.model))
            cut_short.solvers()["update"].layers = 1
            row["its first layer"] = settled_db(self._scores(cut_short, case).nmse)
            for layers in (1, 2, 8):
                frozen = et.load(ANALYTIC, changes={"unrolled.layers": layers})
                row[f"{layers} frozen"] = settled_db(self._scores(frozen, case).nmse)
            yield row

    def gate(self) -> Iterator[Row]:
        """With the gate / without it. An event is scored on the four epochs from when it comes."""
        for case in CASES:
            row, links = {"case": str(case)}, self._links(case)
            frequency = torch.arange(links.grid[1]) * ECHO_SPACING_HZ / case.sounding().comb
            for event in ("steady", "an echo appears", "another link takes its place"):
                truth, first = (links, SETTLED) if event == "steady" else (with_event(links, event, frequency), EVENT)
                cells = []
                for gate in (nullcontext(), self.twin.ungated()):
                    with gate:
                        cells.append(settled_db(self._scores(self.twin, case, links=truth).nmse, first))
                row[event] = " / ".join(cells)
            yield row


def main() -> None:
    names = "radios", "snr", "ahead", "parts", "gate"
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unrolled", description=__doc__)
    parser.add_argument("data", type=holding("wideband/*.mat"), metavar="FOLDER", help="the one with wideband/")
    parser.add_argument("--tables", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--model", default="unrolled", help="default: %(default)s")
    parser.add_argument("--rivals", nargs="*", default=[ANALYTIC, "learned", "denoise"], help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help=f"use {TUNING_LINKS} links of the _tune files")
    parser.add_argument("--out", type=Path, default=Path("runs/unrolled-tables"), help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    study = Study(arguments.data / "wideband", arguments.model, "tune" if arguments.tuning else "test")
    tables = Tables(study, arguments.rivals)
    for name in arguments.tables:
        rows = list(getattr(tables, name)())
        print_table(rows)
        write_csv(arguments.out / f"{name}.csv", rows)
    print("NMSE in dB, and in brackets the NMSE that the model's variance predicts.")


if __name__ == "__main__":
    main()
