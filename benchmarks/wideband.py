"""`learned` on the QuaDRiGa wideband files beside its rivals: accuracy, changes, prediction and beams."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import Scores, score_all
from unfolded_et.evaluation.source import FILE_SEED, open_source
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.sensing.tensors import energy
from unfolded_et.twin.tracker import Tracker

Row = dict[str, str]
SETTLED, SNRS_DB = 16, (0, 10, 20)


class Case(NamedTuple):
    file: str
    label: str
    pilots: dict[str, Any]
    array: tuple[int, ...] | None = None

    def __str__(self) -> str:
        return f"{self.file}, {self.label}"

    def sounding(self, snr_db: float = 10) -> Sounding:
        return Sounding(**{"snr_db": snr_db, "noise": "fixed", "kind": "srs", **self.pilots})


COMB, HOPS = Case("uma_4x288", "comb 2", {"comb": 2}), Case("uma_32x64", "4 hops", {"hops": 4})
SWEPT = Case("mmw_64x24", "8 swept beams", {"kind": "beams", "beams": 8}, (8, 8))
CHOSEN = SWEPT._replace(label="8 chosen beams", pilots={"kind": "chosen-beams", "beams": 8})


class Study:
    def __init__(self, folder: Path, model: str, split: str) -> None:
        self.folder, self.model, self.split = folder, model, split
        self.truth, self.wiener = cache(self._truth), cache(self._wiener)

    def _truth(self, file: str, split: str, array: tuple[int, ...] | None) -> Trajectories:
        return open_source(
            self.folder / f"{file}_{split}.mat", "antenna,subcarrier,epoch,trajectory", array=array
        ).truth

    def _wiener(self, file: str, array: tuple[int, ...] | None, sounding: Sounding) -> Tracker:
        site = self.truth(file, "tune", array)
        return fit_wiener(to_channel(site.x, site.grid), sounding, array=array).tracker

    def links(self, case: Case) -> Trajectories:
        return self.truth(case.file, self.split, case.array)

    def trackers(self, case: Case, snr_db: float = 10) -> dict[str, Tracker]:
        wiener = self.wiener(case.file, case.array, case.sounding(snr_db))
        return {"learned": et.load(self.model), "interpolate": et.load("interpolate"), "wiener": wiener}

    def learned(self, case: Case, snr_db: float = 10, **options: Any) -> Scores:
        trackers = {"learned": et.load(self.model)}
        return score_all(trackers, self.links(case), case.sounding(snr_db), FILE_SEED, **options)["learned"]

    def _settled(self, case: Case, snr_db: float, rivals: bool = True) -> Row:
        trackers = self.trackers(case, snr_db) if rivals else {"learned": et.load(self.model)}
        scores = score_all(trackers, self.links(case), case.sounding(snr_db), FILE_SEED)
        errors = {
            name: settled_db(scores[name].nmse) if name in scores else ""
            for name in ("learned", "interpolate", "wiener")
        }
        return {
            "case": str(case),
            "SNR": str(snr_db),
            **errors,
            "predicted": settled_db(scores["learned"].claimed_nmse),
        }

    def accuracy(self) -> Iterator[Row]:
        for case in (COMB, HOPS):
            for snr_db in SNRS_DB:
                unknown = settled_db(self.learned(case, snr_db, known_noise=False).nmse)
                yield self._settled(case, snr_db) | {"noise unknown": unknown}

    def patterns(self) -> Iterator[Row]:
        """About a quarter of the entries, laid out in other ways, at 10 dB."""
        for label, pilots in (
            ("moving comb 4", {"kind": "comb", "pilots": 288}),
            ("a comb staggered across antennas", {"kind": "comb", "pilots": 306}),
            ("random positions", {"kind": "random", "pilots": 288}),
        ):
            case = COMB._replace(label=label, pilots=pilots)
            # `wiener` takes a second per epoch here where antennas hear different tones.
            trackers = {"learned": et.load(self.model), "interpolate": et.load("interpolate")}
            scores = score_all(trackers, self.links(case), case.sounding(), FILE_SEED)
            errors = {name: settled_db(result.nmse) for name, result in scores.items()}
            yield {"case": str(case), **errors, "predicted": settled_db(scores["learned"].claimed_nmse)}

    def changes(self) -> Iterator[Row]:
        """The first epoch, and each epoch after the link is swapped for the next one in the file at equal power."""
        truth = self.links(COMB)
        x = truth.x / energy(truth.x).mean(1).sqrt()[:, None, None]
        swapped = replace(truth, x=torch.cat([x[:, :SETTLED], x.roll(1, 0)[:, SETTLED : SETTLED + 6]], 1))
        for name, scores in score_all(self.trackers(COMB), swapped, COMB.sounding(), FILE_SEED).items():
            epochs = {"first epoch": 0, **{f"swap + {n}": SETTLED + n for n in range(6)}}
            yield {"model": name, **{key: settled_db(scores.nmse[:, t, None], 0) for key, t in epochs.items()}}

    def ahead(self) -> Iterator[Row]:
        for case in (COMB, HOPS):
            results = score_all(self.trackers(case), self.links(case), case.sounding(), FILE_SEED, ahead=8)
            curves = {name: scores.ahead[..., 0] for name, scores in results.items()}
            for name, errors in (curves | {"predicted by learned": results["learned"].ahead[..., 1]}).items():
                yield {"case": str(case), "model": name, **{str(k + 1): settled_db(errors[..., k]) for k in range(8)}}

    def beams(self) -> Iterator[Row]:
        fewer = CHOSEN._replace(label="4 chosen beams", pilots=CHOSEN.pilots | {"beams": 4})
        for case in (SWEPT, CHOSEN, fewer):
            yield from (self._settled(case, snr_db, case is SWEPT) for snr_db in SNRS_DB)

    def blockage(self) -> Iterator[Row]:
        """At epoch 16 the strongest beam and its neighbours lose 20 dB, and that comes from the weakest one."""
        truth = self.links(SWEPT)
        book = dft_codebook((8, 8), truth.x)
        beams = (book @ to_channel(truth.x, truth.grid)).unflatten(2, (8, 8))
        for link in beams:
            strength = energy(link[:SETTLED]).sum(0)
            strongest, weakest = (torch.tensor(divmod(int(i), 8)) for i in (strength.argmax(), strength.argmin()))
            near = torch.zeros(8, 8, 1).index_put_((torch.arange(3)[:, None], torch.arange(3)), torch.tensor(0.9))
            lost = link[SETTLED:] * near.roll((strongest - 1).tolist(), (0, 1))
            link[SETTLED:] += lost.roll((weakest - strongest).tolist(), (1, 2)) - lost
        blocked = replace(truth, x=to_bins(book.mH @ beams.flatten(2, 3)))
        for case in (SWEPT, CHOSEN):
            errors = score_all({"learned": et.load(self.model)}, blocked, case.sounding(), FILE_SEED)["learned"].nmse
            spans = {f"{t} to {t + 3}": settled_db(errors[:, t : t + 4], 0) for t in range(12, errors.shape[1], 4)}
            yield {"case": str(case), **spans}


def settled_db(ratios: torch.Tensor, first: int = SETTLED) -> str:
    return f"{interval_db(ratios[:, first:]).mean:.1f}"


def holding(pattern: str) -> Callable[[str], Path]:
    """The type of a command's FOLDER, in which some file must match the glob `pattern`."""

    def folder(text: str) -> Path:
        if not any(Path(text).glob(pattern)):
            raise argparse.ArgumentTypeError(f"{text} has no {pattern}; give the folder that holds those files")
        return Path(text)

    return folder


def main() -> None:
    tables = ("accuracy", "patterns", "changes", "ahead", "beams", "blockage")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wideband", description=__doc__)
    parser.add_argument("data", type=holding("*.mat"), help="the folder with the QuaDRiGa files")
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help="use the _tune files in place of the _test ones")
    parser.add_argument("--out", type=Path, default=Path("runs/wideband"), help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    study = Study(arguments.data, arguments.model, "tune" if arguments.tuning else "test")
    for table in arguments.tables:
        rows = list(getattr(study, table)())
        print_table(rows)
        write_csv(arguments.out / f"{table}.csv", rows)


if __name__ == "__main__":
    main()
