"""`learned` where it is easy to be sure and wrong: aliases, slow sweeps, sudden changes and repeated hops."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import unfolded_et as et
from benchmarks.wideband import COMB, HOPS, SETTLED, Case, Row, Study, holding
from unfolded_et.analysis.metrics import decibels
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import phasor, power

LINKS, LATER = 6, slice(SETTLED, None)
SRS: dict[str, Any] = {"pilot_kind": "srs", "noise": "fixed"}
BEAMS: dict[str, Any] = {"pilot_kind": "beams", "beams": 4, "array": (8, 2, 2), "noise": "fixed"}


class Cases:
    def __init__(self, folder: Path, model: str, split: str) -> None:
        self.study = Study(folder / "wideband", model, split)
        self.twin, self.draws = et.load(model), torch.Generator().manual_seed(int(split == "test"))

    def channels(self, case: Case) -> Tensor:
        links = self.study.links(case).part(slice(LINKS))
        return to_channel(links.x, links.grid)

    def row(self, name: str, pilots: dict[str, Any], truth: Tensor, epochs: slice = LATER) -> Row:
        def db(powers: Tensor) -> str:
            return f"{decibels((powers.sum((2, 3)) / power(truth).sum((2, 3)))[:, epochs].mean()):.1f}"

        track, rival = self.twin(**pilots), et.load("interpolate")(**pilots)
        errors = {"learned": power(track.H_hat - truth), "predicted": track.H_variance}
        return {
            "case": name,
            **{key: db(each) for key, each in errors.items()},
            "interpolate": db(power(rival.H_hat - truth)),
        }

    def paths(self, grid: tuple[int, int], latest: float) -> Tensor:
        """Twelve slow paths a link, with delays up to `latest` cycles per tone."""
        turn, shift, angle, delay = torch.rand(4, LINKS, 1, 1, 1, 12, generator=self.draws)
        t, a, k = (axis.unsqueeze(-1) for axis in torch.meshgrid(*map(torch.arange, (40, *grid)), indexing="ij"))
        return phasor(math.tau * (turn + 0.06 * (shift - 0.5) * t + angle * a - latest * delay * k)).sum(-1)

    def aliases(self) -> Iterator[Row]:
        channel = self.channels(COMB)
        early = channel * phasor(math.tau * 0.35 / 2 * torch.arange(channel.shape[-1]))
        pilots, truth = et.simulate(early, comb=2, **SRS)
        yield self.row("comb 2, timing early by 0.35 of its range", pilots, truth)
        yield self.row("the same, given delay_range", pilots | {"delay_range": (-0.2, 0.25)}, truth)
        pilots, truth = et.simulate(self.paths((4, 24), 1), comb=2, moving_comb=True, **SRS)
        yield self.row("moving comb 2 on 24 tones, paths at all delays", pilots, truth)
        yield self.row("one antenna, 12 tones, comb 2", *et.simulate(self.paths((1, 12), 0.05), comb=2, **SRS))

    def sweeps(self) -> Iterator[Row]:
        for kind, label in (("beams", "swept"), ("chosen-beams", "chosen")):
            given: dict[str, Any] = BEAMS | {"pilot_kind": kind}
            yield self.row(
                f"4 of 32 beams {label}, up to 0.17 cycles an epoch", *et.simulate(self.channels(HOPS), **given)
            )

    def sight(self) -> Iterator[Row]:
        """The file's last link steps into line of sight at epoch 24. It has no tuning counterpart."""
        links = self.study.truth("city_32x64", "test", None)
        pilots, truth = et.simulate(to_channel(links.x[-1:], links.grid), hops=4, **SRS)
        yield self.row("4 hops, the second round after line of sight appears", pilots, truth, slice(28, 32))
        later = {name: value[:, 24:] if isinstance(value, Tensor) else value for name, value in pilots.items()}
        yield self.row("the same from a cold start", later, truth[:, 24:], slice(4, 8))

    def repetition(self) -> Iterator[Row]:
        slow = self.channels(COMB)[:3, :, :, :272]
        weights = torch.nn.functional.interpolate(torch.eye(slow.shape[1])[None], 160, mode="linear")[0]
        pilots, truth = et.simulate(torch.einsum("btak,ts->bsak", slow, weights.to(slow)), hops=17, repetition=4, **SRS)
        yield self.row("17 hops, each sent four times", pilots, truth, slice(83, None, 4))
        once = {name: value[:, 3::4] if isinstance(value, Tensor) else value for name, value in pilots.items()}
        yield self.row("the last of each four alone", once, truth[:, 3::4], slice(20, None))


def main() -> None:
    groups = ("aliases", "sweeps", "sight", "repetition")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_cases", description=__doc__)
    parser.add_argument("data", type=holding("wideband/*.mat"), metavar="FOLDER", help="the one with wideband/")
    parser.add_argument("--rows", nargs="+", choices=groups, default=groups, help="default: all")
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help="use the _tune files, and other draws")
    parser.add_argument("--out", type=Path, default=Path("runs/hard_cases.csv"), help="default: %(default)s")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cases = Cases(arguments.data, arguments.model, "tune" if arguments.tuning else "test")
    print_table(rows := [row for group in arguments.rows for row in getattr(cases, group)()])
    write_csv(arguments.out, rows)


if __name__ == "__main__":
    main()
