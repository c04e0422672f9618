"""Practical estimators and the oracle posterior against the conditional bounds."""

import math

from torch import Tensor

from unfolded_et.analysis.bounds import conditional_bcrlb, data_only_bound, normalized_bound
from unfolded_et.analysis.metrics import Interval, decibels, interval, nmse
from unfolded_et.reproduce.oracles import posterior_mean, support_of
from unfolded_et.reproduce.plan import Measured, Plan
from unfolded_et.reproduce.trials import (
    Trials,
    one_epoch,
    quoted,
    sweep_pilot_ratio,
)
from unfolded_et.sensing.tensors import energy

PRACTICAL = ("stale", "static-fista", "uet-fista")
GAPS = (("conditional-bcrlb", "oracle-posterior"), ("data-only-bound", "conditional-bcrlb"))


def against_bounds(plan: Plan) -> Measured:
    """The prediction is wrong on the changed paths alone, by Gaussian errors, so the bound's model holds."""
    sizes = plan.sizes.single_update
    variance = 10 ** (-sizes.bound_accuracy_db / 10) / sizes.changing_paths
    scenario = one_epoch(plan, change_std=math.sqrt(variance), start_error_db=-math.inf)
    sweep = sweep_pilot_ratio(plan, "bound", scenario, PRACTICAL, lambda trials: _limits(trials, variance))
    point = sweep[sizes.pilot_ratio]
    gaps = {f"{first} minus {second} (dB)": _gap_db(point[first], point[second]) for first, second in GAPS}
    return {**quoted(sweep, sizes.pilot_ratio), **gaps}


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
