"""The experiments on one update: against the pilot ratio, the accuracy of the stored state, and the bounds."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_et.analysis.bounds import conditional_bcrlb, data_only_bound, normalized_bound
from unfolded_et.analysis.metrics import Interval, decibels, interval, interval_db, nmse
from unfolded_et.channels.simulator import SparseScenario, complex_normal
from unfolded_et.reproduce.calibration import fit_change_size
from unfolded_et.reproduce.methods import OURS
from unfolded_et.reproduce.oracles import innovation_least_squares, posterior_mean, support_of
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
from unfolded_et.sensing.tensors import energy
from unfolded_et.settings import as_mapping

PRACTICAL = ("ls", "stale", "static-omp", "static-fista", "et-omp", "et-omp" + OURS, "uet-fista")
BESIDE_BOUNDS = ("stale", "static-fista", "uet-fista")
GAPS = (("conditional-bcrlb", "oracle-posterior"), ("data-only-bound", "conditional-bcrlb"))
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


def against_bounds(plan: Plan) -> Measured:
    """Practical estimators and the oracle posterior against the conditional bounds.

    The prediction is wrong on the changed paths alone, by Gaussian errors, so the bound's model holds.
    """
    sizes = plan.sizes.single_update
    variance = 10 ** (-sizes.bound_accuracy_db / 10) / sizes.changing_paths
    scenario = one_epoch(plan, change_std=math.sqrt(variance), start_error_db=-math.inf)
    sweep = sweep_pilot_ratio(plan, "bound", scenario, BESIDE_BOUNDS, lambda trials: _limits(trials, variance))
    point = sweep[sizes.pilot_ratio]
    gaps = {f"{first} minus {second} (dB)": _gap_db(point[first], point[second]) for first, second in GAPS}
    return {**quoted(sweep, sizes.pilot_ratio), **gaps}


def _calibrated(plan: Plan) -> SparseScenario:
    target = plan.paper["pilot-ratio"][quantity("stale", plan.sizes.single_update.pilot_ratio)]
    return fit_change_size(one_epoch(plan), target, plan.sizes.calibration_trajectories, plan.protocol.tuning_seed)


def _oracle_errors(trials: Trials) -> Tensor:
    pilots, changed = trials.pilots.epoch(0), trials.x != trials.before
    return nmse(innovation_least_squares(pilots.y, pilots.operator(), trials.stored, changed), trials.x)


def _limits(trials: Trials, variance: float) -> dict[str, Tensor]:
    """Linear NMSE [B] of what knows the support."""
    pilots, prior = trials.pilots.epoch(0), variance * (trials.x != trials.stored)
    phi, noise_var, index = pilots.operator(), pilots.noise_var, support_of(prior > 0).index
    assert noise_var is not None
    columns, size = phi.columns(index), energy(trials.x).mean()
    return {
        "oracle-posterior": nmse(posterior_mean(pilots.y, phi, noise_var, trials.stored, prior), trials.x),
        "conditional-bcrlb": normalized_bound(conditional_bcrlb(columns, noise_var, prior.gather(-1, index)), size),
        "data-only-bound": normalized_bound(data_only_bound(columns, noise_var), size),
    }


def _gap_db(first: Tensor, second: Tensor) -> Interval:
    """The ratio of two means over the same trials [B], whose shared randomness cancels in the interval."""
    width = interval(first / first.mean() - second / second.mean()).ci95
    return Interval(float(decibels(first.mean() / second.mean())), 10 / math.log(10) * width)
