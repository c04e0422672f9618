"""Keep a host program's torch settings out of our results, and give them back as they were."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from threading import Lock, local
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
PRODUCTS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


class _ProcessSettings:
    """The default dtype and the precision of products. Threads share them, so the last to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = Lock(), 0, ExitStack()

    def hold(self) -> None:
        with self._lock:
            self._holders += 1
            if (dtype := torch.get_default_dtype()) is not torch.float32:
                self._undo.callback(torch.set_default_dtype, dtype)
                torch.set_default_dtype(torch.float32)
            if any(backend.fp32_precision not in ("none", "ieee") for backend in PRODUCTS):
                _raise_precision(self._undo)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


class _Thread(local):
    inside = False
    autocast: tuple[str, ...] = ()  # the devices on which the host has it on
    device = torch.device("cpu")  # the host's default


_process, _thread = _ProcessSettings(), _Thread()


def own_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public entry under torch's defaults: full precision, and no autocast, default device or inference mode."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() or _thread.inside:
            return function(*args, **kwargs)
        with ExitStack() as stack:
            autocast = tuple(filter(torch.is_autocast_enabled, AUTOCAST_DEVICES))
            _note(stack, inside=True, autocast=autocast, device=torch.get_default_device())
            _process.hold()
            stack.callback(_process.release)
            if torch.is_inference_mode_enabled():
                # Caches and states outlive the call, and a later training run could not use inference tensors.
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            _switch(stack, False, torch.device("cpu"))
            return function(*args, **kwargs)

    return guarded


@contextmanager
def hosts_settings() -> Iterator[None]:
    """Inside `own_settings`, run the user's own code with the dtype, device and precision that it was written for."""
    with ExitStack() as stack:
        if not torch.compiler.is_compiling() and _thread.inside:
            _process.release()
            stack.callback(_process.hold)
            _note(stack, inside=False)
            _switch(stack, True, _thread.device)
        yield


def _note(stack: ExitStack, **values: object) -> None:
    for name, value in values.items():
        stack.callback(setattr, _thread, name, getattr(_thread, name))
        setattr(_thread, name, value)


def _switch(stack: ExitStack, autocast: bool, device: torch.device) -> None:
    """Those of this thread's settings that the host has changed."""
    for kind in _thread.autocast:
        torch.set_autocast_enabled(kind, autocast)
        stack.callback(torch.set_autocast_enabled, kind, not autocast)
    if _thread.device.type != "cpu":
        stack.enter_context(device)


def _raise_precision(undo: ExitStack) -> None:
    """torch keeps an older and a newer record of it, and raises an error on reading the older while they disagree."""
    for backend in PRODUCTS:
        undo.callback(_restore_precision, backend, backend.fp32_precision)
        backend.fp32_precision = "ieee"
    if (older := torch.get_float32_matmul_precision()) != "highest":
        undo.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")


def _restore_precision(backend: Any, precision: str) -> None:
    """What was inherited stays so."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
