"""Shrinkage, the support rule, debiasing, OMP and conjugate gradients."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal, single, soft, support_rule, tensors

from unfolded_et.sensing.operators import DenseOperator
from unfolded_et.solvers.cg import conjugate_gradient
from unfolded_et.solvers.debias import debias, least_squares, restrict, select_support
from unfolded_et.solvers.omp import omp
from unfolded_et.solvers.shrinkage import soft_threshold


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_soft_threshold(rng, scale):
    z, threshold = scale * normal(rng, 50), scale * rng.random(50)
    z[0] = threshold[0] = threshold[1] = 0
    assert_close(soft_threshold(*tensors(z, threshold)), soft(z, threshold))
    assert_close(soft_threshold(*map(single, tensors(z, threshold))), soft(z, threshold), 1e-6)


@pytest.mark.parametrize(("threshold", "limit"), [(0.7, 12), (0.05, 3), (0.0, 100)])
def test_support_rule_and_debiasing(rng, threshold, limit):
    d, phi, r = normal(rng, 3, 20) * (rng.random((3, 20)) < 0.4), normal(rng, 3, 14, 20), normal(rng, 3, 14)
    d[2] = 0
    kept, fitted = np.zeros_like(d), np.zeros_like(d)
    for b in range(2):
        chosen = support_rule(d[b], threshold, limit)
        kept[b, chosen], fitted[b, chosen] = d[b, chosen], np.linalg.pinv(phi[b][:, chosen]) @ r[b]
    support = select_support(*tensors(d), threshold, limit)
    assert_close(restrict(*tensors(d), support), kept)
    assert_close(debias(*tensors(r), DenseOperator(*tensors(phi)), support), fitted)


@pytest.mark.parametrize("precision", [lambda value: value, single], ids=["double", "single"])
@pytest.mark.parametrize("shape", ["repeated", "wide"])
def test_least_squares_is_the_pseudoinverse_on_dependent_columns(rng, shape, precision):
    columns = normal(rng, 20, 3 if shape == "wide" else 12, 6)
    if shape == "repeated":
        columns[..., 1], columns[..., 2] = columns[..., 0], 0
    r = normal(rng, *columns.shape[:2])
    expected = (np.linalg.pinv(columns) @ r[..., None])[..., 0]
    assert_close(least_squares(*map(precision, tensors(columns, r))), expected, 1e-3)


def test_omp_recovers_sparse_vectors_and_stops_at_each_ones_size(rng):
    phi = normal(rng, 4, 24, 40) * rng.uniform(0.2, 5, (4, 1, 40))
    x = np.zeros((4, 40), complex)
    for b in range(4):
        x[b, rng.choice(40, b, replace=False)] = np.exp(6j * rng.random(b))
    r, matrix, stop = tensors(np.einsum("bmn,bn->bm", phi, x), phi, np.full(4, 1e-12))
    found = omp(r, DenseOperator(matrix), 8, stop)
    assert_close(found, x)
    assert found.count_nonzero(-1).tolist() == [0, 1, 2, 3]
    assert omp(r, DenseOperator(matrix), 2, stop).count_nonzero(-1).tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradients_solve_and_then_stay_put(rng, preconditioned):
    root, rhs = tensors(normal(rng, 3, 8, 8), normal(rng, 3, 8) * [[1], [1e-9], [0]])
    matrix = root @ root.mH + torch.eye(8)
    inverse = (lambda r: r / matrix.diagonal(0, 1, 2).real) if preconditioned else None
    found = conjugate_gradient(lambda x: (matrix @ x[..., None])[..., 0], rhs, 200, inverse=inverse).x
    for each, expected in zip(found, torch.linalg.solve(matrix, rhs), strict=True):
        assert_close(each, expected)
