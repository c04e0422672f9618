"""The model card's tables: where `learned` stands against the baselines, and what each of its parts is worth."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.channels.protocol import Protocol, read_protocol
from unfolded_et.cli import main as run_command
from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.commands.tune import tune
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.settings import changed, flattened
from unfolded_et.twin.tracker import Tracker

Row = dict[str, str]
BASELINES = ("kalman", "kalman-offgrid", "sbl", "sbl-offgrid", "kf-cs", "kf-cs-offgrid", "static-fista-offgrid")
TRAJECTORIES, TUNING_TRAJECTORIES, TUNING_EVALUATIONS = 16, 6, 30


def cases() -> Iterator[tuple[str, Protocol]]:
    umi, tracking = read_protocol("umi"), read_protocol("tracking")

    def moving(speed: float, snr_db: float, **scenario: Any) -> Protocol:
        scenario = {"speed_m_s": [speed, speed], **scenario}
        return changed(umi, flattened({"sionna": scenario, "sounding": {"snr_db": snr_db}}))

    for sight, speed, snr in product(("nlos", "los"), (0.2, 1.0, 5.0), (0, 10, 20, 30)):
        yield f"UMi {sight.upper()}, {speed:g} m/s, {snr} dB", moving(speed, snr, sight=sight)
    yield "CDL A to C, 1 m/s", changed(umi, {"sionna.model": "cdl"})
    yield "UMi, 3.5 GHz, 0.2 m/s, 30 dB", moving(0.2, 30, carrier_hz=3.5e9)
    for antennas, subcarriers in ((4, 16), (32, 4), (12, 20)):
        yield f"UMi, grid {antennas} x {subcarriers}", changed(umi, {"sionna.grid": [antennas, subcarriers]})
    yield "UMi, fixed noise floor", changed(umi, {"sounding.noise": "fixed"})
    for kind in ("random", "comb"):
        yield f"UMi, {kind} pilots", changed(umi, {"sounding.kind": kind})
    yield (
        "Sparse, other event times",
        changed(tracking, {"sparse.swap_epochs": [6, 31], "sparse.blockage_epochs": [11, 44]}),
    )
    yield "Sparse, fixed noise floor", changed(tracking, {"sounding.noise": "fixed"})
    for snr in (0, 30):
        yield f"Sparse, {snr} dB", changed(tracking, {"sounding.snr_db": snr})


def drawn(protocol: Protocol, count: int, seed: int) -> Source:
    return Source(protocol.draw(count, seed), protocol.sounding, seed, {}, protocol.sparse)


def sweep(out: Path) -> Iterator[Row]:
    """Against the best shipped baseline, and against that baseline once it is tuned for the very case."""
    trackers = {name: et.load(name) for name in ("learned", *BASELINES)}
    for label, protocol in cases():
        test = drawn(protocol, TRAJECTORIES, protocol.seed)
        scores = score_all(trackers, test.truth, test.sounding, test.seed)
        errors = {name: interval_db(result.nmse).mean for name, result in scores.items()}
        best = min(BASELINES, key=errors.__getitem__)
        # With no scenario, tuning scores every epoch, as this table does.
        tuning = replace(drawn(protocol, TUNING_TRAJECTORIES, protocol.tuning_seed), scenario=None)
        tuned = {best: tune(tuning, trackers[best], TUNING_EVALUATIONS)[0]}
        retuned = interval_db(score_all(tuned, test.truth, test.sounding, test.seed)[best].nmse).mean
        yield {
            "case": label,
            "learned": f"{errors['learned']:.2f}",
            "best baseline": best,
            "as shipped": f"{errors[best]:.2f}",
            "tuned for the case": f"{retuned:.2f}",
            "lead": f"{min(errors[best], retuned) - errors['learned']:.2f}",
            "variance error": f"{interval_db(scores['learned'].claimed_nmse).mean - errors['learned']:+.2f}",
        }


def _on_both_protocols(trackers: dict[str, Tracker]) -> Iterator[Row]:
    sparse, umi = open_source(trajectories=64), open_source(protocol="umi")
    on_grid, off_grid = (score_all(trackers, source.truth, source.sounding, source.seed) for source in (sparse, umi))
    for name in trackers:
        yield {
            "model": name,
            "smooth": f"{interval_db(on_grid[name].nmse[:, sparse.smooth_epochs()]).mean:.2f}",
            "epoch 28": f"{interval_db(on_grid[name].nmse[:, sparse.blockage_epochs()]).mean:.2f}",
            "UMi": f"{interval_db(off_grid[name].nmse).mean:.2f}",
        }


def ablation(out: Path) -> Iterator[Row]:
    """Parts are switched off in the shipped weights, without retraining."""
    variants: dict[str, tuple[str, dict[str, Any]]] = {
        "paper": ("paper", {}),
        "paper, incumbent update": ("paper", {"gate.incumbent": "update"}),
        "learned-scalars": ("learned-scalars", {}),
        "learned-scalars, the paper's gate": ("learned-scalars", {"gate.incumbent": "hold", "gate.margin": "noise"}),
        "learned": ("learned", {}),
        "learned, no Doppler predictor": ("learned", {"controller.doppler": False}),
        "learned, variances only": ("learned", {"controller.full_covariance_bins": 0}),
        "learned, the paper's margin": ("learned", {"gate.margin": "noise"}),
        "learned, the paper's gate": ("learned", {"gate.incumbent": "hold", "gate.margin": "noise"}),
    }
    yield from _on_both_protocols(
        {label: et.load(name, changes=changes) for label, (name, changes) in variants.items()}
    )


def layers(out: Path) -> Iterator[Row]:
    """`learned-scalars` trained briefly at each depth; `learned` cut short, and with its sparse solution zeroed."""
    trackers: dict[str, Tracker] = {}
    for depth in (1, 2, 4, 8, 12):
        run = out / f"scalars-{depth}"
        if not (run / "model.pt").exists():
            options = ["--config", "learned-scalars", "--model.changes", f'{{"update": {{"layers": {depth}}}}}']
            options += [
                "--model.lag",
                "0",
                "--data.batches",
                "60",
                "--trainer.max_epochs",
                "1",
                "--trainer.logger",
                "false",
            ]
            if run_command(["train", "fit", *options, "--trainer.default_root_dir", str(run)]):
                raise SystemExit(2)
        trackers[f"learned-scalars, trained with {depth}"] = et.load(run / "model.pt")
    shipped = trackers["learned-scalars, as shipped"] = et.load("learned-scalars")
    assert isinstance(shipped, Twin)
    solver = shipped.update.solver
    schedules = solver.analytic_schedule(), solver.schedule(solver.analytic_schedule())
    plots.save(plots.layer_schedules(solver.factors.names, *schedules), out / "learned_scalars.png")
    trackers["learned, no sparse solution"] = et.load("learned", changes={"update.lam": 1e12})
    for depth in (1, 2, 4, 6):
        twin = trackers[f"learned, first {depth}"] = et.load("learned")
        assert isinstance(twin, Twin)
        twin.update.solver.layers = depth
    yield from _on_both_protocols(trackers)


def main() -> None:
    tables = {"sweep": sweep, "ablation": ablation, "layers": layers}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"), help="default: %(default)s")
    arguments = parser.parse_args()
    rows = list(tables[arguments.table](arguments.out))
    print_table(rows)
    write_csv(arguments.out / f"{arguments.table}.csv", rows)


if __name__ == "__main__":
    main()
