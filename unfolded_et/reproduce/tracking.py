"""The tracking table and its curves, and the gate's decisions along the way."""

from unfolded_et.analysis.metrics import interval, interval_db
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.against_truth import per_epoch, plot_per_epoch, write_per_epoch
from unfolded_et.reproduce.calibration import stale_nmse
from unfolded_et.reproduce.methods import OURS
from unfolded_et.reproduce.oracles import support_kalman, track_innovations
from unfolded_et.reproduce.plan import Measured, described, raw_scores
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

    folder = plan.out / "tracking"
    plotted = {name: results[name] for name in results if name not in UNPLOTTED and not name.endswith(OURS)}
    plot_per_epoch(folder / "nmse.png", plotted, source, "nmse_db", "NMSE (dB)")
    plot_per_epoch(folder / "rate.png", plotted, source, "rate", "effective rate (bit/s/Hz)")
    write_per_epoch(folder / "per_epoch.csv", results)
    config = {**source.resolved(), "models": described(study.trackers)}
    plan.save("tracking", raw_scores(results, "nmse", "f1", "rate", "decision"), config)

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
    folder, results, shares = plan.out / "gate", {"uet-fista": scores}, per_epoch(scores)
    epochs, lines = range(1, scores.nmse.shape[1] + 1), {name: shares[name] for name in DECISION_NAMES}
    figure = plots.curves(epochs, lines, "epoch", "probability", plan.scenario.event_epochs)
    plots.save(figure, folder / "decisions.png")
    write_per_epoch(folder / "per_epoch.csv", results)
    config = {**study.source.resolved(), "models": described({name: study.trackers[name] for name in results})}
    plan.save("gate", raw_scores(results, "decision"), config)

    decision = scores.decision
    measured: Measured = {f"{name} probability": interval(decision == code) for code, name in enumerate(DECISION_NAMES)}
    for epoch in plan.scenario.blockage_epochs:
        measured[f"refresh probability at epoch {epoch}"] = interval(decision[:, epoch - 1] == REFRESH)
    for epoch in plan.scenario.swap_epochs:
        measured[f"update or refresh probability at epoch {epoch}"] = interval(decision[:, epoch - 1] != HOLD)
    return measured
