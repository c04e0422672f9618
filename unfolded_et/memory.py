"""Size work to the machine's memory."""

import math
from collections.abc import Sequence
from pathlib import Path

import psutil
import torch

from unfolded_et.errors import InputError

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
CHUNK_BYTES = 300e6
MOST_ANTENNAS, MOST_TONES = 4096, 65_536
BYTES_PER_ENTRY, BYTES_PER_PAIR = 8000, 128  # generous, for an antenna's tone and for two antennas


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


def layout_bytes(grid: tuple[int, int] | None, tones: Sequence[int] | None) -> int:
    """What a link takes beyond what its bins show: models work on the gaps between its `tones` too, and learn its
    spatial modes. A layout beyond the limits is refused."""
    if grid is None:
        return 0
    antennas, span = grid
    if tones is not None:
        span = (max(tones) - min(tones)) // max(math.gcd(*(tone - tones[0] for tone in tones)), 1) + 1
    if antennas > MOST_ANTENNAS:
        raise InputError(f"the grid has {antennas:,} antennas and the limit is {MOST_ANTENNAS:,}; check its order")
    if span > MOST_TONES:
        fix = "check subcarrier_index, or " * (span > grid[1]) + "track parts of the band as links of their own"
        raise InputError(f"the band spans {span:,} tones and the limit is {MOST_TONES:,}; {fix}")
    return BYTES_PER_ENTRY * antennas * (span - grid[1]) + BYTES_PER_PAIR * antennas**2


def require_room_for_link(
    model: str, size: float, grid: tuple[int, int], tones: Sequence[int] | None, device: torch.device
) -> None:
    """Refuse a link that could not run even alone. Its bins take `size` bytes."""
    if (size := size + layout_bytes(grid, tones)) > CHUNK_BYTES:
        what = f"one link of {model} on {grid[0]:,} antennas and {grid[1]:,} tones"
        require_memory(size, what, "track parts of the band or the array as links of their own", device)


def chunks(
    count: int, bytes_each: float, what: str, way_out: str, device: torch.device | None = None, ports: int = 1
) -> list[slice]:
    """Split `count` trajectories into runs that each stay near CHUNK_BYTES; refuse if one receiver's cannot fit."""
    require_memory(ports * bytes_each, what, way_out, device)
    room = min(CHUNK_BYTES, available_on_gpu(device)) if device is not None and device.type == "cuda" else CHUNK_BYTES
    size = ports * max(1, int(room // (ports * bytes_each)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
