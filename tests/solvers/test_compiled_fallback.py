"""A Numba that fails costs time and one warning, never the answer."""

import importlib.util
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import assert_same_track, link, model

from unfolded_et.solvers.compiled import dispatch, fallback

numba = pytest.importorskip("numba")
SOURCE = """
from unfolded_et.solvers.compiled.jit import kernel

@kernel
def double(values):
    values[0] *= 2

@kernel
def triple(values):
    values[0] *= 3

@kernel
def untypeable(*arguments):
    arguments[0].no_such_method()
"""


@contextmanager
def warnings_of_a_new_program():
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        patch.setattr(fallback, "_reported", set())
        patch.setattr(dispatch, "_failed", set())
        patch.delenv("UNFOLDED_ET_COMPILE", raising=False)
        warnings.simplefilter("always")
        yield caught


@pytest.fixture
def import_kernels(tmp_path, monkeypatch):
    (tmp_path / "small_kernels.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def import_anew():
        spec = importlib.util.spec_from_file_location("small_kernels", tmp_path / "small_kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        return module

    return import_anew


def warnings_of_running(kernels):
    values = np.ones(1)
    with warnings_of_a_new_program() as caught:
        for kernel in 2 * (kernels.double, kernels.triple):
            kernel(values)
    assert values[0] == 36
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_warns_once_and_is_rebuilt(import_kernels, tmp_path, suffix):
    assert not warnings_of_running(import_kernels())
    first, second = tmp_path.rglob(f"*.{suffix}")
    first.write_bytes(first.read_bytes()[: first.stat().st_size // 2])
    second.write_bytes(bytes(second.stat().st_size))
    (message,) = warnings_of_running(import_kernels())
    assert "NUMBA_CACHE_DIR" in message
    assert not warnings_of_running(import_kernels())


@pytest.mark.parametrize("step", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile._open_for_write"])
def test_a_cache_that_cannot_be_written_warns_once(import_kernels, monkeypatch, step):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(f"numba.core.caching.{step}", refuse)
    (message,) = warnings_of_running(import_kernels())
    assert "cannot be written" in message


@pytest.mark.parametrize("fault", ["compiling", "importing"])
def test_torch_stands_in_for_kernels_that_fail(import_kernels, monkeypatch, fault):
    if fault == "compiling":
        untypeable = import_kernels().untypeable
        monkeypatch.setattr(dispatch, "_load", lambda name: untypeable)
    else:
        monkeypatch.setattr(dispatch, "_load", dispatch._load.__wrapped__)
        for module in ("fista", "admm", "gaussian"):
            monkeypatch.setitem(sys.modules, f"unfolded_et.solvers.compiled.{module}", None)
    _, x0, pilots = link(batch=1, epochs=2)

    def tracks():
        return [model("paper")(**pilots, x0=x0, lag=1), model("learned")(**pilots, x0=x0)]

    with warnings_of_a_new_program() as caught:
        found = tracks()
    assert ["torch solvers stand in" in str(warning.message) for warning in caught] == [True]
    monkeypatch.setenv("UNFOLDED_ET_COMPILE", "0")
    for track, expected in zip(found, tracks(), strict=True):
        assert_same_track(track, expected, tolerance=0)
