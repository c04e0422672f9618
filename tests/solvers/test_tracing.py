"""With `tol=0` the solvers are pure functions, which torch can transform."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal, tensors

import unfolded_et as et


def problem(solver, seed):
    rng, window = np.random.default_rng(seed), (2,) * isinstance(solver, et.ETADMM)
    anchor = [normal(rng, 3, 6)] * len(window)
    y, phi, weights = normal(rng, 3, *window, 4), normal(rng, 3, *window, 4, 6), rng.random((3, *window, 6))
    return tuple(tensors(y, phi, 0.1 + rng.random(3), *anchor, weights))


def mapped(solver, example):
    return lambda *given: [part[0] for part in torch.func.vmap(solver)(*(each[None] for each in given))]


def one_graph(solver, example):
    """The export traces each operation already. Only a solver that trains has a backward graph to add."""
    trains = any(parameter.requires_grad for parameter in solver.parameters())
    return torch.compile(solver, fullgraph=True, backend="aot_eager" if trains else "eager")


TRANSFORMS = {
    "vmap": mapped,
    "export": lambda solver, example: torch.export.export(solver, example).module(),
    "one graph": one_graph,
}
SOLVERS = {
    "fista": lambda: et.UETFISTA(2, lam=0.2, trainable=["lam"]),
    "admm": lambda: et.ETADMM(2, lam_s=0.1),
    "admm by cg": lambda: et.ETADMM(1, method="cg", cg_iterations=2),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_transformed_solver_gives_the_eager_answer(name, transform, torch_solvers):
    solver = SOLVERS[name]()
    transformed, given = TRANSFORMS[transform](solver, problem(solver, 0)), problem(solver, 1)
    for found, expected in zip(transformed(*given), solver(*given), strict=True):
        assert_close(found + 0, expected + 0)
