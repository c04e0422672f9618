"""One update's NMSE against the pilot ratio, and against the accuracy of the stored state."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario, complex_normal
from unfolded_et.reproduce.calibration import fit_change_size
from unfolded_et.reproduce.methods import OURS
from unfolded_et.reproduce.oracles import innovation_least_squares
from unfolded_et.reproduce.plan import Measured, Plan
from unfolded_et.reproduce.trials import (
    Errors,
    Trials,
    draw_trials,
    errors,
    one_epoch,
    quantity,
    quoted,
    report_sweep,
    sweep_pilot_ratio,
    tuned,
)
from unfolded_et.settings import as_mapping

PRACTICAL = ("ls", "stale", "static-omp", "static-fista", "et-omp", "et-omp" + OURS, "uet-fista")
ORACLE = "oracle-innovation-ls"
# Keeps the dense error's random numbers apart from those of the channels and pilots.
DENSE_ERROR_STREAM = (0, 1)


def against_pilot_ratio(plan: Plan) -> Measured:
    """Every method is tuned anew at each ratio."""
    sizes, scenario = plan.sizes.single_update, _calibrated(plan)
    sweep = sweep_pilot_ratio(plan, "pilot-ratio", scenario, PRACTICAL, lambda trials: {ORACLE: _oracle_errors(trials)})
    return {**quoted(sweep, sizes.pilot_ratio), "calibrated change_std": scenario.change_std}


def against_state_accuracy(plan: Plan) -> Measured:
    """The constants stay those of the protocol's accuracy: a receiver does not know that its state has gone bad.

    The stored error lies on the paths, as in the protocol; `-dense` methods meet the same energy spread over all bins.
    """
    sizes, scenario = plan.sizes.single_update, _calibrated(plan)
    tuning = draw_trials(plan, scenario, sizes.pilot_ratio, tuning=True)
    fitted = {name: tuned(name, tuning, sizes.evaluations) for name in PRACTICAL}
    shape, rng = (sizes.trials, tuning.x.shape[-1]), np.random.default_rng([plan.seed, *DENSE_ERROR_STREAM])
    dense = torch.from_numpy(complex_normal(rng, shape[0] * shape[1], 1 / shape[1])).reshape(shape).to(tuning.x)
    sweep: Errors = {}
    for accuracy in sizes.state_accuracies_db:
        trials = draw_trials(plan, replace(scenario, start_error_db=-accuracy), sizes.pilot_ratio)
        blurred = trials._replace(stored=trials.before + 10 ** (-accuracy / 20) * dense)
        sweep[accuracy] = {name: errors(tracker, trials) for name, (tracker, _) in fitted.items()}
        sweep[accuracy][ORACLE] = _oracle_errors(trials)
        sweep[accuracy] |= {f"{name}-dense": errors(fitted[name][0], blurred) for name in ("et-omp", "uet-fista")}
    config = {"sparse": as_mapping(scenario), "tuned": {name: values for name, (_, values) in fitted.items()}}
    report_sweep(plan, "state-accuracy", sweep, "accuracy_db", "accuracy of the stored state (dB)", config)
    return {
        f"{name} NMSE from a {accuracy:g} dB state (dB)": interval_db(sweep[accuracy][name])
        for accuracy in (min(sweep), max(sweep))
        for name in ("static-fista", "uet-fista", "uet-fista-dense")
    }


def _calibrated(plan: Plan) -> SparseScenario:
    target = plan.paper["pilot-ratio"][quantity("stale", plan.sizes.single_update.pilot_ratio)]
    return fit_change_size(one_epoch(plan), target, plan.sizes.calibration_trajectories, plan.protocol.tuning_seed)


def _oracle_errors(trials: Trials) -> Tensor:
    pilots, changed = trials.pilots.epoch(0), trials.x != trials.before
    return nmse(innovation_least_squares(pilots.y, pilots.operator(), trials.stored, changed), trials.x)
