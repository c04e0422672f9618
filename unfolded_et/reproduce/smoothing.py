"""The same channel states scored online, at the newest end of a window, and after the full lag."""

import math

import torch

from unfolded_et.analysis.metrics import decibels, interval, interval_db, nmse
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.console import write_csv
from unfolded_et.reproduce.plan import Measured, described
from unfolded_et.reproduce.runtime import solver_seconds
from unfolded_et.reproduce.study import Study


def smooth(study: Study) -> Measured:
    """A state counts if the window that starts with it is complete."""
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
    config = {**study.source.resolved(), "lag": lag, "models": described({"uet-fista": study.trackers["uet-fista"]})}
    plan.save("smoothing", arrays | {"iterations": iterations, "converged": windows.converged[:, lag:]}, config)
    return {
        "matched windows": int(matched.sum()),
        **{f"{name} matched NMSE (dB)": interval_db(values) for name, values in errors.items()},
        "share of windows within tolerance": interval(windows.converged),
        "mean iterations per window": interval(iterations),
        "mean time per window (s)": interval(seconds),
        "95th-percentile time per window (s)": float(seconds.quantile(0.95)),
    }
