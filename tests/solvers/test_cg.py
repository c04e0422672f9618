"""How conjugate gradients stop, and what they carry along."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal, tensors

from unfolded_et.sensing.tensors import energy, real_product
from unfolded_et.solvers.cg import conjugate_gradient

ROOT, RHS = tensors(*(normal(np.random.default_rng(0), 2, 3, *shape) for shape in ((8, 16), (8,))))
MATRIX = ROOT @ ROOT.mH


def times(x, matrix=MATRIX):
    return (matrix @ x.unsqueeze(-1)).squeeze(-1)


def best_in_krylov_space(problem, size):
    matrix, rhs = MATRIX[problem], RHS[problem]
    basis = torch.linalg.qr(torch.stack([matrix.matrix_power(k) @ rhs for k in range(8)], -1))[0][:, :size]
    return basis @ torch.linalg.solve(basis.mH @ matrix @ basis, basis.mH @ rhs)


def test_each_problem_has_its_own_limit():
    limits = torch.tensor([[0, 1, 2], [3, 4, 2]])
    found = conjugate_gradient(times, RHS, limits, inner=real_product)
    assert_close(found.residual, RHS - times(found.x))
    for problem in np.ndindex(2, 3):
        assert_close(found.x[problem], best_in_krylov_space(problem, limits[problem]))


@pytest.mark.parametrize("measure", [None, energy])
def test_each_problem_stops_at_its_first_residual_that_is_small_enough(measure):
    enough = energy(RHS) * torch.tensor([0.3, 0.05, 0.01])
    found = conjugate_gradient(times, RHS, 50, enough=enough, measure=measure, inner=real_product).x
    for problem in np.ndindex(2, 3):
        iterates = (best_in_krylov_space(problem, size) for size in range(1, 9))
        first = next(x for x in iterates if energy(RHS[problem] - MATRIX[problem] @ x) <= enough[problem])
        assert_close(found[problem], first, 1e-7)


def test_a_companion_follows_the_solution():
    def inverse(residual):
        suggested = residual / energy(ROOT)
        return suggested, times(suggested, ROOT.mH)

    found = conjugate_gradient(lambda _, half: times(half, ROOT), RHS, 20, inverse=inverse, inner=real_product)
    assert_close(found.x, torch.linalg.solve(MATRIX, RHS))
    assert_close(found.companions[0], times(found.x, ROOT.mH))
