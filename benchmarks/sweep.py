"""`learned` on 3GPP channels with NR pilots, against `interpolate` and a `wiener` fitted for each case."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sionna_channels import SionnaModel, SionnaScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.sensing.grid import to_bins

SNRS_DB = (0, 10, 20, 30)
TEST_SEED, TUNING_SEED, SITE_SEED = 2000, 1500, 1000
SITE_LINKS, SITE_EPOCHS, SCORED_EPOCHS = 16, 24, 16
DISTANCE_M = {"uma": (50.0, 250.0), "umi": (15.0, 100.0), "indoor": (3.0, 30.0)}


class Case(NamedTuple):
    model: SionnaModel
    array: tuple[int, int, int]  # polarisations, columns, rows; only `wiener` is told
    tones: int
    spacing_khz: int
    km_h: int
    interval_ms: float
    comb: int = 1
    hops: int = 1
    moving: bool = False

    def __str__(self) -> str:
        pilots = f"{'moving ' * self.moving}comb {self.comb}" + f", {self.hops} hops" * (self.hops > 1)
        band = f"{math.prod(self.array)} x {self.tones} at {self.spacing_khz} kHz"
        return f"{self.model}, {band}, {self.km_h} km/h, {self.interval_ms:g} ms, {pilots}"

    @property
    def score_from(self) -> int:
        return max(16, 2 * self.hops)

    def scenario(self, epochs: int) -> SionnaScenario:
        return SionnaScenario(
            self.model,
            grid=(math.prod(self.array), self.tones),
            epochs=epochs,
            carrier_hz=3.5e9,
            interval_s=self.interval_ms / 1e3,
            speed_m_s=(self.km_h / 3.6,) * 2,
            distance_m=DISTANCE_M[self.model],
            array=self.array,
            subcarrier_spacing_hz=1e3 * self.spacing_khz,
        )


CASES = (
    Case("indoor", (1, 1, 1), 24, 30, 1, 0.5, comb=2),
    Case("indoor", (1, 2, 1), 56, 312, 3, 1),
    Case("indoor", (2, 4, 1), 96, 120, 3, 5, comb=8),
    Case("indoor", (2, 2, 1), 136, 120, 1, 2, hops=17),
    Case("umi", (1, 1, 1), 816, 30, 120, 0.5, comb=4),
    Case("umi", (1, 2, 1), 48, 30, 120, 0.5, comb=2),
    Case("umi", (2, 2, 1), 192, 30, 30, 0.5, comb=4, moving=True),
    Case("umi", (2, 8, 4), 24, 120, 3, 5, comb=2),
    Case("umi", (2, 4, 1), 96, 120, 3, 2, comb=2, hops=2, moving=True),
    Case("umi", (2, 2, 1), 96, 60, 60, 0.5, hops=3),
    Case("uma", (1, 1, 1), 72, 60, 30, 1, hops=2),
    Case("uma", (1, 2, 1), 288, 30, 1, 0.5, comb=8),
    Case("uma", (2, 1, 1), 288, 30, 10, 1, comb=8, moving=True),
    Case("uma", (2, 2, 1), 96, 120, 30, 0.5, comb=4),
    Case("uma", (2, 4, 2), 48, 30, 120, 0.5),
    Case("uma", (2, 4, 1), 192, 30, 3, 5, comb=2, hops=8),
    Case("uma", (2, 8, 4), 48, 240, 3, 5, hops=4),
    Case("uma", (2, 1, 1), 816, 30, 3, 2, comb=2, hops=17),
)


def rows(case: Case, models: list[str], snrs_db: list[int], links: int, seed: int) -> Iterator[dict[str, str]]:
    """The variance error is the first model's."""
    scenario = case.scenario(case.score_from + SCORED_EPOCHS)
    truth = Trajectories(to_bins(scenario.draw(links, seed)), None, scenario.grid)
    site = (
        case.scenario(max(SITE_EPOCHS, case.score_from + 4)).draw(SITE_LINKS, SITE_SEED) if "wiener" in models else None
    )
    for snr_db in snrs_db:
        sounding = Sounding(None, snr_db, "srs", "fixed", case.comb, case.hops, case.moving)
        trackers = {model: et.load(model) for model in models}
        if site is not None:
            trackers["wiener"] = fit_wiener(site, sounding, array=case.array).tracker
        scores = score_all(trackers, truth, sounding, seed)
        errors = {name: interval_db(result.nmse[:, case.score_from :]).mean for name, result in scores.items()}
        claimed = interval_db(scores[models[0]].claimed_nmse[:, case.score_from :]).mean
        yield {
            "case": str(case),
            "SNR": str(snr_db),
            **{name: f"{error:.1f}" for name, error in errors.items()},
            "variance error": f"{claimed - errors[models[0]]:+.1f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument(
        "--models", nargs="+", default=["learned", "interpolate", "wiener"], help="default: %(default)s"
    )
    parser.add_argument("--snr", type=int, nargs="+", default=SNRS_DB, metavar="DB")
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), metavar="N", help="0-based")
    parser.add_argument("--links", type=int, default=8, help="per case (default: %(default)s)")
    parser.add_argument("--tuning", action="store_true", help="use other links than the reported ones")
    parser.add_argument("--out", type=Path, default=Path("runs/sweep"), help="default: %(default)s")
    a = parser.parse_args()
    table = []
    for case in a.cases:
        for row in rows(CASES[case], a.models, a.snr, a.links, TUNING_SEED if a.tuning else TEST_SEED):
            print(*row.values(), sep=" | ", flush=True)
            table.append(row)
    print_table(table)
    write_csv(a.out / "sweep.csv", table)


if __name__ == "__main__":
    main()
