"""Our solvers beside NumPy, PyLops and PyProximal."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

import numpy as np
import pylops
import pyproximal
import torch

import unfolded_et as et
from benchmarks.timing import ITERATIONS, LAM, MU, Stopwatch, Timing, numpy_fista, problems

torch_only = partial(patch.dict, os.environ, UNFOLDED_ET_COMPILE="0")


def library_solvers(r: np.ndarray, phi: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """Neither library's FISTA has a ridge term, so they solve the slightly cheaper plain lasso."""

    def step() -> float:
        return 1 / float(np.linalg.eigvalsh(phi @ phi.conj().T)[-1])

    operator, start = pylops.MatrixMult(phi, dtype=phi.dtype), np.zeros(phi.shape[1], phi.dtype)
    return {
        "PyLops": lambda: pylops.optimization.sparsity.fista(
            operator, r, niter=ITERATIONS, eps=2 * LAM, alpha=step(), tol=0
        )[0],
        "PyProximal": lambda: pyproximal.optimization.primal.ProximalGradient(
            pyproximal.L2(operator, r), pyproximal.L1(LAM), start, tau=step(), niter=ITERATIONS, acceleration="fista"
        ),
    }


def require_agreement(name: str, found: np.ndarray, ours: torch.Tensor) -> None:
    """A time means nothing unless the answer is the same."""
    expected = ours.cpu().numpy()
    if np.linalg.norm(found - expected) > 0.02 * np.linalg.norm(expected):
        raise SystemExit(f"{name} and UETFISTA disagree, so their times cannot be compared")


def run(watch: Stopwatch) -> Iterator[Timing]:
    single, batch = ([part.to(watch.device) for part in problems(size)] for size in (1, 256))
    r, phi = single[0][0].cpu().numpy(), single[1][0].cpu().numpy()
    fista = et.UETFISTA(ITERATIONS, LAM, MU).to(watch.device)
    require_agreement("NumPy", numpy_fista(r, phi), fista(*single).solution[0])
    yield watch("solvers", "NumPy loop (the unit)", lambda: numpy_fista(r, phi))
    for name, solve in library_solvers(r, phi).items():
        require_agreement(name, solve(), et.UETFISTA(ITERATIONS, LAM, 0.0)(*single).solution[0])
        yield watch("solvers", name, solve)
    yield watch("solvers", "UETFISTA, alone", lambda: fista(*single))
    yield watch("solvers", "UETFISTA, per problem of 256", lambda: fista(*batch), 256)
    with torch_only():
        yield watch("solvers", "UETFISTA without Numba, alone", lambda: fista(*single))
        yield watch("solvers", "UETFISTA without Numba, per problem of 256", lambda: fista(*batch), 256)
