"""Open a file of any supported kind, find variables in it by name and load the chosen ones."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from zipfile import ZipFile

import h5py
import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.complex_parts import joined_variables
from unfolded_et.files.hdf5_container import hdf5_variables
from unfolded_et.files.matlab_container import HEADER_BYTES, matlab_variables
from unfolded_et.files.numpy_container import npy_variables, npz_variables
from unfolded_et.files.torch_container import UNZIPPED_MAGIC, is_torch_archive, torch_variables
from unfolded_et.files.variable import Array, Unusable, Variable
from unfolded_et.memory import require_memory

FORMAT_VERSION = 1
MOST_LISTED = 12
COPIES_WHILE_LOADING = 3  # as stored, converted, and reordered or masked


def listing(variables: Sequence[Variable]) -> str:
    """Names, kinds and shapes, short enough for a message."""
    rest = f" and {len(variables) - MOST_LISTED} more" if len(variables) > MOST_LISTED else ""
    return (", ".join(map(str, variables[:MOST_LISTED])) or "nothing") + rest


@dataclass(frozen=True)
class Container:
    """An open file. Names are matched in any letter case, and an exact match wins."""

    path: Path
    variables: list[Variable]

    @cached_property
    def joined(self) -> list[Variable]:
        """The complex arrays that pairs of real variables make up, unless they are also stored whole."""
        whole = {stored.name.lower() for stored in self.variables if isinstance(stored, Array) and stored.is_complex}
        return [joined for joined in joined_variables(self.variables) if joined.name.lower() not in whole]

    def find(self, name: str) -> Variable | None:
        return self._named(name, self.variables)

    def find_complex(self, name: str) -> Variable | None:
        """As `find`, for a value that may be stored as a real and an imaginary part."""
        return self._named(name, [*self.joined, *self.variables])

    def members(self, group: str) -> list[Variable]:
        """Everything inside a struct or group, at any depth, `joined` too; empty if there is no such group."""
        names = [variable.name for variable in self.variables]
        groups = (name[:end] for name in names for end, letter in enumerate(name) if letter == ".")
        spelling = self._spelling(group, groups)
        return [
            member for member in (*self.variables, *self.joined) if spelling and member.name.startswith(f"{spelling}.")
        ]

    def beside(self, variable: Variable) -> dict[str, Variable]:
        """The variables in the same struct or group as `variable` or its parts, by their names within it."""
        parts = variable.parts if isinstance(variable, Array) else ()
        groups = {name.rpartition(".")[0] for name in (variable.name, *parts)}
        split = ((other.name.rpartition("."), other) for other in self.variables)
        return {name: other for (group, _, name), other in split if group in groups}

    def _named(self, name: str, variables: list[Variable]) -> Variable | None:
        spelling = self._spelling(name, (variable.name for variable in variables))
        return next((variable for variable in variables if variable.name == spelling), None)

    def _spelling(self, wanted: str, names: Iterable[str]) -> str | None:
        wanted = wanted.replace("/", ".").strip(". ")
        matches = sorted({name for name in names if name.lower() == wanted.lower()})
        if wanted in matches:
            return wanted
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: '{wanted}' could be {' or '.join(matches)}; give an exact name or rename one"
            )
        return matches[0] if matches else None

    def numbers(self, variable: Variable) -> Array:
        """`variable`, provided that it is an array with numbers in it."""
        if isinstance(variable, Unusable) or variable.size == 0:
            fix = variable.fix if isinstance(variable, Unusable) else Unusable.fix
            raise InputError(f"{self.path}: {variable} holds no plain numbers; {fix}")
        return variable

    def require_memory_for(self, arrays: Sequence[Array], dtype: np.dtype) -> None:
        """Refuse arrays that would not fit once they are loaded and converted to `dtype`."""
        converted = sum(array.size * max(array.dtype.itemsize, dtype.itemsize) for array in arrays)
        require_memory(
            COPIES_WHILE_LOADING * converted + max(array.struct_bytes for array in arrays),
            f"reading {listing(arrays)} from {self.path}",
            "split the file by trajectory or epoch, or save it in single precision",
        )

    def load(self, array: Array) -> np.ndarray:
        with _reporting_damage(self.path):
            return array.load().reshape(array.shape)


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Read the headers of `path`; its arrays can be loaded until the block ends."""
    with ExitStack() as open_files:
        with _reporting_damage(path):
            container = Container(path, list(_variables(path, open_files)))
        _check_version(container)
        yield container


def _variables(path: Path, open_files: ExitStack) -> Iterator[Variable]:
    """Go by the first bytes, since the extension .mat alone covers several formats."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    file = open_files.enter_context(path.open("rb"))
    header = file.read(HEADER_BYTES)
    file.seek(0)
    if not header:
        raise InputError(f"{path} is empty; copy or save it again")
    if header.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if header.startswith(b"PK"):
        archive = open_files.enter_context(ZipFile(file))
        return torch_variables(path, archive) if is_torch_archive(archive) else npz_variables(archive)
    if header.startswith(pickle.PROTO) and UNZIPPED_MAGIC in header:
        return torch_variables(path, None)
    if header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab_variables(file, path)
    from_matlab = header.startswith(b"MATLAB")
    if from_matlab or h5py.is_hdf5(path):
        return hdf5_variables(open_files.enter_context(h5py.File(file, "r")), path, from_matlab)
    raise InputError(
        f"{path} is not an .npz, .npy, .pt, HDF5 or MATLAB v5 to v7.3 file; "
        "save it with numpy.savez, or with save -v7 in MATLAB or Octave"
    )


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path and its permissions") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory; split it by trajectory or epoch") from error
    except NotImplementedError as error:  # from zipfile
        raise InputError(
            f"{path} is packed in a way that cannot be read ({error}); save it with numpy.savez"
        ) from error
    except Exception as error:  # on damaged bytes the parsers raise a dozen unrelated types
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path} is truncated or damaged ({cause}); copy or save it again") from error


def _check_version(container: Container) -> None:
    stored = container.find("format_version")
    if stored is None:
        return
    if isinstance(stored, Unusable) or stored.size != 1 or stored.is_complex:
        raise InputError(f"{container.path}: {stored} must be one real number; remove or rename it")
    version = container.load(stored).item()
    if not version <= FORMAT_VERSION:
        raise InputError(
            f"{container.path} has format_version {version:g} and this release reads up to {FORMAT_VERSION}; "
            "upgrade unfolded-et"
        )
