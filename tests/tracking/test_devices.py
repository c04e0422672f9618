"""Models follow their inputs' device.

A tensor on the `meta` device has no values, so any step that would wait for the host raises there.
"""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_et as et
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.cli.commands import pick_device
from unfolded_et.memory import chunks
from unfolded_et.models.loading import with_changes
from unfolded_et.training.losses import smoothing_loss, tracking_loss

FIXED_DEPTH = {
    f"{part}.{key}": v for part in ("update", "refresh", "smoother") for key, v in (("tol", 0), ("layers", 2))
}
MODELS = ["learned", "learned-scalars", "paper", "et-omp", "kalman", "sbl", "kf-cs", "static-omp", "ls"]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def link(device, kind="gaussian", epochs=2, dtype=torch.complex64):
    x, x0, grid = SparseScenario((4, 8), epochs).draw(2, seed=0)
    pilots = whole(Sounding(16, kind=kind).epochs(x.to(dtype), grid, seed=0))._asdict()
    moved = {name: value.to(device) if torch.is_tensor(value) else value for name, value in pilots.items()}
    return x.to(device, dtype), {**moved, "x0": x0.to(device, dtype)}


@pytest.mark.parametrize(
    ("model", "kind", "changes"),
    [
        ("learned", "gaussian", {}),
        ("learned", "random", {"controller.full_covariance_bins": 0}),
        ("learned-scalars", "gaussian", {}),
        ("paper-offgrid", "comb", {**FIXED_DEPTH, "update.trainable": ["lam"], "smoother.trainable": ["rho"]}),
    ],
)
def test_forward_and_backward_never_wait_for_the_host(model, kind, changes):
    twin = with_changes(et.load(model), changes).to("meta")
    x, pilots = link("meta", kind)
    if kind == "random":
        pilots |= {"noise_var": None, "mask": torch.ones_like(pilots["y"], dtype=torch.bool)}
    track = twin(**pilots, lag=1)
    (tracking_loss(track.x_hat, track.variance, x, 0.1) + smoothing_loss(track.x_smoothed, x)).backward()
    assert track.x_smoothed.is_meta and track.x_smoothed.shape == x.shape
    assert twin.update.solver.factors.lam.grad.is_meta and twin.smoother.solver.factors.rho.grad.is_meta


@pytest.mark.parametrize("model", MODELS[2:])
def test_analytic_models_follow_their_inputs(model):
    tracker = et.load(model, changes=FIXED_DEPTH if model == "paper" else None)
    x, pilots = link("meta")
    track = tracker(**pilots)
    assert track.x_hat.is_meta and track.variance.shape == x.shape


@needs_cuda
@pytest.mark.parametrize("kind", ["gaussian", "random"])
@pytest.mark.parametrize("model", MODELS)
def test_cuda_agrees_with_the_cpu(model, kind):
    tracks = []
    for device in ("cpu", "cuda"):
        tracker = et.load(model).to(device)
        tracks.append(tracker(**link(device, kind, 6, torch.complex128)[1], lag=2 * tracker.smooths))
    for on_cpu, on_cuda in zip(tracks[0][:-1], tracks[1][:-1], strict=True):
        torch.testing.assert_close(on_cpu, on_cuda, check_device=False, rtol=1e-4, atol=1e-5)


@needs_cuda
def test_cuda_gradients_agree_with_the_cpu():
    gradients = []
    for device in ("cpu", "cuda"):
        twin = with_changes(et.load("learned"), {}).to(device)
        x, pilots = link(device, epochs=4, dtype=torch.complex128)
        track = twin(**pilots)
        tracking_loss(track.x_hat, track.variance, x, 0.1).backward()
        gradients.append(twin.prior.output.weight.grad)
    torch.testing.assert_close(*gradients, check_device=False, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("cuda", "expected"), [(True, "cuda"), (False, "cpu")])
def test_the_default_device_is_cuda_where_present_and_never_mps(monkeypatch, cuda, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert pick_device(None).type == expected


@pytest.mark.parametrize("name", ["cuda:99", "abacus", "meta"])
def test_an_unusable_device_is_named(name):
    with pytest.raises(et.InputError, match=name):
        pick_device(name)


class Counted(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        self.calls[operation.overloadpacket.__name__] += 1
        if operation is torch.ops.aten._to_copy.default and args[0].is_cpu and "device" in kwargs:
            self.calls["waiting copy"] += kwargs["device"].type != "cpu" and not kwargs.get("non_blocking")
        return operation(*args, **kwargs)


@pytest.mark.parametrize("noise_var", [0.01, torch.tensor(0.01)])
def test_a_step_factors_once_and_copies_nothing_that_waits(noise_var, monkeypatch):
    twin = et.load("paper", changes=FIXED_DEPTH | {"smoother.layers": 3}).to("meta")
    _, pilots = link("meta")
    monkeypatch.delattr(torch, "as_tensor")  # its copy is hidden from the count
    with Counted() as counted:
        twin.step(None, pilots["y"][:, 0], pilots["phi"][:, 0], noise_var, lag=1)
    assert (counted.calls["linalg_cholesky_ex"], counted.calls["waiting copy"]) == (1, 0)


def test_work_is_sized_to_a_gpus_free_memory(monkeypatch):
    for name, answer in {"mem_get_info": (6e7, 8e9), "memory_reserved": 5e7, "memory_allocated": 1e7}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    assert chunks(3, 5e7, "this", "", torch.device("cuda")) == [slice(0, 2), slice(2, 3)]
    with pytest.raises(et.InputError, match=r"0\.1 GB is free on cuda; use --device cpu"):
        chunks(3, 2e8, "this", "", torch.device("cuda"))
