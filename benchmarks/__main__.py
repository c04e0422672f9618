"""Time everything in one run, on one thread."""

import argparse
import os
from pathlib import Path

PARTS = ("solvers", "trackers", "growth")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), help="default: %(default)s")
    parser.add_argument("--device", default="cpu", help="cpu or cuda; the unit and the other libraries stay on the CPU")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--seconds", type=float, default=2.0, help="spent on each row (default: %(default)s)")
    arguments = parser.parse_args()
    # The numerical libraries read these when they are first imported.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from benchmarks import growth, solvers, trackers
    from benchmarks.timing import Stopwatch
    from unfolded_et.cli.commands import pick_device
    from unfolded_et.errors import InputError
    from unfolded_et.experiments.reports.console import write_csv

    try:
        watch = Stopwatch(pick_device(arguments.device), arguments.seconds)
    except InputError as error:
        parser.error(str(error))
    parts = {"solvers": solvers.run(watch), "trackers": trackers.run(watch, arguments.out), "growth": growth.run(watch)}
    rows = []
    for part in arguments.only:
        for timing in parts[part]:
            print(f"{timing.group:9} {timing.work:66} {timing.ms:9.3f} ms {timing.units:8.2f} units", flush=True)
            rows.append(timing._asdict())
    write_csv(arguments.out / "timings.csv", rows)


if __name__ == "__main__":
    main()
