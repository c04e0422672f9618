"""An accelerator gives the CPU's answers. A stand-in shows that here, and CUDA where there is one."""

import multiprocessing
import os
import statistics
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import unfolded_et as et
from benchmarks import devices, gpu
from unfolded_et.evaluation.flags import pick_device
from unfolded_et.memory import chunks

CASES = dict(devices.cases())


@pytest.fixture(scope="module")
def apart():
    """Runs a function beside the stand-in, which torch cannot forget once it knows it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *call: pool.submit(with_standin, *call).result()


def with_standin(function, *arguments):
    from benchmarks import standin

    torch.set_num_threads(1)
    os.environ["UNFOLDED_ET_COMPILE"] = "0"
    return function(standin, *arguments)


def difference(standin, case):
    return devices.difference(case, standin.DEVICE, standin.StandIn)


@pytest.mark.parametrize("name", CASES)
def test_the_standin_gives_the_cpus_answers(apart, name):
    assert apart(difference, CASES[name]) <= 1e-9


def mixing(device):
    return [torch.ones(2).to(device) + torch.ones(2)]


def staying(device):
    return [torch.ones(2)]


def differing(device):
    return [torch.ones(2).to(device), torch.full((2,), 1.0 + (device.type != "cpu")).to(device)]


def test_the_check_finds_faults(apart):
    assert apart(difference, differing) == 1
    for case, message in ((mixing, "on the same device"), (staying, "are not on")):
        with pytest.raises(RuntimeError, match=message):
            apart(difference, case)


def cost_of_a_step(standin, changes):
    with standin.StandIn():
        twin, pilots = (
            et.load("paper", changes=changes).to(standin.DEVICE),
            devices.sounded(standin.DEVICE, "matrix", 1)[1],
        )
    with standin.StandIn() as counts:
        twin.step(None, pilots["y"][:, 0], pilots["phi"][:, 0], 1.0, lag=1)
    return counts.ops.total(), counts.waits.total()


def test_a_solver_that_has_converged_stops(apart):
    def cost(layers):
        settings = {"layers": layers, "tol": 0.05}
        return apart(
            cost_of_a_step, {f"{part}.{k}": v for part in ("refresh", "smoother") for k, v in settings.items()}
        )

    assert cost(96) == cost(960) > cost(2)


def costs_when_settled(standin, name):
    from benchmarks import operations

    epochs = operations.counted(*operations.LINKS[name], "ideal", 2)
    return [each.ops.total() for each in epochs]


def test_a_settled_epoch_launches_few_operations(apart):
    comb, hops = (apart(costs_when_settled, name) for name in ("comb", "hops"))
    assert statistics.median(hops) <= 1500
    assert statistics.median(comb) < max(comb) / 4  # most epochs reuse the filter


def cost_of_the_pure_step(standin):
    with standin.StandIn():
        step = et.load("unrolled").to(standin.DEVICE).as_step((2, 12))
        given = [part.to(standin.DEVICE) for part in (torch.ones(2, 2, 12, 2), torch.ones(2, 12).bool(), torch.ones(2))]
        memory = step(step.initial(2), *given)[0]
    with standin.StandIn() as counts:
        step(memory, *given)
    return counts.ops.total() > 0, counts.waits.total(), counts.copies


def test_the_pure_step_waits_for_nothing_and_copies_nothing(apart):
    assert apart(cost_of_the_pure_step) == (True, 0, 0)


def test_the_gpu_command_prints_a_row_for_each_batch(monkeypatch):
    monkeypatch.setattr(gpu, "GRID", (2, 16))
    monkeypatch.setattr(gpu, "EPOCHS", 4)
    monkeypatch.setattr(gpu, "SLOWEST_MS", 0)
    heading, _, first, second = gpu.table(torch.device("cpu"), (1, 5))
    assert heading.count("|") == 4 and min(map(float, first.split("|")[1:-1])) > 0 and second == "| 5 |  |  |"


@pytest.mark.parametrize("kind", ["comb", "matrix"])
def test_a_flop_counter_sees_the_work_and_changes_no_answer(kind):
    twin, pilots = et.load("learned"), devices.sounded(devices.CPU, kind, 3)[1]
    with FlopCounterMode(display=False) as counter:
        counted = twin(**pilots)
    torch.testing.assert_close(counted.x_hat, twin(**pilots).x_hat)
    with FlopCounterMode(display=False) as of_fista:
        et.UETFISTA(10)(
            torch.ones(1, 4, dtype=torch.cfloat), torch.ones(1, 4, 8, dtype=torch.cfloat), 1, torch.ones(1, 8)
        )
    assert counter.get_total_flops() > 0 and of_fista.get_total_flops() >= 10 * 2 * (2 * 4 * 8)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_gives_the_cpus_answers():
    assert devices.agrees(torch.device("cuda"))


def test_shapes_can_be_traced_on_the_meta_device():
    x, pilots = devices.sounded(torch.device("meta"), "matrix", 2)
    track = et.load("learned").to("meta")(**pilots, lag=1)
    assert track.x_smoothed.is_meta and track.x_smoothed.shape == x.shape


@pytest.mark.parametrize(("cuda", "expected"), [(True, "cuda"), (False, "cpu")])
def test_the_default_device_is_cuda_where_present_and_never_mps(monkeypatch, cuda, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert pick_device(None).type == expected


@pytest.mark.parametrize("name", ["cuda:99", "abacus", "meta"])
def test_an_unusable_device_is_named(name):
    with pytest.raises(et.InputError, match=name):
        pick_device(name)


def test_work_is_sized_to_a_gpus_free_memory(monkeypatch):
    for name, answer in {"mem_get_info": (6e7, 8e9), "memory_reserved": 5e7, "memory_allocated": 1e7}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    assert chunks(3, 5e7, "this", "", torch.device("cuda")) == [slice(0, 2), slice(2, 3)]
    with pytest.raises(et.InputError, match=r"0\.1 GB is free on cuda; use --device cpu"):
        chunks(3, 2e8, "this", "", torch.device("cuda"))
