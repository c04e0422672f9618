"""Write named arrays as .npz or .mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfolded_et.atomic import check_writable, replacing
from unfolded_et.errors import InputError
from unfolded_et.files.containers import FORMAT_VERSION

MAT_VARIABLE_BYTES = 2**31 - 1024  # MATLAB's limit in a v5 file, less room for the variable's header


def check_output(path: Path) -> None:
    """Refuse a destination that `write_arrays` could not fill, before any work is spent on it."""
    check_writable(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"cannot tell the format of {path} from its extension; end the name in .npz or .mat")


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace `path` in one step with `arrays` and `format_version`, in the format of its extension."""
    check_output(path)
    contents: dict[str, Any] = {**arrays, "format_version": np.int64(FORMAT_VERSION)}
    as_matlab = path.suffix.lower() == ".mat"
    for name, array in arrays.items():
        if as_matlab and array.nbytes > MAT_VARIABLE_BYTES:
            raise InputError(
                f"cannot write {path}: {name} takes {array.nbytes / 1e9:,.1f} GB and a .mat variable holds "
                f"{MAT_VARIABLE_BYTES / 1e9:.1f} GB; write an .npz file, or split the input by trajectory"
            )
    # An open file, because NumPy would append .npz to a name that ends in .NPZ.
    with replacing(path) as scratch, scratch.open("wb") as file:
        if as_matlab:
            scipy.io.savemat(file, contents, oned_as="column")  # [B] as B x 1 lines up with [B,T]
        else:
            np.savez(file, **contents)
