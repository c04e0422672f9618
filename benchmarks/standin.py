"""A stand-in accelerator: real values, computed on the CPU, under CUDA's rules about devices.

    with StandIn() as counts:
        model.to(DEVICE)(x.to(DEVICE))
    counts.ops, counts.waits

It does not imitate CUDA's rounding, its speed, or the order of its atomic sums. Importing this module
registers the device with torch for good, so the tests do that in a process of their own.
"""

import sys
from collections import Counter
from types import FrameType
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch._C._set_only_lift_cpu_tensors(True)  # or torch.tensor(..., device=) would copy unseen
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU = torch.device("standin", 0), torch.device("cpu")

PACKAGE = "/unfolded_et/"
HELPERS = ("sensing/tensors.py", "sensing/checks.py", "twin/parts.py")  # their callers get the blame
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_CPU_SCALARS = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_", *INDEXING}  # and pointwise ops
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
WAITING = {  # the host needs a value, a size or an error code
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "_unique2", "unique_dim"),
    *("repeat_interleave", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"),
}


class OnDevice(Tensor):
    """Its values are in `host`."""

    host: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> Self:
        self = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise RuntimeError(f"{op} on the stand-in device outside `with StandIn()`")

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first")
        return self.cpu().numpy(force=True)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def data_ptr(self) -> int:
        return self.host.data_ptr()

    def __format__(self, spec: str) -> str:
        return format(self.detach().cpu(), spec)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"OnDevice({self.host})"


class StandIn(TorchDispatchMode):
    """Counts `ops`, views aside, and the host's `waits`, in all or `by_function` of the package."""

    def __init__(self, by_function: bool = False) -> None:
        super().__init__()
        self._cause = _caller if by_function else str
        self.ops: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.copies = 0  # to or from the host

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        there: dict[int, OnDevice] = {}
        here: list[Tensor] = []

        def unwrapped(value: Any) -> Any:
            if isinstance(value, OnDevice):
                there[id(value.host)] = value
                return value.host
            if isinstance(value, torch.Tensor):
                here.append(value)
            return type(value)(map(unwrapped, value)) if type(value) in (list, tuple) else value

        def wrapped(value: Any) -> Any:
            if isinstance(value, torch.Tensor):
                same = there.get(id(value)) if op._schema.is_mutable else None
                return OnDevice(value) if same is None else _with_shape(same, value)
            return type(value)(map(wrapped, value)) if type(value) in (list, tuple) else value

        host_args, host_kwargs = unwrapped(args), {key: unwrapped(value) for key, value in kwargs.items()}
        target = args[0].device if name == "copy_" else kwargs.get("device")
        lands_there = bool(there) if target is None else target.type == DEVICE.type
        if not (there or lands_there):
            return op(*args, **kwargs)

        if name not in COPIES:
            _check_devices(op, name, args, kwargs, here)
        elif here or not lands_there:
            self.copies += 1
            self.waits[self._cause()] += not (kwargs.get("non_blocking") or args[2:] == (True,))
        if name in WAITING and "output_size" not in kwargs:
            self.waits[self._cause()] += 1
        if name in INDEXING and any(i is not None and (i.is_cpu or i.dtype == torch.bool) for i in args[1]):
            self.waits[self._cause()] += 1

        if "device" in kwargs:
            host_kwargs["device"] = CPU
        if name == "_to_copy":
            host_kwargs["non_blocking"] = False
        result = op(*host_args, **host_kwargs)
        if not op.is_view and name not in NO_KERNEL:
            self.ops[self._cause()] += 1
        return wrapped(result) if lands_there else result


def _caller() -> str:
    frame: FrameType | None = sys._getframe()
    while frame:
        _, inside, file = frame.f_code.co_filename.rpartition(PACKAGE)
        if inside and file not in HELPERS:
            return f"{file} {frame.f_code.co_qualname.partition('.<locals>')[0]}"
        frame = frame.f_back
    return "the caller"


def _check_devices(op: Any, name: str, args: Any, kwargs: dict[str, Any], on_cpu: list[Tensor]) -> None:
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{DEVICE.type}' device type for generator but found 'cpu' in {op}")
    if name.startswith("new_") or name.endswith("_like"):
        return
    if name in INDEXING and not args[0].is_cpu:
        on_cpu = [tensor for tensor in on_cpu if not any(tensor is index for index in args[1])]
    takes_scalars = torch.Tag.pointwise in op.tags or name in TAKE_CPU_SCALARS or name == "floor_divide"
    writes_to_cpu = on_cpu and op._schema.is_mutable and on_cpu[0] is args[0]
    if writes_to_cpu or any(tensor.ndim or not takes_scalars for tensor in on_cpu):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {DEVICE} and cpu in {op}")


def _with_shape(tensor: Tensor, host: Tensor) -> Tensor:
    """After an op in place, which may have been `squeeze_` or resized its `out`."""
    if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        reshaped = OnDevice(host)
        with torch._C._DisableTorchDispatch():
            tensor.data = reshaped
    return tensor
