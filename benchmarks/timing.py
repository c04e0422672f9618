"""The stopwatch, the unit that all times are divided by, and peak memory."""

import math
import multiprocessing
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch

ROWS, BINS, ITERATIONS, LAM, MU = 26, 128, 100, 1.7, 0.4
Result = TypeVar("Result")


class Timing(NamedTuple):
    group: str
    work: str
    ms: float
    units: float  # over the NumPy loop, timed in turns with the work


class Problems(NamedTuple):
    """Sparse problems in complex64 with unit noise."""

    r: torch.Tensor  # [B, M]
    phi: torch.Tensor  # [B, M, N]
    noise_var: torch.Tensor  # [B]
    weights: torch.Tensor  # [B, N]


def problems(batch: int, rows: int = ROWS, bins: int = BINS) -> Problems:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=generator)

    phi = torch.nn.functional.normalize(normal(batch, rows, bins), dim=1)
    r = (phi[..., :10] @ normal(batch, 10, 1)).squeeze(-1) * math.sqrt(rows) + normal(batch, rows)
    return Problems(r, phi, torch.ones(batch), torch.ones(batch, bins))


def numpy_fista(r: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """A tight FISTA loop, spectral norm included."""
    adjoint = np.ascontiguousarray(phi.conj().T)
    step = 1 / (float(np.linalg.eigvalsh(phi @ adjoint)[-1]) + MU)
    adjoint *= step
    keep, threshold, beta = 1 - step * MU, step * LAM, 1.0
    current = extrapolated = np.zeros(phi.shape[1], phi.dtype)
    for _ in range(ITERATIONS):
        z = adjoint @ (r - phi @ extrapolated)
        z += keep * extrapolated
        z *= 1 - threshold / np.maximum(np.abs(z), threshold)
        following = (1 + math.sqrt(1 + 4 * beta * beta)) / 2
        current, extrapolated, beta = z, z + (beta - 1) / following * (z - current), following
    return current


class Stopwatch:
    def __init__(self, device: torch.device, budget_s: float) -> None:
        self.device, self.budget_s = device, budget_s
        single = problems(1)
        self._unit_problem = single.r[0].numpy(), single.phi[0].numpy()

    def now(self) -> float:
        """On the CPU, this process's own time, which other programs disturb less."""
        if self.device.type == "cpu":
            return time.perf_counter() if sys.platform == "win32" else time.process_time()  # too coarse there
        torch.accelerator.synchronize(self.device)
        return time.perf_counter()

    def seconds(self, work: Callable[[], object], budget_s: float) -> float:
        """The median over as many calls as fit the budget."""
        times: list[float] = []
        while sum(times) < budget_s:
            start = self.now()
            work()
            times.append(self.now() - start)
        return float(np.median(times))

    def unit(self) -> float:
        return self.seconds(lambda: numpy_fista(*self._unit_problem), 0.02)

    def __call__(self, group: str, name: str, work: Callable[[], object], items: int = 1) -> Timing:
        """The time of `work`, divided among its `items`.

        A shared machine's speed wanders from second to second, so the work and the unit take turns.
        """
        work()
        rounds: list[tuple[float, float]] = []
        deadline = time.perf_counter() + self.budget_s
        while len(rounds) < 3 or time.perf_counter() < deadline:
            seconds = self.seconds(work, 0.02) / items
            rounds.append((1e3 * seconds, seconds / self.unit()))
        return Timing(group, name, *np.median(rounds, 0).tolist())


def apart(work: Callable[..., Result], *arguments: object) -> Result:
    """In a process of its own, since peak memory never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gb() -> float:
    """Of this process, on Linux only. `getrusage` would report the parent's peak, which a new process inherits."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else math.nan
