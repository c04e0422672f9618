"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. Leaving out its Python entry points shortens compilation."""
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., None]) -> Any:
    """A function that Python calls. It releases the GIL, and is kept on disk where that is allowed."""
    # Numba watches only the kernel's own file, so the name under which it is cached covers its helpers.
    function.__qualname__ += "_" + hashlib.sha256(SOURCES).hexdigest()[:8]
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, **options)
