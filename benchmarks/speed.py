"""The time of a `step` on wideband links: settled, in its worst epoch, and while the link is young."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import unfolded_et as et
from benchmarks.timing import Stopwatch, apart, peak_gb
from unfolded_et.channels.protocol import read_protocol
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.source import open_source
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_channel
from unfolded_et.settings import changed
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.tracker import Tracker

Row = dict[str, str]
RADIOS = ("ideal", "handset")
COMB, SWEEP = Sounding(kind="srs", comb=2, noise="fixed"), Sounding(kind="beams", beams=8, noise="fixed")


class Case(NamedTuple):
    array: tuple[int, int, int]
    tones: int
    sounding: Sounding
    protocol: str  # for Sionna to draw it
    file: str | None = None  # QuaDRiGa links to use instead
    batch: int = 1
    runs: int = 3  # each on other links
    young: int = 16  # epochs
    delay_range: tuple[float, float] | None = None


CASES = {
    "comb": Case((2, 2, 1), 288, COMB, "comb", "uma_4x288"),
    "batch": Case((2, 2, 1), 288, COMB, "comb", "uma_4x288", batch=48, runs=1),
    "hops": Case((2, 8, 2), 64, replace(COMB, comb=1, hops=4), "nr", "uma_32x64"),
    "swept": Case((1, 8, 8), 24, SWEEP, "nr", "mmw_64x24"),
    "chosen": Case((1, 8, 8), 24, replace(SWEEP, kind="chosen-beams"), "nr", "mmw_64x24"),
    "wide": Case((2, 2, 1), 3276, COMB, "comb", runs=1, delay_range=(0, 0.07)),
    "nr": Case((2, 8, 2), 816, replace(COMB, comb=1, hops=17), "nr", runs=1, young=43),
}


def run(device: torch.device, names: list[str], models: list[str], data: Path | None, compiled: bool) -> Iterator[Row]:
    for name in names:
        case = CASES[name]
        links = _links(case, data)
        for model in models:
            tracker = et.load(model)
            if case.sounding.kind == "chosen-beams" and not tracker.chooses_beams:
                continue
            for row in apart(_timed, case, links, model, device, compiled and tracker.compiles):
                yield {"case": f"{name}, {links.grid[0]} x {links.grid[1]}", "model": model, **row}


def _links(case: Case, data: Path | None) -> Trajectories:
    """At least two, so that each has a neighbour."""
    count = max(2, case.runs * case.batch)
    if data is None or case.file is None:
        shape = {"sionna.grid": [math.prod(case.array), case.tones], "sionna.array": list(case.array)}
        protocol = changed(read_protocol(case.protocol), shape)
        links = protocol.draw(min(count, 12), protocol.seed)
    else:
        links = open_source(data / f"{case.file}_test.mat", "antenna,subcarrier,epoch,trajectory").truth
        links = replace(links, array=case.array[1:] if case.sounding.through_beams else None)
    return replace(links, x=links.x[torch.arange(count) % len(links.x)])


def _timed(case: Case, links: Trajectories, model: str, device: torch.device, compiled: bool) -> list[Row]:
    torch.set_num_threads(1)
    tracker, watch, rows = et.load(model, compile=compiled).to(device), Stopwatch(device, 0.0), []
    if compiled:
        _epochs(tracker, replace(links, x=links.x[:, :2]), case, "ideal", 0, watch)
    elif case.runs > 1:  # to load the kernels, and to leave `wiener` its factors
        _epochs(tracker, links, case, "ideal", 0, watch)
    else:
        _epochs(et.load(model).to(device), replace(links, x=links.x[:, :2]), case._replace(batch=1), "ideal", 0, watch)
    for radio in RADIOS:
        runs = np.stack([_epochs(tracker, links, case, radio, run, watch) for run in range(case.runs)])
        young, settled = runs[:, : case.young], runs[:, case.young :]
        parts = {"settled": settled.mean((0, 1)), "worst": settled.max(1).mean(0)}
        parts |= {"young": young.mean((0, 1)), "worst young": young.max(1).mean(0)}
        cells = {name: f"{units:.2f} ({ms:.1f} ms)" for name, (units, ms) in parts.items()}
        rows.append({"radio": radio, **cells, "peak GB": f"{peak_gb():.2f}"})
    return rows


def _epochs(tracker: Tracker, links: Trajectories, case: Case, radio: str, run: int, watch: Stopwatch) -> np.ndarray:
    """[T,2]: each step's units and milliseconds, per link."""
    truth, pilots = links.through(read_radio(radio), case.sounding, 0, slice(run * case.batch, (run + 1) * case.batch))
    x, pilots = map_tensors(
        lambda part: part.to(watch.device), (truth.x, pilots._replace(delay_range=case.delay_range))
    )
    channel, book = to_channel(x, truth.grid), dft_codebook(truth.array or truth.grid[:1], x)
    state, seconds, unit = None, [], watch.unit()
    for t in range(x.shape[1]):
        epoch, start = pilots.epoch(t)._asdict(), watch.now()
        if case.sounding.kind == "chosen-beams" and state is not None:
            beams = tracker.next_beams(state, epoch["beams"].shape[1], book)
            epoch |= {"beams": beams, "y": epoch["y"] + ((beams - epoch["beams"]) @ channel[:, t]).flatten(1)}
        state = tracker.step(state, **epoch)
        seconds.append((watch.now() - start) / case.batch)
    return np.outer(seconds, [2 / (unit + watch.unit()), 1e3])
