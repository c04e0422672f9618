"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core.errors import NumbaError

from unfolded_et.solvers.compiled.fallback import warn_once

SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. Leaving out its Python entry points shortens compilation."""
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A function that Python calls. It releases the GIL, and is kept on disk for as long as that works."""
    # Numba watches only the kernel's own file, so the name under which it is cached covers its helpers.
    function.__qualname__ += "_" + hashlib.sha256(SOURCES).hexdigest()[:8]
    compiled = partial(numba.njit, function, error_model="numpy", nogil=True, no_cfunc_wrapper=True)
    current: Any = None

    def call(*arguments: Any) -> None:
        nonlocal current
        try:
            current = current or compiled(cache=True)
            current(*arguments)
        except (NumbaError, MemoryError):
            raise
        except Exception as error:  # a damaged cache raises whatever unpickling it does
            current = compiled()
            current(*arguments)  # if this fails too, the cache was not the cause
            with suppress(Exception):
                compiled(cache=True).recompile()  # empties the cache, so that the next program fills it anew
            warn_once(
                "Numba's cache is damaged or cannot be written, so kernels are compiled anew",
                error,
                "if this recurs, set NUMBA_CACHE_DIR to a writable folder",
            )

    return call
