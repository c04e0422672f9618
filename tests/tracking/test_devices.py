"""An accelerator gives the CPU's answers. A stand-in shows that here, and CUDA where there is one."""

import multiprocessing
import os
import statistics
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

import unfolded_et as et
from benchmarks import devices
from unfolded_et.cli.commands import pick_device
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
    return sorted(each.ops.total() for each in epochs), sorted(each.waits.total() for each in epochs)


def test_a_settled_epoch_launches_few_operations(apart):
    ops, waits = apart(costs_when_settled, "comb")
    assert statistics.median(ops) <= 400 and statistics.median(waits) <= 6
    assert statistics.median(apart(costs_when_settled, "hops")[0]) <= 1500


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
