"""Draw fixed Sionna links, and write the tables of the twins beside their rivals, and of `learned`'s parts."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from operator import call
from pathlib import Path
from typing import Any

import unfolded_et as et
from benchmarks.headline import tables
from benchmarks.headline.cases import CASES, EPOCHS, RADIOS, SETTLED, SNR_DB, TEST_SEED, TUNING_SEED, WEIGHTS, Links
from benchmarks.headline.scores import (
    MODELS,
    PARTS,
    TRIALS,
    Cell,
    Errors,
    Setup,
    ablated,
    cell,
    compared,
    efforts,
    timed,
    without,
)
from unfolded_et.atomic import check_writable
from unfolded_et.evaluation.reports.console import progress


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="python -m benchmarks.headline", description=__doc__)
    add = result.add_argument
    add("--cases", nargs="+", choices=CASES, default=list(CASES), help="default: all")
    add("--models", nargs="*", choices=MODELS, default=MODELS, help="default: all")
    add("--parts", nargs="*", choices=PARTS, default=PARTS, help="to switch off in turn; default: all")
    add("--links", type=int, default=24, help="of each case (default: %(default)s)")
    add("--ablation-links", type=int, default=8, help="the first of those (default: %(default)s)")
    add("--fitting-links", type=int, default=64, help="others, for wiener (default: %(default)s)")
    add("--tuning", action="store_true", help="draw other links, on which choices may be made")
    add("--learned", default="learned", help="a checkpoint in place of the shipped twin")
    add("--unrolled", default="unrolled", help="likewise")
    add("--network", type=Path, default=WEIGHTS, help="the result of python -m benchmarks.headline.train")
    add(
        "--reuse",
        nargs="+",
        choices=(*MODELS, "ablation"),
        default=(),
        help="take their cells from the last run in --out",
    )
    add("--processes", type=int, default=min(os.cpu_count() or 1, 8), help="default: %(default)s")
    add("--out", type=Path, default=Path("runs/headline"), help="default: %(default)s")
    return result


def jobs_for(given: argparse.Namespace, links: dict[str, Links], seed: int) -> Iterator[Callable[[], Cell]]:
    setup = Setup(given.learned, given.network, given.fitting_links, given.unrolled)

    def kept(job: Callable[[], list[Errors]], model: str, *what: object) -> Callable[[], Cell]:
        name = "-".join(map(str, (model, *what, seed))).replace(" ", "_")
        return partial(cell, job, given.out / "cells" / f"{name}.pt", model in given.reuse)

    for name, radio, model in product(links, RADIOS, given.models):
        job = partial(compared, setup, CASES[name], links[name], radio, model)
        yield kept(job, model, name, radio, given.links, given.fitting_links)
    for (name, radio, event), part in product(TRIALS, (None, *given.parts) if given.parts else ()):
        if name in links:
            fewer = links[name].truth.part(slice(given.ablation_links))
            job = partial(ablated, setup, CASES[name], fewer, radio, event, part)
            yield kept(job, "ablation", name, radio, event, part, len(fewer.x))


def run(given: argparse.Namespace, mapped: Callable[..., Iterator[Any]]) -> str:
    def done(description: str, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        with progress(description, len(jobs)) as advance:
            for result in mapped(call, jobs):
                advance(1)
                yield result

    seed = TUNING_SEED if given.tuning else TEST_SEED
    draws = [partial(timed, partial(CASES[name].links, given.links, seed)) for name in given.cases]
    drawn, drawing = zip(*done("Drawing", draws), strict=True)
    jobs = list(jobs_for(given, dict(zip(given.cases, drawn, strict=True)), seed))
    cells, tracking = zip(*done("Tracking", jobs), strict=True)
    heading = (
        f"{given.links} Sionna links a case ({min(given.links, given.ablation_links)} in the ablation), seed {seed}, "
        f"{SNR_DB:g} dB SNR, epochs {SETTLED} to {EPOCHS - 1} (0-based); "
        f"{sum(drawing + tracking) / 60:.1f} CPU-minutes."
    )
    trained = efforts(Setup(given.learned, given.network, given.fitting_links, given.unrolled))
    return tables.write(given.out, heading, [errors for each in cells for errors in each], trained)


def main(arguments: list[str] | None = None) -> None:
    given = (reader := parser()).parse_args(arguments)
    if min(given.links, given.ablation_links, given.fitting_links) < 2 or given.processes < 1:
        reader.error("give at least two links of each kind, and one process")
    if not given.models and not (given.parts and any(name in given.cases for name, *_ in TRIALS)):
        reader.error("there is nothing to run; name some --models, or --parts with the case comb or hops")
    try:
        check_writable(given.out / "tables.md")
        without(None, given.learned)
        if given.processes == 1:
            print(run(given, map))
        else:
            os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
            with ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn")) as pool:
                print(run(given, pool.map))
    except et.InputError as error:
        reader.error(str(error))
    print(f"Wrote tables.md and summary.csv to {given.out}")


if __name__ == "__main__":
    main()
