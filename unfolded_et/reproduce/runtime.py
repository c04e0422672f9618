"""How long each solver takes on the problems that tracking hands it."""

import math
import platform
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_et.reproduce.methods import OURS, load_method
from unfolded_et.reproduce.plan import Measured
from unfolded_et.reproduce.study import Study
from unfolded_et.settings import as_mapping

# The part of each model that is timed: no alignment, gate or state keeping, but the support rule and debiasing.
SOLVERS = {
    "static-fista": ("static-fista", "recovery", "propose"),
    "kf-cs": ("kf-cs", "", "correct"),
    "sbl": ("sbl", "", "correct"),
    "kalman": ("kalman", "", "correct"),
    "et-omp": ("et-omp", "update", "propose"),
    "et-omp" + OURS: ("et-omp" + OURS, "update", "propose"),
    "uet-fista": ("uet-fista", "update", "propose"),
    "et-admm": ("uet-fista", "smoother.solver", "solve"),
}


def time_solvers(study: Study) -> Measured:
    sizes, measured, arrays = study.plan.sizes.runtime, Measured(), {}
    in_batch = f"per problem in a batch of {sizes.batch}"
    for name in SOLVERS:
        alone = arrays[f"{name}_seconds"] = solver_seconds(study, name, 1, sizes.calls)
        batched = arrays[f"{name}_batched_seconds"] = solver_seconds(study, name, sizes.batch, sizes.batch_calls)
        measured[f"{name} median time (ms)"] = 1e3 * float(alone.quantile(0.5))
        measured[f"{name} 95th-percentile time (ms)"] = 1e3 * float(alone.quantile(0.95))
        measured[f"{name} median time {in_batch} (ms)"] = 1e3 * float(batched.quantile(0.5))
    machine = {"machine": platform.machine(), "torch": str(torch.__version__), "threads": 1}
    study.plan.save("runtime", arrays, {**as_mapping(sizes), **machine})
    return measured


def solver_seconds(study: Study, solver: str, batch: int, calls: int) -> Tensor:
    """Seconds per problem [calls] on one thread, taken from inside a tracker that runs the protocol."""
    plan, (method, part, function) = study.plan, SOLVERS[solver]
    tracker, lag = load_method(method), plan.sizes.lag * (solver == "et-admm")
    owner, seconds = tracker.get_submodule(part), list[float]()
    setattr(owner, function, _timed(getattr(owner, function), seconds))
    wanted, kept, threads = plan.sizes.runtime.warm_up_calls + calls, list[float](), torch.get_num_threads()
    truth = plan.scenario.draw(batch * math.ceil(wanted / (plan.scenario.epochs - lag)), plan.seed)
    torch.set_num_threads(1)
    try:
        for first in range(0, len(truth.x), batch):
            links, rest = truth.part(slice(first, first + batch)), lag + wanted - len(kept)
            assert links.x0 is not None
            state = tracker.initial_state(links.x0)
            epochs = plan.protocol.sounding.epochs(links.x[:, :rest], links.grid, plan.seed, first)
            for t, epoch in enumerate(epochs):
                seconds.clear()
                state = tracker.step(state, **epoch._asdict(), lag=lag)
                if t >= lag:  # the window has its full length
                    kept.append(seconds[0])  # the call on the fitting pilots; a refit may follow
    finally:
        torch.set_num_threads(threads)
    return torch.tensor(kept[-calls:], dtype=torch.float64) / batch


def _timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
        return result

    return timed
