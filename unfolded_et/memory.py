"""Size work to the machine's memory."""

from pathlib import Path

import psutil

from unfolded_et.errors import InputError

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
CHUNK_BYTES = 300e6


def available_bytes() -> int:
    """Free memory, within a container's limit where there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return free


def require_memory(size: float, what: str, way_out: str) -> None:
    """Refuse `what`, which takes `size` bytes, before the operating system kills it."""
    free = available_bytes()
    if size > free:
        raise InputError(f"{what} needs {size / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free; {way_out}")


def chunks(count: int, bytes_each: float, what: str, way_out: str) -> list[slice]:
    """Split `count` trajectories into runs that each stay near CHUNK_BYTES; refuse if even one cannot fit."""
    require_memory(bytes_each, what, way_out)
    size = max(1, int(CHUNK_BYTES // bytes_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
