"""How many pilots the gate needs, and when the stored error stays bounded. All conditions are sufficient only."""

import math
from collections.abc import Sequence
from statistics import NormalDist

from unfolded_et.settings import require


def validation_pilots(risk: float, margin: float, disagreement: float, noise_var: float) -> int:
    """The fewest held-out pilots that keep the gate's margin within `margin` (eq:validation-sample-requirement).

    Args:
        risk: α_v, the chance of accepting a candidate that is no better than hold.
        margin: τ_v, in noise powers per pilot.
        disagreement: The mean power per pilot of Φ(candidate - hold), in the units of `noise_var`.
    """
    _check_risk(risk)
    require(margin > 0 and noise_var > 0, f"margin is {margin} and noise_var {noise_var}; both must be above 0")
    require(0 <= disagreement < math.inf, f"disagreement is {disagreement}; it must be finite and at least 0")
    return max(1, math.ceil(2 * NormalDist().inv_cdf(1 - risk / 2) ** 2 * disagreement / (margin**2 * noise_var)))


def error_recursion(start: float, factors: Sequence[float], disturbances: Sequence[float]) -> list[float]:
    """The bound on each epoch's error norm under E_t <= κ_t E_{t-1} + b_t (eq:nonstationary-error-recursion).

    See eq:error-recursion.
    """
    require(len(factors) == len(disturbances), "give one factor and one disturbance for each epoch")
    require(all(value >= 0 for value in (start, *factors, *disturbances)), "all values must be at least 0")
    bounds = [start]
    for factor, disturbance in zip(factors, disturbances, strict=True):
        bounds.append(factor * bounds[-1] + disturbance)
    return bounds[1:]


def bounded_error(start: float, factor: float, disturbance: float, epochs: float = math.inf) -> float:
    """The same after `epochs` with κ_t <= `factor` < 1 and b_t <= `disturbance` (eq:bounded-error)."""
    require(0 <= factor < 1, f"factor is {factor}; the error stays bounded only for 0 <= factor < 1")
    require(all(value >= 0 for value in (start, disturbance, epochs)), "all values must be at least 0")
    remembered = factor**epochs
    return remembered * start + (1 - remembered) / (1 - factor) * disturbance


def expected_contraction(risk: float, good_factor: float, bad_factor: float) -> float:
    """The mean factor on the error when a false acceptance gives `bad_factor` (eq:gate-contraction)."""
    _check_risk(risk)
    _check_factors(good_factor, bad_factor)
    return (1 - risk) * good_factor + risk * bad_factor


def risk_limit(good_factor: float, bad_factor: float) -> float:
    """Any risk below this makes the error contract on average (eq:gate-risk-condition)."""
    _check_factors(good_factor, bad_factor)
    return min(1.0, (1 - good_factor) / (bad_factor - good_factor))


def _check_risk(risk: float) -> None:
    require(0 < risk < 1, f"risk is {risk}; it must be above 0 and below 1")


def _check_factors(good: float, bad: float) -> None:
    require(0 <= good < min(1, bad), f"the factors are {good} and {bad}; the good one must be below 1 and the bad one")
