"""List the variables of an HDF5 file, which is also what MATLAB v7.3 saves."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.variable import Unusable, Variable, stored_variable

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
MOST_SOFT_LINKS = 16  # HDF5 follows no more in a row


def hdf5_variables(
    group: h5py.Group, path: Path, from_matlab: bool, prefix: str = "", parents: tuple[h5py.Group, ...] = ()
) -> Iterator[Variable]:
    """Every dataset below `group`, named with dots. Nothing is read through a link to another file.

    The file is open as a Python object, which takes no lock. HDF5 would take that same object for any other
    file, and so return a local array of the same name, or crash.
    """
    parents = (*parents, group)
    for key in group:
        name = prefix + key
        if link := _external_link(group, key):
            yield Unusable(name, f"a link to {link.path} in {link.filename}", "give that file instead")
            continue
        node = _member(group, key)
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
            yield from hdf5_variables(node, path, from_matlab, f"{name}.", parents)
        elif isinstance(node, h5py.Dataset):
            yield _stored_elsewhere(name, node, path) or _dataset_variable(
                name, node, path, from_matlab or bool(matlab_class)
            )


def _member(group: h5py.Group, key: str) -> h5py.HLObject | None:
    try:
        return group.get(key)
    except RuntimeError:
        if isinstance(group.get(key, getlink=True), h5py.SoftLink):  # it leads back to itself
            return None
        raise


def _external_link(group: h5py.Group, route: str, followed: int = 0) -> h5py.ExternalLink | None:
    """The first link to another file on the `route` from `group`, also behind soft links."""
    node = group.file if route.startswith("/") else group
    for key in route.split("/"):
        if key in ("", "."):
            continue
        link = node.get(key, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.SoftLink) and followed < MOST_SOFT_LINKS:
            link = _external_link(node, link.path, followed + 1) or link
        if link is None or isinstance(link, h5py.ExternalLink):
            return link
        node = _member(node, key)
    return None


def _stored_elsewhere(name: str, dataset: h5py.Dataset, path: Path) -> Unusable | None:
    if dataset.is_virtual:
        return Unusable(name, "virtual dataset", "give the file that holds its values, or save a plain copy")
    for raw_name, _, _ in dataset.external or ():
        # HDF5 looks for raw storage from the working folder, where a stranger of the same name may lie.
        found, meant = Path(raw_name), path.parent / raw_name
        if not found.is_file() or (meant.is_file() and not meant.samefile(found)):
            return Unusable(name, f"stored in {raw_name}", "run from the folder of that file, or save a plain copy")
    return None


def _dataset_variable(name: str, dataset: h5py.Dataset, path: Path, from_matlab: bool) -> Variable:
    def load() -> np.ndarray:
        try:
            return dataset[...]
        except OSError as error:
            if missing := _missing_filter(dataset):
                raise InputError(
                    f"{path}: {name} is compressed with the HDF5 filter {missing}, which is not installed; "
                    "set HDF5_PLUGIN_PATH to a folder that holds it, or save the file with gzip"
                ) from error
            raise

    # In place of an empty array MATLAB stores its shape, which would pass for values.
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return stored_variable(name, (0,), np.dtype(float), lambda: np.empty(0), from_matlab)
    if from_matlab:  # column-major data in a row-major container: the axes are reversed
        return stored_variable(name, dataset.shape[::-1], dataset.dtype, lambda: load().T, True)
    return stored_variable(name, dataset.shape, dataset.dtype, load)


def _missing_filter(dataset: h5py.Dataset) -> str | None:
    """The number of a filter that the dataset needs and HDF5 lacks, with its name if the file has it."""
    pipeline = dataset.id.get_create_plist()
    for code, _, _, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{code} {label.decode(errors='replace').partition(';')[0]}".strip()
    return None
