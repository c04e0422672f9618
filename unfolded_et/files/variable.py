"""What a file's header says about one variable, whatever the container."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from unfolded_et.errors import InputError

COMPLEX_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"))


def shape_text(shape: Iterable[int]) -> str:
    return f"[{','.join(map(str, shape))}]"


def require_values(valid: np.ndarray, stored: np.ndarray, field: str, fix: str) -> None:
    """Name the first of the `stored` values that is not `valid`."""
    if not valid.all():
        position = tuple(map(int, np.unravel_index(valid.argmin(), valid.shape)))
        value = np.broadcast_to(stored, valid.shape)[position]
        raise InputError(f"{field}{shape_text(position)} is {value:.7g}; {fix}")


def complex_from(real: np.ndarray, imaginary: np.ndarray, dtype: np.dtype) -> np.ndarray:
    joined = np.empty(real.shape, dtype)
    joined.real, joined.imag = real, imaginary
    return joined


@dataclass(frozen=True)
class Unusable:
    """A variable that is no array of numbers. It is listed in messages and never loaded."""

    name: str
    kind: str
    fix: str = "save it as one numeric array"

    def __str__(self) -> str:
        return f"{self.name} ({self.kind})"


@dataclass(frozen=True)
class Array:
    """An array of numbers that has not been loaded yet."""

    name: str  # with the structs or groups around it, joined by dots
    shape: tuple[int, ...]  # as the program that saved it shows it
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    from_matlab: bool = False  # then it has two axes or more, and no trailing ones of length one beyond those
    struct_bytes: int = 0  # the size of the struct that has to be loaded to get at it
    parts: tuple[str, ...] = ()  # the variables that hold its real and imaginary part, if there are two

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def complex_dtype(self) -> np.dtype:
        """complex64 for single precision or less; complex128 for the rest, integers included."""
        single = self.dtype.kind in "fc" and np.finfo(self.dtype).bits <= 32
        return np.dtype(np.complex64 if single else np.complex128)

    def __str__(self) -> str:
        return f"{self.name} ({'complex' if self.is_complex else 'real'} {shape_text(self.shape)})"


Variable = Array | Unusable


def may_hold_numbers(variable: Variable) -> bool:
    """Cells and objects may, though they are not read."""
    return variable.size > 0 if isinstance(variable, Array) else variable.kind != "text"


def may_hold_reals(variable: Variable) -> bool:
    return may_hold_numbers(variable) and (not isinstance(variable, Array) or variable.dtype.kind in "iuf")


def stored_variable(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    load: Callable[[], np.ndarray],
    from_matlab: bool = False,
) -> Variable:
    """Classify by the stored type; a record of a real and an imaginary part counts as complex."""
    if dtype.kind in "biufc":
        return Array(name, shape, dtype, load, from_matlab)
    fields = {field.lower(): field for field in dtype.names or () if dtype[field].kind in "iuf"}
    for real, imaginary in COMPLEX_PARTS:
        if fields.keys() == {real, imaginary}:
            break
    else:
        kinds = {"O": "object array", "S": "text", "U": "text", "V": "record array"}
        return Unusable(name, kinds.get(dtype.kind, f"{dtype} array"))
    part = dtype[fields[real]]
    joined_dtype = np.dtype(np.complex64 if part.kind == "f" and part.itemsize <= 4 else np.complex128)

    def load_joined() -> np.ndarray:
        records = load()
        return complex_from(records[fields[real]], records[fields[imaginary]], joined_dtype)

    return Array(name, shape, joined_dtype, load_joined, from_matlab)
