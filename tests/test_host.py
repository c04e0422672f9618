"""Results do not depend on a host program's torch settings, and leave them as they were."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from threading import Event

import pytest
import torch
from helpers import GRID, GRID_MODELS, MODELS, during, link, model, single

import unfolded_et as et
from unfolded_et.host import own_settings

BACKENDS = torch.backends


@contextmanager
def double_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def lowered(how):
    try:
        how()
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        BACKENDS.fp32_precision = BACKENDS.cuda.matmul.fp32_precision = BACKENDS.mkldnn.matmul.fp32_precision = "none"


LOWERINGS = {
    "medium": partial(torch.set_float32_matmul_precision, "medium"),
    "allow_tf32": partial(setattr, BACKENDS.cuda.matmul, "allow_tf32", True),
    "cuda": partial(setattr, BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "inherited": partial(setattr, BACKENDS, "fp32_precision", "tf32"),
}
HOSTS = {
    "double": double_default,
    "device": partial(torch.device, "meta"),
    "autocast": partial(torch.autocast, "cpu"),
    "inference": torch.inference_mode,
    **{name: partial(lowered, how) for name, how in LOWERINGS.items()},
}


@contextmanager
def unusual_host():
    with HOSTS["double"](), HOSTS["device"](), HOSTS["autocast"](), HOSTS["inference"](), HOSTS["medium"]():
        yield


def settings():
    try:
        older = torch.get_float32_matmul_precision(), BACKENDS.cuda.matmul.allow_tf32
    except RuntimeError:
        older = "mixed"
    newer = [part.fp32_precision for part in (BACKENDS, BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul)]
    made = torch.empty(0)
    return made.dtype, made.device, torch.is_autocast_enabled("cpu"), older, newer, made.is_inference()


@cache
def pilots_of(kind):
    pilots = single(link(batch=1, epochs=3, rows=16, kind="dense" if kind == "dense" else "index")[2])
    if kind == "comb":
        pilots["pilot_index"] = torch.arange(0, 32, 2).expand(1, 3, -1)
    if kind == "beams":
        del pilots["pilot_index"]
        pilots["beams"] = torch.fft.fft(torch.eye(4), norm="ortho")[:2].expand(1, 3, -1, -1)
    return pilots


def every_answer(tracker, pilots):
    lag = int(tracker.smooths)
    track = tracker(**during(pilots, slice(2)), lag=lag, ahead=1)
    state = tracker.step(track.state, **during(pilots, 2) | {"noise_var": None}, lag=lag)
    answers = [track.x_hat, track.H_ahead, state.variance, state.confidence, state.x_hat, state.H_hat, state.H_variance]
    answers += [state.csi(), state.beam(), state.smoothed, *tracker.predict(state, 1.5)]
    return answers + ([tracker.next_beams(state, 2)] if "beams" in pilots and tracker.chooses_beams else [])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "dense") for name in MODELS]
    + [(name, kind) for name in ("learned", *GRID_MODELS) for kind in ("comb", "beams")],
)
def test_every_model_gives_the_same_bits_in_any_host(name, kind):
    pilots = pilots_of(kind)
    with double_default(), torch.inference_mode():
        tracker = et.load(name)
    with unusual_host():
        answers = every_answer(tracker, pilots)
    torch.testing.assert_close(answers, every_answer(model(name), pilots), rtol=0, atol=0)


def test_the_solvers_give_the_same_bits_in_any_host(torch_solvers):
    pilots, ones = pilots_of("dense"), torch.ones(1, 3, 32)
    y, phi, fista, admm = pilots["y"], pilots["phi"], et.UETFISTA(5), et.ETADMM(5)

    def solutions():
        return fista(y[:, 0], phi[:, 0], 0.01, ones[:, 0]), admm(y, phi, 0.01, phi[:, 0, 0], ones)

    with unusual_host():
        found = solutions()
    torch.testing.assert_close(found, solutions(), rtol=0, atol=0)


@pytest.mark.parametrize("host", HOSTS)
def test_settings_are_the_defaults_inside_and_come_back_after_an_error(host):
    with HOSTS[host]():
        before = settings()
        *inside, newer, inference = own_settings(settings)()
        assert inside == [torch.float32, torch.device("cpu"), False, ("highest", False)]
        assert set(newer[1:]) <= {"none", "ieee"} and not inference
        with pytest.raises(et.InputError):
            model("paper").step(None, torch.ones(3))
        assert settings() == before


def test_an_inherited_precision_stays_inherited():
    with HOSTS["inherited"]():
        own_settings(settings)()
        BACKENDS.fp32_precision = "ieee"
        assert BACKENDS.cuda.matmul.fp32_precision == BACKENDS.mkldnn.matmul.fp32_precision == "ieee"


def test_the_last_thread_to_leave_restores_the_settings():
    entered, left = Event(), Event()

    @own_settings
    def outlasting():
        entered.set()
        left.wait(10)
        return torch.get_default_dtype()

    with double_default(), ThreadPoolExecutor(1) as pool:
        later = own_settings(lambda: (pool.submit(outlasting), entered.wait(10)))()[0]
        left.set()
        assert (later.result(), torch.get_default_dtype()) == (torch.float32, torch.float64)


def test_a_users_predictor_runs_under_the_users_settings():
    seen, now = [], during(pilots_of("dense"), 0)
    twin = et.load("paper", predictor=lambda x: seen.append(settings()) or x)
    with unusual_host():
        twin.step(None, **now)
        assert seen[0][:-1] == settings()[:-1]


def test_inference_leaves_nothing_behind_that_training_cannot_use():
    grid = GRID[0], 22  # no other test fills the caches for this one
    y, twin = torch.ones(1, 2, 44, dtype=torch.cfloat), et.load("learned").requires_grad_()
    for index in (torch.arange(0, 88, 2), torch.arange(44) ** 2 % 83):
        for mode in (torch.inference_mode, nullcontext):
            with mode():
                track = twin(y, noise_var=0.1, pilot_index=index, grid=grid)
            assert track.x_hat.requires_grad == (mode is nullcontext)
        track.H_hat.abs().sum().backward()


def test_the_hosts_threads_are_left_alone(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(torch, "set_num_threads", pytest.fail)
    assert model("paper")(**pilots_of("dense")).x_hat.isfinite().all()
