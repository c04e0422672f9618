"""List the variables of an HDF5 file, which is also what MATLAB v7.3 saves."""

from collections.abc import Iterator

import h5py
import numpy as np

from unfolded_et.files.variable import Unusable, Variable, stored_variable

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def hdf5_variables(
    group: h5py.Group, from_matlab: bool, prefix: str = "", parents: tuple[h5py.Group, ...] = ()
) -> Iterator[Variable]:
    """Every dataset below `group`, named with dots."""
    parents = (*parents, group)
    for key in group:
        node, name = group.get(key), prefix + key
        # MATLAB keeps the contents of cells and objects in these two; a link may dangle or lead in a circle.
        if key in ("#refs#", "#subsystem#") or node is None or node in parents:
            continue
        matlab_class = node.attrs.get("MATLAB_class", "")
        if isinstance(matlab_class, bytes):
            matlab_class = matlab_class.decode()
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            yield Unusable(name, "saved by Octave with -hdf5 instead of -v7")
        elif "MATLAB_sparse" in node.attrs:
            yield Unusable(name, "sparse matrix")
        elif matlab_class not in {"", "struct", *MATLAB_NUMBERS}:
            yield Unusable(name, {"cell": "cell array", "char": "text"}.get(matlab_class, "MATLAB object"))
        elif isinstance(node, h5py.Group):
            yield from hdf5_variables(node, from_matlab, f"{name}.", parents)
        elif isinstance(node, h5py.Dataset):
            yield _dataset_variable(name, node, from_matlab or bool(matlab_class))


def _dataset_variable(name: str, dataset: h5py.Dataset, from_matlab: bool) -> Variable:
    # In place of an empty array MATLAB stores its shape, which would pass for values.
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return stored_variable(name, (0,), np.dtype(float), lambda: np.empty(0), from_matlab)
    if from_matlab:  # column-major data in a row-major container: the axes are reversed
        return stored_variable(name, dataset.shape[::-1], dataset.dtype, lambda: dataset[...].T, True)
    return stored_variable(name, dataset.shape, dataset.dtype, lambda: dataset[...])
