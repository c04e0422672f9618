"""Size work to the machine's memory."""

from pathlib import Path

import psutil
import torch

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


def available_on_gpu(device: torch.device) -> int:
    """Free memory, with what torch has reserved there and is not using."""
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def require_memory(size: float, what: str, way_out: str, device: torch.device | None = None) -> None:
    """Refuse `what`, which takes `size` bytes, before the operating system kills it or the GPU runs out."""
    if device is not None and device.type == "cuda":
        free, place, way_out = available_on_gpu(device), f" on {device}", f"use --device cpu, or {way_out}"
    else:
        free, place = available_bytes(), ""
    if size > free:
        raise InputError(f"{what} needs {size / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free{place}; {way_out}")


def chunks(
    count: int, bytes_each: float, what: str, way_out: str, device: torch.device | None = None, ports: int = 1
) -> list[slice]:
    """Split `count` trajectories into runs that each stay near CHUNK_BYTES; refuse if one receiver's cannot fit."""
    require_memory(ports * bytes_each, what, way_out, device)
    room = min(CHUNK_BYTES, available_on_gpu(device)) if device is not None and device.type == "cuda" else CHUNK_BYTES
    size = ports * max(1, int(room // (ports * bytes_each)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
