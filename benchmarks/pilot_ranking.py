"""Whether withheld pilots rank models as the true channel does, on the first trajectories of the test files."""

import argparse
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfolded_et.analysis.metrics import interval, interval_db
from unfolded_et.evaluation.commands.lineup import line_up
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.reports.console import print_table
from unfolded_et.evaluation.reports.on_pilots import in_db
from unfolded_et.evaluation.scoring import score
from unfolded_et.evaluation.scoring.withheld import plan_for, score_recording
from unfolded_et.evaluation.source import open_source

APART_DB, SCORE_FROM = 0.5, 8
QUADRIGA_AXES = "antenna,subcarrier,epoch,trajectory"
ON_BINS = ("learned", "paper-offgrid", "kalman", "sbl", "static-fista")
ALL, WIDE = (*ON_BINS, "interpolate", "wiener"), ("learned", "interpolate", "wiener", "static-fista")


class Case(NamedTuple):
    file: str
    pilots: dict[str, Any]
    models: tuple[str, ...]
    array: tuple[int, ...] | None = None


UMI, INTEL = "quadriga/umi_nlos_test.mat", "measured/intel5300_3x1_1ms.npz"
CASES = {
    "umi-gaussian": Case(UMI, {"kind": "gaussian"}, ON_BINS),
    "umi-random": Case(UMI, {"kind": "random"}, (*ON_BINS, "interpolate")),
    "umi-comb": Case(UMI, {"kind": "comb"}, (*ON_BINS, "interpolate")),
    "umi-moving-comb": Case(UMI, {"kind": "srs", "comb": 2, "moving": True}, ALL),
    "intel-random": Case(INTEL, {"kind": "random"}, (*ON_BINS, "interpolate")),
    "intel-fixed-comb": Case(INTEL, {"kind": "srs", "comb": 2}, ALL),
    "uma-fixed-comb": Case("wideband/uma_4x288_test.mat", {"kind": "srs", "comb": 2}, WIDE),
    "uma-hops": Case("wideband/uma_32x64_test.mat", {"kind": "srs", "hops": 4}, WIDE),
    "mmw-beams": Case("wideband/mmw_64x24_test.mat", {"kind": "beams", "beams": 8}, WIDE, (8, 8)),
}


def run(name: str, data: Path, trajectories: int) -> None:
    case = CASES[name]
    axes = QUADRIGA_AXES if case.file.endswith(".mat") else None
    source = open_source(data / case.file, axes, sounding=case.pilots, trajectories=trajectories, array=case.array)
    pilots, trackers = source.truth.sounded(source.sounding, source.seed), line_up(case.models, off_grid=True).trackers
    plan = plan_for(recording := Recording(pilots), SCORE_FROM)
    withheld = {model: interval(each.nmse).mean for model, each in score_recording(trackers, recording, plan).items()}
    true = {
        model: interval_db(score(tracker, source.truth, pilots).nmse[:, SCORE_FROM:]).mean
        for model, tracker in trackers.items()
    }
    ranked = sorted(true, key=true.__getitem__)
    pairs = [(better, worse) for better, worse in combinations(ranked, 2) if true[worse] - true[better] > APART_DB]
    wrong = [f"{worse} before {better}" for better, worse in pairs if withheld[worse] <= withheld[better]]
    print(f"{name}: {source}; {plan.never_sounded:.0%} never sounded")
    print_table([{"model": m, "true dB": f"{true[m]:.2f}", "withheld dB": in_db(withheld[m])} for m in ranked])
    print(f"{len(pairs) - len(wrong)} of {len(pairs)} pairs in order. {'; '.join(wrong)}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pilot_ranking", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds quadriga/, wideband/ and measured/")
    parser.add_argument("--only", choices=CASES, nargs="+", default=CASES)
    parser.add_argument("--trajectories", type=int, default=4, help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.only:
        run(name, arguments.data, arguments.trajectories)


if __name__ == "__main__":
    main()
