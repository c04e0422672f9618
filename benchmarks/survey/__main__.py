"""Run a twin on random links, pilots and radios, and hold its predicted error against its real one."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import compress
from multiprocessing import get_context
from pathlib import Path

from benchmarks.survey import report
from benchmarks.survey.cases import SEEDS, draw_case
from benchmarks.survey.scores import RIVALS, by_epoch, loaded, scored_case, summary
from unfolded_et.analysis.metrics import decibels
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.console import print_table, progress, write_csv


def survey(model: str, seed: int, cases: int, workers: int, out: Path) -> None:
    results, descriptions = [], []
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool, progress("Cases", cases) as advance:
        for result, description in pool.map(partial(scored_case, model, seed, str(out / "draws")), range(cases)):
            results.append(result)
            descriptions.append(description)
            advance(1)
    rows = zip(results, descriptions, strict=True)
    write_csv(out / "survey.csv", [{"case": n, **result._asdict(), **told} for n, (result, told) in enumerate(rows)])
    patterns = [each["pattern"] for each in descriptions]
    plots.save(report.predicted_against_real(results, patterns), out / "survey.png")
    print_table(report.worst_cases(results, descriptions))
    groups = {name: list(compress(results, (own == name for own in patterns))) for name in sorted(set(patterns))}
    print_table([{"pilots": name, **summary(group)} for name, group in (groups | {"all": results}).items()])
    print(f"Wrote survey.csv and survey.png in {out}. Look into one case with --case N.")


def one_case(model: str, seed: int, number: int, out: Path) -> None:
    case, lines = draw_case(seed, number, str(out / "draws")), {}
    print("\n".join(f"{name}: {value}" for name, value in case.description.items()))
    lines[model], lines["its prediction"] = by_epoch(loaded(model), case.real)
    lines["with an ideal radio"] = by_epoch(loaded(model), case.ideal)[0]
    lines |= {name: by_epoch(loaded(name), case.real)[0] for name in RIVALS}
    lines = {name: decibels(line) for name, line in lines.items()}
    epochs = range(1, len(lines[model]) + 1)
    print_table([{"epoch": str(t), **{name: f"{line[t - 1]:.1f}" for name, line in lines.items()}} for t in epochs])
    plots.save(plots.curves(epochs, lines, "Epoch", "NMSE (dB)"), path := out / f"case-{number}.png")
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.survey", description=__doc__)
    parser.add_argument("--seed", choices=SEEDS, default="tune", help="default: %(default)s")
    parser.add_argument("--cases", type=int, default=500, help="default: %(default)s")
    parser.add_argument("--case", type=int, metavar="N", help="run this one alone, epoch by epoch")
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--workers", type=int, default=2, help="processes; default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("runs/survey"), help="default: %(default)s")
    arguments = parser.parse_args()
    if min(arguments.cases, arguments.workers) < 1 or (arguments.case or 0) < 0:
        parser.error("--cases and --workers must be 1 or more, and --case 0 or more")
    if arguments.case is None:
        survey(arguments.model, SEEDS[arguments.seed], arguments.cases, arguments.workers, arguments.out)
    else:
        one_case(arguments.model, SEEDS[arguments.seed], arguments.case, arguments.out)


if __name__ == "__main__":
    main()
