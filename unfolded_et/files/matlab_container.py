"""List the variables of a MATLAB v5 to v7 file.

SciPy loads the values. The headers are read here because `scipy.io.whosmat` tells neither whether an array
is complex nor what a struct holds, and both decide what is worth loading.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from unfolded_et.files.variable import Array, Unusable, Variable

HEADER_BYTES = 128
CHUNK_BYTES = 1 << 16
COMPRESSED_ELEMENT = 15
COMPLEX_FLAG = 0x800
STRUCT_CLASS, OPAQUE_CLASS = 2, 17
NUMBER_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
OTHER_CLASSES = {1: "cell array", STRUCT_CLASS: "struct array", 4: "text", 5: "sparse matrix"}

Header = tuple[tuple[str, ...], tuple[int, ...], np.dtype | str]  # names from the top, shape, type or kind


class _ElementReader:
    """Reads forwards through one top-level variable, inflating no more of it than is asked for."""

    def __init__(self, file: BinaryIO, byte_order: str, compressed: bool) -> None:
        self.file = file
        self.byte_order = byte_order
        self.inflater = zlib.decompressobj() if compressed else None
        self.position = 0

    def read(self, count: int) -> bytes:
        data = b"" if self.inflater else self.file.read(count)
        while self.inflater and len(data) < count and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(CHUNK_BYTES)
            data += self.inflater.decompress(packed, count - len(data))
            if not packed:
                break
        if len(data) < count:
            raise EOFError("it ends inside a variable")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, CHUNK_BYTES))

    def words(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.byte_order}{len(data) // 4}I", data)

    def matrix_bytes(self) -> int:
        return self.words(self.read(8))[1]

    def subelement(self) -> bytes:
        tag = self.read(8)
        kind, size = self.words(tag)
        if kind >> 16:  # up to four bytes of data sit inside the tag, and their count beside the kind
            return tag[4 : 4 + (kind >> 16)]
        return self.read(size + -size % 8)[:size]


def _headers(reader: _ElementReader, names: tuple[str, ...] = ()) -> Iterator[Header]:
    """The matrix at the reader's position or, for a struct, every matrix inside it."""
    flags = reader.words(reader.subelement())[0]
    matlab_class = flags & 0xFF
    shape = () if matlab_class == OPAQUE_CLASS else reader.words(reader.subelement())
    own_name = reader.subelement().decode("latin-1")
    names = names or (own_name,)
    if matlab_class in NUMBER_CLASSES:
        dtype = np.dtype(NUMBER_CLASSES[matlab_class])
        if flags & COMPLEX_FLAG:
            dtype = np.dtype(np.complex64 if dtype == np.float32 else np.complex128)
        yield names, shape, dtype
    elif matlab_class == STRUCT_CLASS and math.prod(shape) == 1:
        width = reader.words(reader.subelement())[0]
        padded_fields = reader.subelement()
        end = reader.position
        for start in range(0, len(padded_fields), width or 1):
            field = padded_fields[start : start + width].split(b"\0")[0].decode("latin-1")
            reader.skip_to(end)
            size = reader.matrix_bytes()
            end = reader.position + size
            if size:
                yield from _headers(reader, (*names, field))
    else:
        yield names, shape, OTHER_CLASSES.get(matlab_class, "MATLAB object")


def matlab_variables(file: BinaryIO, path: Path) -> Iterator[Variable]:
    """Every variable and every field of a struct, named with dots."""

    @cache  # the fields of a struct share one load
    def load_top_level(name: str) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name])[name]

    def array(names: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, top_bytes: int) -> Array:
        def load() -> np.ndarray:
            value = load_top_level(names[0])
            for field in names[1:]:
                value = value[field].item()
            return value.astype(dtype, copy=False)  # MATLAB packs whole-numbered doubles as small integers

        return Array(".".join(names), shape, dtype, load, True, top_bytes if names[1:] else 0)

    byte_order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    start, file_bytes = HEADER_BYTES, path.stat().st_size
    while start < file_bytes:
        file.seek(start)
        kind, size = struct.unpack(f"{byte_order}2I", file.read(8))
        start += 8 + size
        if start > file_bytes:
            raise EOFError("it ends inside a variable")
        reader = _ElementReader(file, byte_order, kind == COMPRESSED_ELEMENT)
        top_bytes = reader.matrix_bytes() if kind == COMPRESSED_ELEMENT else size
        for names, shape, content in _headers(reader):
            if isinstance(content, str):
                yield Unusable(".".join(names), content)
            elif names[0]:  # the nameless array is MATLAB's own store of objects
                yield array(names, shape, content, top_bytes)
