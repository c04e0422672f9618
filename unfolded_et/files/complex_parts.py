"""Complex arrays that are stored as a real and an imaginary part."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from unfolded_et.files.variable import Array, Unusable, Variable, complex_from

# The endings or beginnings that mark a real part, by the one that marks its imaginary part.
REAL_MARKS = {"imaginary": ("real",), "imag": ("real", "re"), "im": ("re", "real"), "i": ("r",), "q": ("i",)}
# Beside y, these make it the real part. `yi` or `y_q` could be anything.
SURE_MARKS = ("imaginary", "imag", "im")
PLACEMENTS = (r"(?P<stem>.*?)[_ -]?{mark}(?:_?part)?", r"{mark}(?:_?part)?[_ -]?(?P<stem>.+)")


def joined_variables(variables: Sequence[Variable]) -> Iterator[Variable]:
    """One for each pair like y_re and y_im, realH and imagH, H.real and H.imag, or a real y and y_imag."""
    arrays = [array for array in variables if isinstance(array, Array) and not array.is_complex and array.size]
    unmarked = {array.name.lower(): array for array in arrays}
    marked: dict[tuple[str, str], list[Array]] = {}
    for array in arrays:
        for mark in ("real", "re", "r", "i"):
            if name := _without(mark, array.name):
                marked.setdefault((mark, name.lower()), []).append(array)
    for imaginary in arrays:
        for mark, real_marks in REAL_MARKS.items():
            if not (name := _without(mark, imaginary.name)):
                continue
            reals = [real for real_mark in real_marks for real in marked.get((real_mark, name.lower()), [])]
            if mark in SURE_MARKS and name.lower() in unmarked:
                reals.append(unmarked[name.lower()])
            # H and h may both be stored in parts.
            reals = [real for real in reals if name.rpartition(".")[2] in real.name.rpartition(".")[2]] or reals
            if reals and (mark in SURE_MARKS or reals[0].shape == imaginary.shape):
                name = reals[-1].name if reals[-1].name.lower() == name.lower() else name  # y beside Y_IMAG stays y
                yield _joined(name, reals, imaginary)


def _without(mark: str, name: str) -> str | None:
    """The name of the whole, if `name` bears the mark of a part."""
    group, dot, own = name.rpartition(".")
    for placement in PLACEMENTS:
        if match := re.fullmatch(placement.format(mark=mark), own, re.IGNORECASE):
            return group + dot + match["stem"] if match["stem"] else group or "array"
    return None


def _joined(name: str, reals: list[Array], imaginary: Array) -> Variable:
    if len(reals) > 1:
        return Unusable(name, f"its real part may be {' or '.join(real.name for real in reals)}", "keep only one")
    (real,) = reals
    if real.shape != imaginary.shape:
        return Unusable(name, f"in parts of unequal shape, {real} and {imaginary}", "save both in one shape")
    dtype = np.promote_types(real.complex_dtype, imaginary.complex_dtype)
    return Array(
        name,
        real.shape,
        dtype,
        lambda: complex_from(real.load(), imaginary.load(), dtype),
        real.from_matlab,
        real.struct_bytes,
        parts=(real.name, imaginary.name),
    )
