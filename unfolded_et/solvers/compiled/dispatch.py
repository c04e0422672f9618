"""Decide whether a kernel may stand in for torch, and call it. Each entry point returns None when it may not."""

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.autograd import forward_ad

from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.operators import DenseOperator, PilotOperator, SubsampledDFT
from unfolded_et.solvers.result import SolverResult, WindowResult
from unfolded_et.solvers.window import Window

# These limits are per problem, so that the batch size never changes the path, or with it the rounding.
DENSE_LIMIT = 2**17  # entries of Φ; on more, torch's blocked products catch up
FFT_FROM = 2**14  # entries of a subsampled DFT; on more, FISTA is faster by FFT
DFT_BINS = 512  # larger grids are never written out
# Starting a thread pays from about this many entries of Φ times layers.
WORK_PER_THREAD = 2**21
PRECISIONS = {torch.complex64: (np.complex64, np.float32), torch.complex128: (np.complex128, np.float64)}

_schedules: WeakKeyDictionary[Any, tuple[object, Array]] = WeakKeyDictionary()


def compiled_fista(
    solver: Any, r: Tensor, phi: PilotOperator, noise_var: Tensor, weights: Tensor, ridge: Tensor | None
) -> SolverResult | None:
    """`UETFISTA.solve`."""
    (rows, bins), is_dense = phi.shape[-2:], isinstance(phi, DenseOperator)
    if not is_dense and rows * bins > FFT_FROM:
        return None
    kernel = _kernel_for("fista", solver, phi, rows * bins, r, noise_var, weights, *([] if ridge is None else [ridge]))
    if kernel is None:
        return None
    batch, (complex_, real) = r.shape[0], PRECISIONS[r.dtype]
    results = _empty_results(complex_, batch, bins)
    _run(
        kernel,
        (_schedule(solver, r), float(solver.tol)),
        _array(r, complex_, batch, rows),
        _matrix(phi, complex_, batch, rows, bins),
        np.zeros(batch, real) if is_dense else _array(phi.spectral_norm_squared(), real, batch),
        _array(noise_var, real, batch),
        _array(weights, real, batch, bins),
        np.ones((batch, bins), real) if ridge is None else _array(ridge, real, batch, bins),
        *results,
    )
    return SolverResult(*map(torch.from_numpy, results))


def compiled_admm(solver: Any, window: Window, warm_start: Tensor | None) -> WindowResult | None:
    """`ETADMM.solve`."""
    if window.transition_matrix is not None or not solver.solves_directly(window):
        return None
    y, start = window.y, window.offset if warm_start is None else warm_start
    (batch, length, rows), bins = y.shape, window.phi.shape[-1]
    tensors = y, window.noise_var, window.offset, window.weights, window.ridge, window.transition, start
    kernel = _kernel_for("admm", solver, window.phi, length * rows * bins, *tensors)
    if kernel is None:
        return None
    shape, (complex_, real) = (batch, length, bins), PRECISIONS[y.dtype]
    results = _empty_results(complex_, *shape)
    residuals: Array = np.empty((batch, 2), real)
    _run(
        kernel,
        (_schedule(solver, y), float(solver.tol), float(solver.abs_tol), warm_start is not None),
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
    return WindowResult(*map(torch.from_numpy, (*results, *residuals.T)))


def _empty_results(dtype: type, *shape: int) -> tuple[Array, Array, Array]:
    return np.empty(shape, dtype), np.empty(shape[0], np.int64), np.empty(shape[0], np.bool_)


def _kernel_for(name: str, solver: Any, phi: PilotOperator, entries: int, y: Tensor, *others: Tensor) -> Any:
    if _is_transformed() or os.environ.get("UNFOLDED_ET_COMPILE") == "0":
        return None
    if entries > DENSE_LIMIT or y.dtype not in PRECISIONS:
        return None
    if type(phi) is DenseOperator:
        values = phi.matrix
    elif type(phi) is SubsampledDFT and phi.shape[-1] <= DFT_BINS:
        values = phi.gain
    else:
        return None
    dtypes, needs_graph = (y.dtype, y.dtype.to_real()), torch.is_grad_enabled()
    for tensor in y, values, *others:
        if not tensor.is_cpu or tensor.dtype not in dtypes or (needs_graph and tensor.requires_grad):
            return None
    for parameter in solver.factors.raw():
        if not parameter.is_cpu or (needs_graph and parameter.requires_grad):
            return None
    return _load(name)


def _is_transformed() -> bool:
    """Tracing, `torch.func` and forward-mode derivatives all have to see torch operations."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


@cache
def _load(name: str) -> Callable[..., None] | None:
    try:
        import numba
    except ImportError:
        return None
    # The kernels' SIMD types exist only in compiled code.
    return None if numba.config.DISABLE_JIT else importlib.import_module(f"{__package__}.{name}").solve


def _schedule(solver: Any, like: Tensor) -> Array:
    """`solver.schedule`, as [layer, 5]. It is remembered by the values it came from, so no edit can outdate it."""
    parameters = torch.cat(solver.factors.raw())
    key = like.dtype, solver.layers, _array(solver.analytic_schedule()).tobytes(), _array(parameters).tobytes()
    known = _schedules.get(solver)
    if known is None or known[0] != key:
        known = _schedules[solver] = key, np.ascontiguousarray(_array(solver.schedule(like).T))
    return known[1]


def _array(tensor: Tensor, dtype: type | None = None, *shape: int) -> Array:
    try:
        array = tensor.resolve_conj().resolve_neg().numpy()
    except TypeError:  # parameters in bfloat16, which NumPy lacks
        array = tensor.float().numpy()
    return array if dtype is None else _fitted(array, dtype, shape)


def _fitted(array: Array, dtype: type, shape: tuple[int, ...]) -> Array:
    """Kernels check no bounds, and are compiled for one layout."""
    if array.shape == shape:
        return np.ascontiguousarray(array, dtype)
    fitted: Array = np.empty(shape, dtype)
    fitted[...] = array
    return fitted


def _matrix(phi: PilotOperator, dtype: type, *shape: int) -> Array:
    if not isinstance(phi, SubsampledDFT):
        return _array(phi.dense(), dtype, *shape)
    rows = _full_dft(tuple(phi.grid), dtype)[_array(phi.index)]
    rows *= _array(phi.gain)[..., None]
    return _fitted(rows, dtype, shape)


@lru_cache(4)
def _full_dft(grid: Grid, dtype: type) -> Array:
    """Picking rows from this is many times faster than computing them."""
    index = torch.arange(grid[0] * grid[1], device="cpu")
    return _array(SubsampledDFT(index, torch.ones_like(index, dtype=torch.complex128), grid).dense()).astype(dtype)


def _run(kernel: Callable[..., None], shared: tuple[Any, ...], y: Array, phi: Array, *others: Array) -> None:
    """Split the batch among torch's number of threads. No pool outlives the call, so forking stays safe."""
    threads = min(torch.get_num_threads(), len(y), phi.size * len(shared[0]) // WORK_PER_THREAD)
    if threads <= 1:
        kernel(*shared, y, phi, *others)
        return
    edges = [len(y) * thread // threads for thread in range(threads + 1)]
    own, *parts = ([array[start:stop] for array in (y, phi, *others)] for start, stop in pairwise(edges))
    with ThreadPoolExecutor(len(parts)) as pool:
        pending = [pool.submit(kernel, *shared, *part) for part in parts]
        kernel(*shared, *own)
    for future in pending:
        future.result()
