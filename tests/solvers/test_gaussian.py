"""Gaussian posteriors against the information form."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal, single, tensors

from unfolded_et.sensing.operators import DenseOperator
from unfolded_et.solvers.gaussian import exact_posterior, iterative_posterior


def problem(rows, bins):
    rng = np.random.default_rng(0)
    phi, root = normal(rng, 2, rows, bins) / np.sqrt(rows), normal(rng, 2, bins, 3)
    return tensors(normal(rng, 2, rows), phi, rng.exponential(2, (2, bins)), root @ root.conj().swapaxes(1, 2))


@pytest.mark.parametrize("rows", [1, 5, 12])
@pytest.mark.parametrize("correlated", [False, True])
def test_exact_posterior(rows, correlated):
    r, phi, variance, covariance = problem(rows, 8)
    prior = variance.diag_embed() + covariance * correlated
    arguments = (r, DenseOperator(phi), variance, covariance if correlated else None)
    found = exact_posterior(*arguments, full=True)
    posterior = (prior.inverse() + phi.mH @ phi).inverse()
    mean = (posterior @ phi.mH @ r[..., None])[..., 0]
    inverse = (phi @ prior @ phi.mH + torch.eye(rows)).inverse()
    assert_close(found.mean, mean)
    assert_close(found.covariance, posterior)
    assert_close(found.variance, posterior.diagonal(0, 1, 2).real)
    assert_close(found.score, (phi.mH @ inverse @ r[..., None])[..., 0])
    assert_close(found.precision, (phi.mH @ inverse @ phi).diagonal(0, 1, 2).real)
    assert_close(found.surprise, (r[:, None].conj() @ inverse @ r[..., None]).real.flatten())


def test_iterative_posterior_is_near_the_exact_one_for_large_random_pilots():
    r, phi, variance, _ = problem(64, 200)
    found = iterative_posterior(r, DenseOperator(phi), variance, torch.full((2,), 64.0))
    posterior = ((1 / variance).diag_embed() + phi.mH @ phi).inverse()
    assert_close(found.mean, (posterior @ phi.mH @ r[..., None])[..., 0], 1e-2)
    assert (found.variance / posterior.diagonal(0, 1, 2).real - 1).abs().max() < 0.1


def test_a_single_precision_covariance_stays_definite_over_many_sharp_updates():
    rng, covariance = np.random.default_rng(0), None
    for _ in range(200):
        r, phi = map(single, tensors(normal(rng, 2, 5), normal(rng, 2, 5, 16)))
        process = torch.full((2, 16), 1e5 if covariance is None else 1e-6)
        covariance = exact_posterior(r, DenseOperator(phi), process, covariance, full=True).covariance
        assert torch.equal(covariance, covariance.mH)
        assert torch.linalg.eigvalsh(covariance.to(torch.complex128)).min() > 0
