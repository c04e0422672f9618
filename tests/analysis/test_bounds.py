"""Each bound against a seeded Monte Carlo run of the estimator that attains it."""

import math
from statistics import NormalDist

import pytest
import torch

from unfolded_et.analysis import bounds, guarantees
from unfolded_et.errors import InputError
from unfolded_et.reproduce.oracles import innovation_least_squares, posterior_mean
from unfolded_et.sensing.operators import DenseOperator
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.gate import GateSettings, decide
from unfolded_et.twin.state import HOLD

TRIALS = 20_000
NOISE = torch.tensor([0.3], dtype=torch.float64)


@pytest.fixture
def normal():
    generator = torch.Generator().manual_seed(5)
    return lambda *shape: torch.randn(shape, dtype=torch.complex128, generator=generator)


def assert_covariance(errors, expected):
    """Every entry within five standard errors."""
    deviation = expected.diagonal().real.sqrt()
    gap = (errors.mT @ errors.conj() / len(errors) - expected).abs()
    assert (gap <= 5 * deviation.outer(deviation) / math.sqrt(len(errors)) + 1e-12).all()


def test_oracles_attain_the_single_update_bounds(normal):
    phi, prediction, support = normal(1, 5, 8) / 2, normal(1, 8).expand(TRIALS, 8), [1, 4, 6]
    variance = torch.zeros(1, 8, dtype=torch.float64)
    variance[0, support] = torch.tensor([0.1, 0.5, 2.0]).double()
    x = prediction + normal(TRIALS, 8) * variance.sqrt()
    operator = DenseOperator(phi.expand(TRIALS, 5, 8))
    y = operator.apply(x) + normal(TRIALS, 5) * NOISE.sqrt()

    bayesian = bounds.conditional_bcrlb(phi[..., support], NOISE, variance[:, support])[0]
    errors = posterior_mean(y, operator, NOISE.expand(TRIALS), prediction, variance.expand(TRIALS, 8)) - x
    assert_covariance(errors[:, support], bayesian)
    measured = errors.abs().square().sum(-1).mean() / 4
    torch.testing.assert_close(bounds.normalized_bound(bayesian, 4.0), measured, rtol=0.03, atol=0)

    data_only = bounds.data_only_bound(phi[..., support], NOISE)[0]
    assert_covariance((innovation_least_squares(y, operator, prediction, x != prediction) - x)[:, support], data_only)
    assert torch.linalg.eigvalsh(data_only - bayesian).min() > 0
    flat = bounds.conditional_bcrlb(phi[..., support], NOISE, torch.full((1, 3), 1e10).double())
    torch.testing.assert_close(flat[0], data_only)


def test_posterior_covariance_is_the_kalman_updates(normal):
    phi, variance, mu = normal(2, 3, 6), normal(2, 6).abs(), 0.7
    noise = NOISE.expand(2)
    white = DenseOperator(phi / NOISE.sqrt())
    expected = exact_posterior(normal(2, 3), white, 1 / (1 / variance + mu), full=True).covariance
    torch.testing.assert_close(bounds.posterior_covariance(phi, noise, variance, mu), expected)


def test_bounds_hold_at_the_scale_of_raw_channels(normal):
    phi, noise, variance = normal(1, 3, 6).cfloat(), NOISE.float(), torch.tensor([[0.0, 1, 2, 3, 4, 5]])
    tiny = bounds.posterior_covariance(phi, 1e-14 * noise, 1e-14 * variance)
    torch.testing.assert_close(1e14 * tiny, bounds.posterior_covariance(phi, noise, variance), atol=1e-4, rtol=1e-3)
    assert not tiny[0, 0].any()


@pytest.mark.parametrize("moving", [False, True])
def test_a_smoother_attains_the_window_bound(normal, moving):
    length, rows, bins = 3, 2, 4
    phi, noise = normal(1, length, rows, bins), torch.tensor([[0.2, 0.5, 0.3]]).double()
    anchor, process = normal(1, bins).abs(), 0.2 * normal(1, bins).abs()
    transition = normal(1, length - 1, bins, bins) / 2 if moving else None
    states = [normal(2 * TRIALS, bins) * anchor.sqrt()]
    for t in range(length - 1):
        carried = states[-1] @ transition[0, t].mT if moving else states[-1]
        states.append(carried + normal(2 * TRIALS, bins) * process.sqrt())
    y = torch.cat([x @ phi[0, t].mT + normal(len(x), rows) * noise[0, t].sqrt() for t, x in enumerate(states)], -1)
    x = torch.cat(states, -1)
    # The smoother is regressed from half of the samples, so it shares no algebra with the bound.
    errors = y[TRIALS:] @ torch.linalg.lstsq(y[:TRIALS], x[:TRIALS]).solution - x[TRIALS:]

    bound = bounds.window_bound(phi, noise, anchor, process, transition)
    assert_covariance(errors, bound[0])
    for own, marginal in zip(errors.split(bins, -1), bounds.window_marginals(bound, length)[0], strict=True):
        assert_covariance(own, marginal)


def test_later_pilots_only_tighten_the_first_state(normal):
    phi, noise, variance = normal(1, 4, 2, 5), NOISE.expand(1, 4), normal(1, 5).abs()
    first = [
        bounds.window_marginals(bounds.window_bound(phi[:, :n], noise[:, :n], variance, 0.1 * variance), n)[0, 0]
        for n in range(1, 5)
    ]
    torch.testing.assert_close(first[0], bounds.conditional_bcrlb(phi[:, 0], NOISE, variance)[0])
    for shorter, longer in zip(first, first[1:], strict=False):
        assert torch.linalg.eigvalsh(shorter - longer).min() > -1e-12
        assert longer.trace().real < shorter.trace().real


def test_validation_pilots_resolve_the_declared_margin(normal):
    risk, margin, disagreement, noise_var = 0.1, 0.5, 0.9, 0.3
    pilots = guarantees.validation_pilots(risk, margin, disagreement, noise_var)

    def margin_at(count):
        return NormalDist().inv_cdf(1 - risk / 2) * math.sqrt(2 * disagreement / (count * noise_var))

    def accepted(gain):
        """How often the gate takes an update whose noise-free loss is lower by `gain` noise powers."""
        step = math.sqrt(disagreement)
        hold = (step + gain * noise_var / step) / 2 + normal(TRIALS, pilots) * math.sqrt(noise_var)
        decision = decide(GateSettings(risk=risk), torch.stack([hold - step, hold, hold], 1), noise_var)
        return float((decision != HOLD).double().mean())

    assert margin_at(pilots) <= margin < margin_at(pilots - 1)
    assert accepted(0) == pytest.approx(risk / 2, abs=0.006)
    assert accepted(margin) == pytest.approx(0.5, abs=0.02)


def test_error_recursion_and_its_stationary_bound():
    assert guarantees.error_recursion(2, [0.5, 3, 0], [1, 0.5, 0.25]) == [2, 6.5, 0.25]
    steady = guarantees.error_recursion(2, [0.8] * 200, [0.1] * 200)
    assert guarantees.bounded_error(2, 0.8, 0.1, 7) == pytest.approx(steady[6])
    assert guarantees.bounded_error(2, 0.8, 0.1) == pytest.approx(steady[-1])


def test_errors_contract_on_average_below_the_risk_limit():
    good, bad, disturbance, epochs = 0.6, 1.4, 0.1, 12
    limit = guarantees.risk_limit(good, bad)
    assert guarantees.expected_contraction(limit, good, bad) == pytest.approx(1)
    generator, errors = torch.Generator().manual_seed(5), torch.ones(TRIALS)
    for _ in range(epochs):
        errors = errors * torch.where(torch.rand(TRIALS, generator=generator) < limit / 2, bad, good) + disturbance
    factor = guarantees.expected_contraction(limit / 2, good, bad)
    assert float(errors.mean()) == pytest.approx(guarantees.bounded_error(1, factor, disturbance, epochs), rel=0.03)


WIDE, ONES = torch.ones(1, 2, 3, dtype=torch.complex64), torch.ones(1, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.data_only_bound(WIDE, NOISE), "dependent"),
        (lambda: bounds.conditional_bcrlb(WIDE, 0 * NOISE, ONES), "noise_var"),
        (lambda: bounds.conditional_bcrlb(WIDE, NOISE, ONES[:, :2]), "variance"),
        (lambda: bounds.window_bound(WIDE[None], NOISE[None], ONES, 0 * ONES), "process_variance"),
        (lambda: bounds.window_marginals(torch.ones(1, 5, 5), 2), "divide"),
        (lambda: guarantees.validation_pilots(0, 1, 1, 1), "risk"),
        (lambda: guarantees.bounded_error(1, 1, 1), "factor"),
        (lambda: guarantees.risk_limit(1, 2), "below 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
