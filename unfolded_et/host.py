"""Keep a host program's torch settings out of our results, and give them back as they were."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from threading import Lock, local
from typing import ParamSpec, TypeVar

import torch
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
BACKENDS = ("cuda", "mkldnn")
FULL_PRECISION = ("none", "ieee")
# Bins, over all links. torch's threads spin at the end of each operation, so on a busy machine each costs a
# time slice. Smaller problems are many short operations, which gain little from threads even on an idle one.
THREADS_FROM = 2**15
# What `torch.backends.*.fp32_precision` calls, at a fortieth of the cost.
_precision, _set_precision = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


class _ProcessSettings:
    """The default dtype and the precision of products. Threads share them, so the last to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._holders = Lock(), 0
        self._undo: list[Callable[[], object]] = []
        self._threads = 1  # the first holder's

    def hold(self) -> None:
        with self._lock:
            # Each thread has its own count, but a new one starts with the last that was set, which may be our one.
            _thread.threads = torch.get_num_threads()
            if not self._holders:
                self._threads = _thread.threads
            elif _thread.threads == 1:
                _thread.threads = self._threads
            _use_threads(1)
            self._holders += 1
            if (dtype := torch.get_default_dtype()) is not torch.float32:
                self._undo.append(partial(torch.set_default_dtype, dtype))
                torch.set_default_dtype(torch.float32)
            for backend in BACKENDS:
                if _precision(backend, "matmul") not in FULL_PRECISION:
                    self._undo += _raise_precision()

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            _use_threads(_thread.threads)
            while self._undo and not self._holders:
                self._undo.pop()()


class _Thread(local):
    inside = False
    autocast: tuple[str, ...] = ()  # the devices on which the host has it on
    device = False  # whether the host has set a default one
    threads = 1  # the host's count


_process, _thread = _ProcessSettings(), _Thread()


def own_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public entry under torch's defaults: full precision, and no autocast, default device or inference mode.

    torch also keeps to one thread, unless the entry calls `choose_threads`.
    """

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() or _thread.inside:
            return function(*args, **kwargs)
        outer = _thread.autocast, _thread.device
        _thread.autocast = autocast = tuple(filter(torch.is_autocast_enabled, AUTOCAST_DEVICES))
        _thread.device = device = torch._C._len_torch_function_stack() > 0 and _has_default_device()
        try:
            _thread.inside = True
            _process.hold()
            if not autocast and not device and not torch.is_inference_mode_enabled():
                return function(*args, **kwargs)
            with _thread_defaults():
                return function(*args, **kwargs)
        finally:
            _process.release()
            _thread.inside, (_thread.autocast, _thread.device) = False, outer

    return guarded


def choose_threads(bins: int) -> None:
    """Inside `own_settings`, go on with the host's threads if there are enough `bins`, over all links, to share out."""
    if not torch.compiler.is_compiling() and _thread.inside:
        _use_threads(_thread.threads if bins >= THREADS_FROM else 1)


def hosts_threads() -> int:
    """How many the host has asked torch to use."""
    return _thread.threads if _thread.inside else torch.get_num_threads()


def _use_threads(count: int) -> None:
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


@contextmanager
def hosts_settings() -> Iterator[None]:
    """Inside `own_settings`, run the user's own code with the dtype, device and precision that it was written for."""
    with ExitStack() as stack:
        if not torch.compiler.is_compiling() and _thread.inside:
            stack.callback(_use_threads, torch.get_num_threads())
            _process.release()
            stack.callback(_process.hold)
            _thread.inside = False
            stack.callback(setattr, _thread, "inside", True)
            _switch_autocast(stack, True)
            if _thread.device:
                stack.enter_context(torch._C._EnableTorchFunction())
        yield


@contextmanager
def _thread_defaults() -> Iterator[None]:
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            # Caches and states outlive the call, and a later training run could not use inference tensors.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        _switch_autocast(stack, False)
        if _thread.device:
            stack.enter_context(torch._C.DisableTorchFunction())  # a default device is such a function mode
        yield


def _has_default_device() -> bool:
    return any(isinstance(mode, DeviceContext) for mode in _get_current_function_mode_stack())


def _switch_autocast(stack: ExitStack, enabled: bool) -> None:
    for device in _thread.autocast:
        torch.set_autocast_enabled(device, enabled)
        stack.callback(torch.set_autocast_enabled, device, not enabled)


def _raise_precision() -> list[Callable[[], object]]:
    """Ask for full float32 products, and return the steps that undo it, last first.

    torch keeps an older and a newer record of this, and raises an error on reading the older while they disagree.
    """
    undo: list[Callable[[], object]] = [partial(_set_precision, name, "matmul", _own_value(name)) for name in BACKENDS]
    for backend in BACKENDS:
        _set_precision(backend, "matmul", "ieee")
    if (older := torch.get_float32_matmul_precision()) != "highest":
        undo.append(partial(torch.set_float32_matmul_precision, older))
        torch.set_float32_matmul_precision("highest")
    return undo


def _own_value(backend: str) -> str:
    """A backend's precision for products as it was set. Plain reading would give what it inherits."""
    with ExitStack() as stack:
        for parent in ("generic", backend):
            stack.callback(_set_precision, parent, "all", _precision(parent, "all"))
            _set_precision(parent, "all", "none")
        return _precision(backend, "matmul")
