"""Replace a file in one step, so that a kill or a full disk leaves the old one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfolded_et.errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a destination before any work is spent on filling it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder; choose another place")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it becomes `path` if the block succeeds."""
    check_writable(path)
    target = path.resolve()  # write through a symbolic link, not over it
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        cause = error.strerror or str(error).splitlines()[0]
        raise InputError(f"cannot write {path}: {cause}; free some space or choose another place") from error
    finally:
        scratch.unlink(missing_ok=True)
