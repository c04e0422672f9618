"""Decide whether a kernel may stand in for torch, and call it. Each entry point returns None when it may not."""

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.operators import DenseOperator, LinearOperator, PilotOperator, SubsampledDFT
from unfolded_et.sensing.tracing import has_values
from unfolded_et.solvers.compiled.fallback import warn_once
from unfolded_et.solvers.result import SolverResult, WindowResult
from unfolded_et.solvers.window import Window

# These limits are per problem, so that the batch size never changes the path, or with it the rounding.
DENSE_LIMIT = 2**17  # entries of Φ; on more, torch's blocked products catch up
POSTERIOR_ROWS, POSTERIOR_BINS = 128, 256  # beyond either, the same holds for a Gaussian posterior
FFT_FROM = 2**14  # entries of a subsampled DFT; on more, FISTA is faster by FFT
DFT_BINS = 512  # larger grids are never written out
# Starting a thread pays from about this many multiplications.
WORK_PER_THREAD = 2**21
PRECISIONS = {torch.complex64: (np.complex64, np.float32), torch.complex128: (np.complex128, np.float64)}

_failed: set[Callable[..., None]] = set()


def compiled_fista(
    solver: Any, r: Tensor, phi: LinearOperator, noise_var: Tensor, weights: Tensor, ridge: Tensor | None
) -> SolverResult | None:
    """`UETFISTA.solve`."""
    (rows, bins), is_dense = phi.shape[-2:], isinstance(phi, DenseOperator)
    if not isinstance(phi, PilotOperator) or (not is_dense and rows * bins > FFT_FROM):
        return None
    kernel = _kernel_for("fista.solve", solver, phi, rows * bins, r, noise_var, weights, ridge)
    if kernel is None:
        return None
    batch, (complex_, real) = r.shape[0], PRECISIONS[r.dtype]
    results = _empty_results(complex_, batch, bins)
    finished = _run(
        kernel,
        rows * bins * solver.layers,
        (_array(solver.schedule(r).T, real, solver.layers, 5), float(solver.tol)),
        _array(r, complex_, batch, rows),
        _matrix(phi, complex_, batch, rows, bins),
        np.zeros(batch, real) if is_dense else _array(phi.spectral_norm_squared(), real, batch),
        _array(noise_var, real, batch),
        _array(weights, real, batch, bins),
        np.ones((batch, bins), real) if ridge is None else _array(ridge, real, batch, bins),
        *results,
    )
    return SolverResult(*map(torch.from_numpy, results)) if finished else None


def compiled_admm(solver: Any, window: Window, warm_start: Tensor | None) -> WindowResult | None:
    """`ETADMM.solve`."""
    if window.transition_matrix is not None or not solver.solves_directly(window):
        return None
    y, start = window.y, window.offset if warm_start is None else warm_start
    (batch, length, rows), bins = y.shape, window.phi.shape[-1]
    tensors = y, window.noise_var, window.offset, window.weights, window.ridge, window.transition, start
    kernel = _kernel_for("admm.solve", solver, window.phi, length * rows * bins, *tensors)
    if kernel is None:
        return None
    shape, (complex_, real) = (batch, length, bins), PRECISIONS[y.dtype]
    results = _empty_results(complex_, *shape)
    residuals: Array = np.empty((batch, 2), real)
    schedule = _array(solver.schedule(y).T, real, solver.layers, 5)
    finished = _run(
        kernel,
        length * rows * bins * solver.layers,
        (schedule, float(solver.tol), float(solver.abs_tol), warm_start is not None),
        _array(y, complex_, batch, length, rows),
        _matrix(window.phi, complex_, batch, length, rows, bins),
        _array(window.noise_var, real, batch, length),
        _array(window.offset, complex_, *shape),
        _array(window.weights, real, *shape),
        _array(window.ridge, real, *shape),
        _array(window.transition, complex_, batch, length - 1, bins),
        _array(start, complex_, *shape),
        *results,
        residuals,
    )
    return WindowResult(*map(torch.from_numpy, (*results, *residuals.T))) if finished else None


def compiled_posterior(
    r: Tensor, phi: PilotOperator, variance: Tensor, covariance: Tensor | None, full: bool
) -> list[Any] | None:
    """The fields of `exact_posterior`."""
    rows, bins = phi.shape[-2:]
    if r.ndim != 2 or rows > POSTERIOR_ROWS or bins > POSTERIOR_BINS or phi.shape[:-1] != r.shape:
        return None
    kernel = _kernel_for("gaussian.condition", None, phi, rows * bins, r, variance, covariance)
    if kernel is None:
        return None
    batch, (complex_, real) = r.shape[0], PRECISIONS[r.dtype]
    results: list[Array] = [
        np.empty((batch, bins), complex_),
        np.empty((batch, bins), real),
        np.empty((batch, full * bins, bins), complex_),
        np.empty((batch, bins), complex_),
        np.empty((batch, bins), real),
        np.empty(batch, real),
    ]
    finished = _run(
        kernel,
        rows * bins * (rows + (covariance is not None) * bins),
        (),
        _array(r, complex_, batch, rows),
        _matrix(phi, complex_, batch, rows, bins),
        _array(variance, real, batch, bins),
        np.empty((batch, 0, 0), complex_) if covariance is None else _array(covariance, complex_, batch, bins, bins),
        *results,
    )
    return [torch.from_numpy(result) if result.size else None for result in results] if finished else None


def _empty_results(dtype: type, *shape: int) -> tuple[Array, Array, Array]:
    return np.empty(shape, dtype), np.empty(shape[0], np.int64), np.empty(shape[0], np.bool_)


def _kernel_for(name: str, solver: Any, phi: PilotOperator, entries: int, y: Tensor, *others: Tensor | None) -> Any:
    if entries > DENSE_LIMIT or (solver is not None and solver.prox is not None):
        return None
    if type(phi) is DenseOperator:
        values = phi.matrix
    elif type(phi) is SubsampledDFT and phi.shape[-1] <= DFT_BINS:
        values = phi.gain
    else:
        return None
    if not _is_plain(y, values, *others):
        return None
    for parameter in () if solver is None else solver.factors.raw():
        if not parameter.is_cpu or (parameter.requires_grad and torch.is_grad_enabled()):
            return None
    return _load(name)


def _is_plain(first: Tensor, *others: Tensor | None) -> bool:
    """Whether kernels are on, and these are CPU tensors in the precision of the complex `first` that need no graph."""
    # A dispatch mode, such as the FLOP counter, has to see torch's operations.
    is_watched = not has_values(first) or not has_values(first.new_empty(0)) or is_in_torch_dispatch_mode()
    if is_watched or os.environ.get("UNFOLDED_ET_COMPILE") == "0" or first.dtype not in PRECISIONS:
        return False
    dtypes, needs_graph = (first.dtype, first.dtype.to_real()), torch.is_grad_enabled()
    for tensor in (each for each in (first, *others) if each is not None):
        is_followed = (needs_graph and tensor.requires_grad) or unpack_dual(tensor).tangent is not None
        if is_followed or not (tensor.is_cpu and tensor.dtype in dtypes and has_values(tensor)):
            return False
    return True


@cache
def _load(name: str) -> Callable[..., None] | None:
    module, function = name.split(".")
    try:
        import numba

        if numba.config.DISABLE_JIT:  # the kernels' SIMD types exist only in compiled code
            return None
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)
    except Exception as error:  # a Numba that does not suit NumPy, or has changed under the kernels
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
            _warn_of_fallback(error)
        return None


def _array(tensor: Tensor, dtype: type | None = None, *shape: int) -> Array:
    """Contiguous and broadcast to `shape`: kernels check no bounds, and are compiled for one layout."""
    whole = tensor.expand(shape) if shape and tensor.shape != shape else tensor
    return np.ascontiguousarray(whole.numpy(force=True), dtype)


def _matrix(phi: PilotOperator, dtype: type, *shape: int) -> Array:
    if not isinstance(phi, SubsampledDFT):
        return _array(phi.dense(), dtype, *shape)
    rows = _full_dft(tuple(phi.grid), dtype)[_array(phi.index, np.int64, *shape[:-1])]
    rows *= _array(phi.gain)[..., None]
    return rows


@lru_cache(4)
def _full_dft(grid: Grid, dtype: type) -> Array:
    """Picking rows from this is many times faster than computing them."""
    index = torch.arange(grid[0] * grid[1], device="cpu")
    return _array(SubsampledDFT(index, torch.ones_like(index, dtype=torch.complex128), grid).dense()).astype(dtype)


def _run(kernel: Callable[..., None], work: int, shared: tuple[Any, ...], *batched: Array) -> bool:
    """Whether `kernel` did its job. Its first call compiles it; one that has failed is not tried again."""
    if kernel in _failed:
        return False
    try:
        _run_in_threads(kernel, work, shared, batched)
    except (MemoryError, Warning):  # a warning is raised only where the program asks for that
        raise
    except Exception as error:  # Numba and LLVM raise many types
        _failed.add(kernel)
        _warn_of_fallback(error)
        return False
    return True


def _warn_of_fallback(error: Exception) -> None:
    fix = "install another version of Numba, or set UNFOLDED_ET_COMPILE=0"
    warn_once("Numba's kernels do not compile, so the slower torch solvers stand in", error, fix)


def _run_in_threads(
    kernel: Callable[..., None], work: int, shared: tuple[Any, ...], batched: tuple[Array, ...]
) -> None:
    """Split the batch, of `work` multiplications per problem, among the host's number of threads.

    Unlike torch's they sleep while they wait. No pool outlives the call, so forking stays safe.
    """
    batch = len(batched[0])
    threads = min(torch.get_num_threads(), batch, batch * work // WORK_PER_THREAD)
    if threads <= 1:
        kernel(*shared, *batched)
        return
    edges = [batch * thread // threads for thread in range(threads + 1)]
    own, *parts = ([array[start:stop] for array in batched] for start, stop in pairwise(edges))
    with ThreadPoolExecutor(len(parts)) as pool:
        pending = [pool.submit(kernel, *shared, *part) for part in parts]
        kernel(*shared, *own)
    for future in pending:
        future.result()
