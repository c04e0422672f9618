"""Time everything in one run, on one thread. On a GPU, first check its results against the CPU's."""

import argparse
import os
from importlib import import_module
from pathlib import Path

PARTS = ("solvers", "trackers", "growth", "wideband")
CASES = ("comb", "batch", "hops", "swept", "chosen", "wide", "nr")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), help="default: %(default)s")
    parser.add_argument("--device", default="cpu", help="cpu or cuda; the unit and the other libraries stay on the CPU")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS[:3], help="default: all but wideband")
    parser.add_argument("--seconds", type=float, default=2.0, help="spent on each row (default: %(default)s)")
    wideband = parser.add_argument_group("wideband")
    wideband.add_argument("--cases", choices=CASES, nargs="+", default=CASES)
    wideband.add_argument("--models", nargs="+", default=["unrolled", "learned", "wiener"], help="default: %(default)s")
    wideband.add_argument("--compile", action="store_true", help="the models that can be; each case takes minutes")
    wideband.add_argument("--data", type=Path, help="the folder with uma_4x288_test.mat; without it Sionna draws all")
    arguments = parser.parse_args()
    # The numerical libraries read these when they are first imported.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from benchmarks import devices, speed
    from benchmarks.timing import Stopwatch
    from unfolded_et.errors import InputError
    from unfolded_et.evaluation.flags import pick_device
    from unfolded_et.evaluation.reports.console import print_table, write_csv

    try:
        device = pick_device(arguments.device)
        watch, timings = Stopwatch(device, arguments.seconds), []
        if device.type != "cpu" and not devices.agrees(device):
            raise SystemExit(f"{device} and the CPU disagree, so their times cannot be compared")
        for part in arguments.only:
            if part == "wideband":
                rows = list(speed.run(device, arguments.cases, arguments.models, arguments.data, arguments.compile))
                print_table(rows)
                write_csv(arguments.out / "wideband.csv", rows)
                continue
            # Only `solvers` needs the `bench` extra.
            run = import_module(f"benchmarks.{part}").run
            for timing in run(watch, arguments.out) if part == "trackers" else run(watch):
                print(f"{timing.group:9} {timing.work:66} {timing.ms:9.3f} ms {timing.units:8.2f} units", flush=True)
                timings.append(timing._asdict())
            write_csv(arguments.out / "timings.csv", timings)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
