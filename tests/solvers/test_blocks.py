"""Batches of small Hermitian systems, against NumPy."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

from unfolded_et.engines.spectral.blocks import invert, multiply


@pytest.fixture(params=["1", "0"], ids=["compiled", "torch"], autouse=True)
def either_path(request, monkeypatch):
    monkeypatch.setenv("UNFOLDED_ET_COMPILE", request.param)


def test_inverses_and_quadratic_forms():
    rng = np.random.default_rng(0)
    root, queries = normal(rng, 2, 11, 5, 5), normal(rng, 2, 3, 5, 11)
    matrices = root @ root.conj().mT + np.eye(5)
    inverses, explained = invert(torch.from_numpy(matrices).movedim(1, -1), torch.from_numpy(queries))
    assert_close(inverses.movedim(-1, 1), np.linalg.inv(matrices))
    assert_close(explained, np.einsum("bqin,bnij,bqjn->bqn", queries.conj(), np.linalg.inv(matrices), queries).real)


def test_the_inverse_has_the_right_gradient():
    def inverse(root):
        return invert((root @ root.mH + torch.eye(3)).movedim(1, -1), root.new_ones(1, 1, 3, 2))[0]

    assert torch.autograd.gradcheck(
        inverse, torch.from_numpy(normal(np.random.default_rng(1), 1, 2, 3, 3)).requires_grad_()
    )


def test_products_with_matrices_from_a_table():
    rng = np.random.default_rng(2)
    table, vectors, index = normal(rng, 2, 7, 43), normal(rng, 3, 2, 4, 43), rng.integers(1, 7, (2, 4))
    products = multiply(*map(torch.from_numpy, (table, index, vectors)))
    assert_close(products, np.einsum("bijn,sbjn->sbin", table[:, index], vectors))
