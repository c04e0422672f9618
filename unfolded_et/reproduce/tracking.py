"""The experiments on the tracking protocol: its table and curves, the gate's decisions, and smoothing."""

import math

import torch

from unfolded_et.analysis.metrics import decibels, interval, interval_db, nmse
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.against_truth import per_epoch
from unfolded_et.evaluation.reports.console import write_csv
from unfolded_et.reproduce.calibration import stale_nmse
from unfolded_et.reproduce.methods import OURS
from unfolded_et.reproduce.oracles import support_kalman, track_innovations
from unfolded_et.reproduce.plan import Measured
from unfolded_et.reproduce.runtime import solver_seconds
from unfolded_et.reproduce.study import Study
from unfolded_et.twin.state import DECISION_NAMES, HOLD, REFRESH

# Kept to the tables, like our own versions, so that each curve has a colour of its own.
UNPLOTTED = ("ls", "static-omp", "oracle-innovation-ls-fitting-pilots")


def track(study: Study) -> Measured:
    plan, source, pilots = study.plan, study.source, study.pilots
    assert source.scenario is not None
    results = {name: study.scores(name) for name in study.trackers}
    current = study.scores_of(study.windows.newest)
    results["et-admm-current"] = current._replace(decision=results["uet-fista"].decision)
    fitting_rows = round(pilots.y.shape[-1] * (1 - study.trackers["uet-fista"].settings.gate.held_out_share))
    oracles = {
        "oracle-support-kalman": support_kalman(source.truth, pilots, source.scenario),
        "oracle-support-kalman" + OURS: support_kalman(source.truth, pilots, source.scenario, aligns=True),
        "oracle-innovation-ls": track_innovations(source.truth, pilots),
        "oracle-innovation-ls-fitting-pilots": track_innovations(source.truth, pilots, fitting_rows),
    }
    results |= {name: study.scores_of(x_hat) for name, x_hat in oracles.items()}

    plan.plot("tracking", {name: scores for name, scores in results.items() if name not in UNPLOTTED}, source)
    plan.save_scores("tracking", results, study.config(*study.trackers), "nmse", "f1", "rate", "decision")

    blockage = source.blockage_epochs()
    spans = {
        "smooth": source.smooth_epochs(),
        "settled": source.smooth_epochs(plan.sizes.recovery_epochs),
        study.blockage: blockage,
    }
    measured: Measured = {}
    for name, scores in results.items():
        measured |= {f"{name} {span} NMSE (dB)": interval_db(scores.nmse[:, epochs]) for span, epochs in spans.items()}
        measured[f"{name} support F1"] = interval(scores.f1)
        measured[f"{name} mean rate (bit/s/Hz)"] = interval(scores.rate)
        measured[f"{name} {study.blockage} rate (bit/s/Hz)"] = interval(scores.rate[:, blockage])
    measured["calibrated blockage_turn (rad)"] = source.scenario.blockage_turn
    uncalibrated = stale_nmse(study.shipped_source.truth)
    return measured | {
        f"stale {span} NMSE with the uncalibrated turn (dB)": interval_db(uncalibrated[:, spans[span]])
        for span in ("smooth", study.blockage)
    }


def gate(study: Study) -> Measured:
    plan, scores = study.plan, study.scores("uet-fista")
    epochs, lines = range(1, scores.nmse.shape[1] + 1), {name: per_epoch(scores)[name] for name in DECISION_NAMES}
    figure = plots.curves(epochs, lines, "epoch", "probability", plan.scenario.event_epochs)
    plots.save(figure, plan.out / "gate" / "decisions.png")
    plan.save_scores("gate", {"uet-fista": scores}, study.config("uet-fista"), "decision")

    decision = scores.decision
    measured: Measured = {f"{name} probability": interval(decision == code) for code, name in enumerate(DECISION_NAMES)}
    for epoch in plan.scenario.blockage_epochs:
        measured[f"refresh probability at epoch {epoch}"] = interval(decision[:, epoch - 1] == REFRESH)
    for epoch in plan.scenario.swap_epochs:
        measured[f"update or refresh probability at epoch {epoch}"] = interval(decision[:, epoch - 1] != HOLD)
    return measured


def smooth(study: Study) -> Measured:
    """The same channel states scored online, at the newest end of a window, and after the full lag.

    A state counts if the window that starts with it is complete.
    """
    plan, windows, lag = study.plan, study.windows, study.plan.sizes.lag
    x, matched = study.source.truth.x[:, :-lag], windows.complete[:, lag:]
    errors = {
        "uet-fista": study.scores("uet-fista").nmse[:, :-lag],
        "et-admm-current": nmse(windows.newest[:, :-lag], x),
        "et-admm-lagged": nmse(windows.oldest[:, lag:], x),
    }
    errors = {name: torch.where(matched, values, math.nan) for name, values in errors.items()}
    iterations = torch.where(matched, windows.iterations[:, lag:], math.nan)

    folder, epochs = plan.out / "smoothing", range(1, x.shape[1] + 1)
    lines = {name: decibels(values.nanmean(0)) for name, values in errors.items()}
    figure = plots.curves(epochs, lines, "epoch", "NMSE on matched windows (dB)", plan.scenario.event_epochs)
    plots.save(figure, folder / "nmse.png")
    columns = {f"{name}_nmse_db": values for name, values in lines.items()}
    columns |= {"windows": matched.sum(0), "iterations": iterations.nanmean(0)}
    rows = [{"epoch": t, **{key: values[t - 1].item() for key, values in columns.items()}} for t in epochs]
    write_csv(folder / "per_epoch.csv", rows)
    seconds = solver_seconds(study, "et-admm", 1, plan.sizes.runtime.calls)
    arrays = {f"{name}_nmse": values for name, values in errors.items()}
    config = study.config("uet-fista") | {"lag": lag}
    plan.save("smoothing", arrays | {"iterations": iterations, "converged": windows.converged[:, lag:]}, config)
    return {
        "matched windows": int(matched.sum()),
        **{f"{name} matched NMSE (dB)": interval_db(values) for name, values in errors.items()},
        "share of windows within tolerance": interval(windows.converged),
        "mean iterations per window": interval(iterations),
        "mean time per window (s)": interval(seconds),
        "95th-percentile time per window (s)": float(seconds.quantile(0.95)),
    }
