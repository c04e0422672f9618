"""List the variables of .npy and .npz files from their headers. Nothing is ever unpickled."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from unfolded_et.files.variable import Variable, stored_variable


def npy_variables(path: Path) -> Iterator[Variable]:
    yield _npy_variable("array", lambda: path.open("rb"), path.stat().st_size)


def npz_variables(archive: ZipFile) -> Iterator[Variable]:
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy").replace("/", ".")
            yield _npy_variable(name, partial(archive.open, member), member.file_size)


def _npy_variable(name: str, open_stream: Callable[[], IO[bytes]], stream_bytes: int) -> Variable:
    with open_stream() as stream:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
        if not dtype.hasobject and stream.tell() + math.prod(shape) * dtype.itemsize > stream_bytes:
            raise EOFError("it ends inside an array")

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy_format.read_array(stream, allow_pickle=False)

    return stored_variable(name, shape, dtype, load)
