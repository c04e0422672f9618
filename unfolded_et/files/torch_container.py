"""List the tensors in a file from `torch.save`. It is read with `weights_only`, so it cannot run code."""

import pickle
import re
from collections.abc import Iterator
from pathlib import Path
from zipfile import ZIP_STORED, ZipFile

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.files.variable import Unusable, Variable, stored_variable
from unfolded_et.memory import require_memory

UNZIPPED_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")  # opens the format of torch before 1.6
NUMPY_LACKS = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
SAVE_TENSORS = "save a tensor or a dict of tensors, with torch.from_numpy for NumPy arrays"


def is_torch_archive(archive: ZipFile) -> bool:
    return any(name.endswith("/data.pkl") for name in archive.namelist())


def torch_variables(path: Path, archive: ZipFile | None) -> Iterator[Variable]:
    """Every tensor and number in nested dicts, named with dots. A lone tensor is called `array`."""
    members = archive.infolist() if archive else []
    if any(member.filename.endswith("/constants.pkl") for member in members):
        raise InputError(f"{path} is a TorchScript program; {SAVE_TENSORS}")
    # A mapped tensor takes no memory until it is used.
    mappable = bool(members) and all(member.compress_type == ZIP_STORED for member in members)
    if not mappable:
        size = sum(member.file_size for member in members) or path.stat().st_size
        require_memory(size, f"reading {path}", "split the file by trajectory or epoch")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=mappable)
    except pickle.UnpicklingError as error:
        if foreign := re.search(r"GLOBAL (\S+)", str(error)):
            raise InputError(f"{path} holds a {foreign[1]}, which is never unpickled; {SAVE_TENSORS}") from error
        raise InputError(
            f"{path} is damaged or has a pickle_protocol that torch cannot read safely; save it again with the default"
        ) from error
    for name, value in content.items() if isinstance(content, dict) else [("array", content)]:
        yield from _variables(str(name).replace("/", "."), value)


def _variables(name: str, value: object) -> Iterator[Variable]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _variables(f"{name}.{key}", member)
    elif isinstance(value, Tensor):
        yield _tensor_variable(name, value)
    elif all(
        isinstance(item, int | float | complex) for item in (value if isinstance(value, list | tuple) else [value])
    ):
        numbers = np.array(value)
        yield stored_variable(name, numbers.shape, numbers.dtype, lambda: numbers)
    elif value is not None:
        yield Unusable(name, "text" if isinstance(value, str) else f"Python {type(value).__name__}")


def _tensor_variable(name: str, tensor: Tensor) -> Variable:
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_meta:
        return Unusable(name, "sparse, nested or meta tensor")
    readable = NUMPY_LACKS.get(tensor.dtype, tensor.dtype)
    try:
        dtype = torch.empty(0, dtype=readable, device="cpu").numpy().dtype
    except (TypeError, RuntimeError):
        return Unusable(name, f"{tensor.dtype} tensor")
    # The copy lets go of the mapped file.
    return stored_variable(name, tuple(tensor.shape), dtype, lambda: tensor.to(readable, copy=True).numpy(force=True))
