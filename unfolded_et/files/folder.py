"""Several files as one data set."""

import glob
from pathlib import Path

from unfolded_et.settings import require

SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".h5", ".hdf5")


def files_in(path: Path) -> list[Path]:
    """The data files in a folder, or those that match a pattern, in the order of their names. A file is itself."""
    if path.is_dir():
        found = [each for each in path.iterdir() if each.suffix.lower() in SUFFIXES]
        missing = f"the folder {path} holds no {', '.join(SUFFIXES)} file; name another, or a pattern in quotes"
    elif not path.exists() and glob.escape(str(path)) != str(path):
        matches = Path(path.anchor).glob(str(path.relative_to(path.anchor)))
        found, missing = list(matches), f"no file matches {path}; check the path"
    else:
        return [path]
    files = sorted(each for each in found if each.is_file() and not each.name.startswith("."))
    require(len(files) > 0, missing)
    return files
