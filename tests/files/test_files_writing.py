"""Output files: both formats, read back, and replaced in one step."""

import errno

import numpy as np
import pytest
import scipy.io

from unfolded_et.errors import InputError
from unfolded_et.files.output_file import check_output, write_arrays
from unfolded_et.files.pilot_file import read_pilots


@pytest.mark.parametrize("name", ["out.npz", "out.NPZ", "déjà vu.mat", "out.Mat"])
@pytest.mark.parametrize("shape", [(3, 3, 3), (3,)])
def test_written_pilots_read_back(tmp_path, name, shape):
    y = np.arange(1, 1 + np.prod(shape), dtype=np.complex64).reshape(shape) * (1 + 2j)
    full_shape = (1, 1, *shape)[-3:]
    noise_var = np.arange(1.0, full_shape[0] + 1)
    path = tmp_path / "new folder" / name
    arrays = {"y": y, "pilot_index": np.array([5, 0, 3]), "grid": np.array([2, 4]), "noise_var": noise_var}
    write_arrays(path, {**arrays, "mask": np.ones(shape, bool)})

    assert list(path.parent.iterdir()) == [path]
    stored = scipy.io.loadmat(path) if name.lower().endswith(".mat") else dict(np.load(path))
    assert stored["format_version"].item() == 1
    pilots = read_pilots(path)
    np.testing.assert_array_equal(pilots.y, y.reshape(full_shape), strict=True)
    np.testing.assert_array_equal(pilots.noise_var[:, 0], noise_var)
    assert pilots.pilot_index.tolist() == [[[5, 0, 3]]] and pilots.grid == (2, 4) and pilots.mask.all()


def test_bad_destinations_are_refused_before_any_work(tmp_path):
    check_output(tmp_path / "new" / "out.mat")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"\.npz or \.mat"):
        check_output(tmp_path / "out.csv")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a writable folder"):
        check_output(tmp_path / "file" / "out.npz")


def test_variable_too_large_for_mat_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"x_hat takes 2\.1 GB.*write an \.npz"):
        write_arrays(tmp_path / "out.mat", {"x_hat": np.broadcast_to(np.complex64(1), (2**28,))})
    assert not list(tmp_path.iterdir())


def test_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fill_disk(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.npz"
    write_arrays(path, {"age": np.arange(3)})
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fill_disk)
    with pytest.raises(InputError, match="No space left"):
        write_arrays(path, {"age": np.arange(4)})
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
