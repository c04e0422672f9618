"""Tell the user, once, that the kernels are not working as they should."""

import warnings
from threading import Lock

_reported: set[str] = set()
_lock = Lock()


def warn_once(trouble: str, error: Exception, fix: str) -> None:
    """Python's own filter would repeat the warning for each kernel, as their errors differ."""
    with _lock:
        is_new = trouble not in _reported
        _reported.add(trouble)
    if is_new:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        warnings.warn(f"{trouble} ({cause}); {fix}", RuntimeWarning, stacklevel=2)
