"""Channel and pilot files in every container, good and bad."""

import os
import pickle
import zipfile
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import read_channels

from unfolded_et import memory
from unfolded_et.errors import InputError
from unfolded_et.files.channel_file import read_channel_file
from unfolded_et.files.containers import open_container
from unfolded_et.files.pilot_file import read_pilots
from unfolded_et.files.variable import Array

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_shared_data = pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="../shared/data is absent")
B, T, M, N = 2, 3, 5, 8


def noise(*shape):
    generator = np.random.default_rng(shape)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


def flattened(arrays, prefix=""):
    for name, value in arrays.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}/")
        else:
            yield prefix + name, np.asarray(value)


def as_matlab_holds(value):
    if isinstance(value, dict):
        return {name: as_matlab_holds(member) for name, member in value.items()}
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def as_records(value, real="real", imaginary="imag"):
    if not np.iscomplexobj(value):
        return value
    return np.rec.fromarrays([value.real, value.imag], names=[real, imaginary])


def save_npz(path, arrays, convert=np.asarray):
    np.savez(path, **{name: convert(value) for name, value in flattened(arrays)})


def save_hdf5(path, arrays, convert=np.asarray):
    with h5py.File(path, "w") as file:
        for name, value in flattened(arrays):
            file[name] = convert(value)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in flattened(as_matlab_holds(arrays)):
            classes = {"float64": "double", "float32": "single", "bool": "logical"}
            file[name] = as_records(value.T.astype(np.uint8) if value.dtype == bool else value.T)
            file[name].attrs["MATLAB_class"] = np.bytes_(classes.get(value.real.dtype.name, "int64"))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def as_tensors(value):
    if isinstance(value, dict):
        return {name: as_tensors(member) for name, member in value.items()}
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


def big_endian(value):
    return value.astype(value.dtype.newbyteorder(">"))


SAVERS = {
    "plain.npz": save_npz,
    "big-endian.npz": lambda path, arrays: save_npz(path, arrays, big_endian),
    "v5.mat": lambda path, arrays: scipy.io.savemat(path, as_matlab_holds(arrays)),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, as_matlab_holds(arrays), do_compression=True),
    "v73.mat": save_v73,
    "tensors.pt": lambda path, arrays: torch.save(as_tensors(arrays), path),
    "native.h5": save_hdf5,
    "records.hdf5": lambda path, arrays: save_hdf5(path, arrays, lambda value: as_records(big_endian(value))),
}
every_container = pytest.mark.parametrize("container", SAVERS)


@pytest.fixture
def save(tmp_path):
    def save_as(container="plain.npz", **arrays):
        path = tmp_path / f"mesuré à {container}"
        SAVERS[container](path, arrays)
        return path

    return save_as


def refusal(read, *arguments, **flags):
    with pytest.raises(InputError) as caught:
        read(*arguments, **flags)
    message = str(caught.value)
    assert "\n" not in message and "; " in message
    return message


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)
    assert actual.flags.c_contiguous and actual.flags.writeable and actual.dtype.isnative


# Containers


@every_container
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_channels_read_alike_from_every_container(save, container, dtype):
    channels = noise(2, 3, 4, 5).astype(dtype)
    channels[0, 1] = 0
    assert_same(read_channels(save(container, H=channels, time_s=np.arange(3.0))), channels)


def test_npy_in_column_major_order(tmp_path):
    np.save(tmp_path / "H.npy", np.asfortranarray(big_endian(noise(2, 3, 4, 5))))
    assert_same(read_channels(tmp_path / "H.npy"), noise(2, 3, 4, 5))


@every_container
def test_variable_picks_an_array_or_reaches_into_a_struct(save, container):
    top, inner = noise(2, 3, 4, 5), noise(3, 2, 40, 50)
    path = save(container, H=top, run={"before": np.ones((300, 300)), "link": {"H": inner}, "after": 1.0})
    assert "run.link.H (complex [3,2,40,50])" in refusal(read_channels, path)
    assert "run.link.H" in refusal(read_channels, path, variable="G")
    assert_same(read_channels(path, variable="h"), top)
    for variable in ("run.link.H", "/Run/link/h", "run"):
        assert_same(read_channels(path, variable=variable), inner)


def test_exact_spelling_wins_and_other_ties_are_refused(save):
    path = save(Hd=noise(2, 3, 4, 5), HD=noise(1, 3, 4, 5))
    assert_same(read_channels(path, variable="HD"), noise(1, 3, 4, 5))
    assert "HD or Hd" in refusal(read_channels, path, variable="hd")


@every_container
def test_truncated_files_are_refused(save, container):
    path = save(container, H=noise(2, 3, 4, 5))
    whole = path.read_bytes()
    for length in (60, 131, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(read_channels, path)


def test_missing_empty_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "H.mat"
    assert "check the path" in refusal(read_channels, path)
    assert "folder" in refusal(read_channels, tmp_path)
    path.touch()
    assert "is empty" in refusal(read_channels, path)
    path.write_text("# Created by Octave\n")
    assert "save -v7" in refusal(read_channels, path)


def test_objects_and_cells_are_named_and_never_unpickled(save, monkeypatch):
    ragged = np.array([noise(2), noise(3)], dtype=object)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    assert "H (object array)" in refusal(read_channels, save(H=ragged))
    assert "H (cell array)" in refusal(read_channels, save("v7.mat", H=ragged), variable="H")
    assert_same(read_channels(save(H=noise(2, 3, 4, 5), notes=ragged)), noise(2, 3, 4, 5))


def test_size_is_checked_from_the_header_and_only_for_needed_variables(save):
    path = save("native.h5", H=noise(2, 3, 4, 5))
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (10**5, 10**5, 100, 100), np.complex64, chunks=(1, 1, 100, 100))
        file["loop"], file["dangling"] = file["/"], h5py.SoftLink("/nowhere")
    assert "GB is free" in refusal(read_channels, path, variable="huge")
    assert_same(read_channels(path, variable="H"), noise(2, 3, 4, 5))


@every_container
def test_pilots_too_large_for_memory_are_refused(save, container, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 4000)
    assert read_pilots(save(container, y=noise(B, T, M), phi=noise(M, N), extra=noise(40, 40))).bins == N
    assert "split the file" in refusal(read_pilots, save(container, y=noise(B, T, M), phi=noise(B, T, M, N)))


@every_container
def test_newer_format_is_refused(save, container):
    assert "format_version 2" in refusal(read_channels, save(container, H=noise(2, 3, 4, 5), format_version=2))


@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_structs_saved_by_matlab_in_either_byte_order(version):
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / f"teststruct_{version}.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its sample files")
    with open_container(path) as container:
        array = container.find("teststruct.complexfield")
        assert isinstance(array, Array) and array.is_complex
        np.testing.assert_allclose(container.load(array), np.array([[2**0.5, np.e, np.pi]]) * (1 + 1j))
        assert str(container.find("teststruct.stringfield")) == "teststruct.stringfield (text)"


def test_tensors_of_every_kind_read_as_their_values(tmp_path):
    path, channels = tmp_path / "H.pt", torch.randint(-9, 9, (2, 3, 4, 5, 2), generator=torch.Generator()).float()
    expected = torch.view_as_complex(channels)
    beside = {
        "sparse": torch.eye(2).to_sparse(),
        "notes": ["a"],
        "nothing": None,
    }
    for content in expected, {"H": expected.conj().resolve_conj().conj(), **beside}, torch.nn.Parameter(expected):
        for zipped in True, False:
            torch.save(content, path, _use_new_zipfile_serialization=zipped)
            assert_same(read_channels(path), expected.numpy())
    torch.save({0: channels.bfloat16(), "tiny": channels.to(torch.float8_e5m2)}, path)
    assert_same(read_channels(path, "batch,time,rx,tone,complex"), expected.numpy())


def test_a_torch_file_cannot_run_code(tmp_path):
    class Touches:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in Touches(), noise(2, 3, 4, 5):
        torch.save({"H": content}, tmp_path / "H.pt")
        assert "never unpickled" in refusal(read_channels, tmp_path / "H.pt")
    assert not (tmp_path / "ran").exists()


def test_hdf5_values_in_other_files_are_refused_by_name(save):
    far, path = save("records.hdf5", H=noise(1, 3, 4, 5), run={"H": noise(1, 3, 4, 5)}), save("native.h5", time=1)
    with h5py.File(path, "a") as file:
        file["link"] = h5py.ExternalLink(far.name, "/H")
    assert f"link (a link to /H in {far.name}); for link, give that file" in refusal(read_channels, path).replace(
        ", time (real [])", ""
    )
    with h5py.File(path, "a") as file:
        file["H"] = file["run/H"] = noise(2, 3, 4, 5)
        file["group"], file["circle"] = h5py.ExternalLink(far.name, "/run"), h5py.SoftLink("/circle")
        file["run/soft"], file["run/softer"] = h5py.SoftLink("/group/H"), h5py.SoftLink("./soft")
        file["run/local"] = h5py.SoftLink("H")
        layout = h5py.VirtualLayout((1, 3, 4, 5), complex)
        layout[...] = h5py.VirtualSource(far.name, "H", (1, 3, 4, 5))
        file.create_virtual_dataset("virtual", layout)
    for variable in ("link", "group.H", "run.soft", "run.softer"):
        assert far.name in refusal(read_channels, path, variable=variable)
    assert "virtual (virtual dataset)" in refusal(read_channels, path, variable="virtual")
    assert_same(read_channels(path, variable="run.local"), noise(2, 3, 4, 5))


def test_hdf5_raw_storage_is_never_taken_from_another_folder(save, tmp_path, monkeypatch):
    path = save("native.h5")
    noise(2, 3, 4, 5).tofile(tmp_path / "H.bin")
    with h5py.File(path, "a") as file:
        file.create_dataset("H", (2, 3, 4, 5), complex, external="H.bin")
    monkeypatch.chdir(tmp_path)
    assert_same(read_channels(path), noise(2, 3, 4, 5))
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    noise(120).tofile("H.bin")
    assert "H (stored in H.bin)" in refusal(read_channels, path)


def test_an_unknown_compression_is_not_damage(save, monkeypatch):
    path = save("native.h5")
    with h5py.File(path, "a") as file:
        options = {"chunks": (3, 4), "compression": 300, "allow_unknown_filter": True}  # a number kept for testing
        file.create_dataset("H", (3, 4), complex, **options).id.write_direct_chunk((0, 0), b"packed")
    assert "H is compressed with the HDF5 filter 300" in refusal(read_channels, path, "epoch,tone")
    path = save(H=noise(3, 4))
    with zipfile.ZipFile(path, "a") as archive:
        archive.getinfo("H.npy").compress_type, archive.comment = 9, b"Deflate64, as Windows packs large files"
    assert "packed in a way" in refusal(read_channels, path, "epoch,tone")


# Real and imaginary parts in two variables


def in_parts(values, names):
    return dict(zip(names.split(), (values.real, values.imag), strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [
        "H_re H_im",
        "H_real H_imag",
        "H H_imag",
        "HRe HIm",
        "Hr Hi",
        "H_I H_Q",
        "real_H imag_H",
        "H/re H/im",
        "real imag",
    ],
)
def test_a_channel_in_two_variables_is_joined(save, names):
    channels = noise(2, 3, 4, 5).astype(np.complex64)
    path = save(**in_parts(channels, names), subcarrier_index=np.arange(5), time_s=np.arange(3.0))
    for variable in (None, "H") if "H" in names else (None,):
        read = read_channel_file(path, variable=variable)
        assert_same(read.channels, channels)
        assert_same(read.subcarrier_index, np.arange(5))


@every_container
def test_pilots_in_two_variables_are_joined(save, container):
    y, phi, x0 = np.round(100 * noise(B, T, M)), noise(M, N), noise(B, N)
    counts = {name: part.astype(np.int16) for name, part in in_parts(y, "y Y_IMAG").items()}
    path = save(container, log=counts | in_parts(phi, "Phi_re Phi_im") | {"x0": in_parts(x0, "real imag")})
    assert "--variable log" in refusal(read_pilots, path)
    pilots = read_pilots(path, "log")
    assert_same(pilots.y, y)
    assert_same(pilots.phi, phi[None, None])
    assert_same(pilots.x0, x0)


def test_names_that_only_look_like_parts_change_nothing(save):
    y, other = noise(B, T, M), np.ones((B, T, M))
    pilots = read_pilots(
        save(y=y, y_re=other, y_im=other, phi=np.ones((M, N)), phii=np.ones((M, N)), mask=other, mask_im=other)
    )
    assert_same(pilots.y, y)
    assert_same(pilots.phi, np.ones((1, 1, M, N), complex))


def test_parts_that_go_unused_are_pointed_out(save):
    channels = noise(1, 3, 4, 5)
    path = save(**in_parts(channels, "H_re H_im"), G=2 * channels, stacked=np.ones((3, 4, 5, 2)))
    assert "several complex arrays" in refusal(read_channels, path)
    assert_same(read_channels(path, variable="G"), 2 * channels)
    with pytest.warns(UserWarning, match="--variable H joins"):
        assert_same(read_channels(path, variable="H_re"), channels.real + 0j)
    with pytest.warns(UserWarning, match="real-valued channel.*called complex"):
        read_channels(path, variable="stacked")
    assert "axis of length 2" in refusal(read_channels, path, "batch,time,complex,tone", "stacked")


# Channel files


@every_container
@pytest.mark.parametrize(
    ("axes", "shape", "store"),
    [
        ("Antenna, TONE,time,batch", (2, 3, 4, 5), lambda h: h.transpose(2, 3, 1, 0)),
        ("antenna,subcarrier,epoch,trajectory", (1, 3, 4, 5), lambda h: h[0].transpose(1, 2, 0)),
        ("packet,tone", (1, 3, 1, 5), lambda h: h[0, :, 0]),
        ("packet,tone", (1, 3, 1, 5), lambda h: h),
        ("rx,packet,stream,tone", (1, 4, 6, 5), lambda h: h.reshape(4, 2, 3, 5).transpose(1, 0, 2, 3)),
        ("time,ant,pol,tone", (1, 4, 6, 5), lambda h: h.reshape(4, 3, 2, 5)),
        ("batch,time,rx,tone,complex", (2, 3, 4, 5), lambda h: np.stack([h.real, h.imag], -1)),
        ("batch,Complex,time,rx,tone", (2, 2, 2, 2), lambda h: np.stack([h.real, h.imag], 1)),
        ("packet,tone,complex", (1, 3, 1, 5), lambda h: np.stack([h.real, h.imag], -1)),
        ("complex,quadriga", (1, 4, 1, 5), lambda h: np.stack([h.real, h.imag]).transpose(0, 1, 3, 4, 2)),
        ("QuaDRiGa", (1, 4, 6, 5), lambda h: h.reshape(4, 2, 3, 5).transpose(1, 2, 3, 0)),
        ("sionna", (7, 4, 6, 5), lambda h: np.moveaxis(h.reshape(7, 4, 1, 2, 1, 3, 5), 1, 5)),
    ],
)
def test_axes_restore_the_channel_order(save, container, axes, shape, store):
    assert_same(read_channels(save(container, H=store(noise(*shape))), axes), noise(*shape))


def test_only_matlab_may_drop_a_last_subcarrier_axis(save):
    axes, channels = "trajectory,epoch,antenna,subcarrier", noise(2, 3, 4, 1)
    assert_same(read_channels(save("v7.mat", H=channels), axes), channels)
    assert "each of its 3" in refusal(read_channels, save(H=channels[..., 0]), axes)


@pytest.mark.parametrize(
    ("channels", "axes", "words"),
    [
        (noise(3, 4, 5), None, "H (complex [3,4,5]), not the four axes"),
        (noise(3, 4, 5), "epoch,tone", "names 2 axes"),
        (noise(1, 4, 1, 5), "epoch,antenna,tone", "each of its 4"),
        (noise(3, 4, 5), "epoch,antena,tone", "'antena'"),
        (noise(3, 4, 5), "epoch,time,tone", "2 epoch axes"),
        (noise(3, 4), "epoch,antenna", "0 subcarrier axes"),
        (0 * noise(3, 4), "epoch,tone", "zero everywhere"),
        (noise(0, 4), "epoch,tone", "no plain numbers"),
        (np.array([[1j, 1], [np.nan, 1]]), "epoch,tone", "H[1,0] is nan"),
        (np.ones((3, 4)), "epoch,tone", "no complex array"),
        (np.ones((3, 4, 5, 2)), None, "is called complex"),
        (noise(3, 4, 2), "epoch,tone,complex", "leave that name out"),
        (np.ones((3, 2, 2)), "epoch,tone,complex,complex", "several complex axes"),
    ],
)
def test_bad_channels_and_axes_are_refused(save, channels, axes, words):
    assert words in refusal(read_channels, save(H=channels), axes)


def test_real_channel_is_read_when_named(save):
    channels = noise(6, 3, 4, 5).real.astype(np.float32)
    assert_same(read_channels(save(H=channels), variable="H"), channels.astype(np.complex64))


@needs_shared_data
@pytest.mark.parametrize(
    ("name", "variable", "axes", "order", "shape"),
    [
        ("quadriga/umi_nlos_tune", "H", "antenna,subcarrier,epoch,trajectory", (3, 2, 0, 1), (8, 50, 16, 8)),
        (
            "mat/ubilocate_test_rawperf_csi_data",
            "csi_data",
            "packet,tone,rx,stream",
            (0, 2, 3, 1),
            (1, 98, 16, 256),
        ),
        ("mat/csikit_example_4366c0", "csi_buff", "packet,tone", (0, 1), (1, 293, 1, 256)),
        ("mat/simulated_H_16x64_MIMO_CDL_A_ULA_test", "hest", "rx,tone,time", (2, 0, 1), (1, 51, 16, 64)),
    ],
)
def test_matlab_files_from_the_field(name, variable, axes, order, shape):
    path = SHARED_DATA / f"{name}.mat"
    assert_same(read_channels(path, axes), scipy.io.loadmat(path)[variable].transpose(order).reshape(shape))


@needs_shared_data
def test_measured_files_read_and_ragged_cells_are_refused():
    for name in ("intel5300_3x1_1ms.npz", "atheros_3x2.npz"):
        with np.load(SHARED_DATA / "measured" / name) as stored:
            assert_same(read_channels(SHARED_DATA / "measured" / name), stored["H"])
    assert "csi (cell array)" in refusal(read_channels, SHARED_DATA / "mat" / "csikit_log.all_csi.6.7.6.mat")


# Pilot files


@every_container
@pytest.mark.parametrize("sizes", [(B, T, M), (1, T, M), (B, 1, M), (B, T, 1), (1, 1, M), (4, 4, 4)])
def test_pilots_read_alike_and_take_the_precision_of_y(save, container, sizes):
    trajectories = sizes[0]
    stored = {
        "Y": noise(*sizes).astype(np.complex64),
        "Phi": noise(*sizes, N),
        "NOISE_VAR": np.arange(1.0, trajectories + 1),
        "mask": np.ones(sizes, bool),
        "x0": noise(trajectories, N),
        "v0": np.arange(N, dtype=float),
        "grid": [2.0, 4.0],
        "snr_db": 10.0,
    }
    path = save(container, capture=stored)
    assert "--variable capture" in refusal(read_pilots, path)
    pilots = read_pilots(path, "capture")
    assert_same(pilots.y, stored["Y"])
    assert_same(pilots.phi, stored["Phi"].astype(np.complex64))
    assert_same(pilots.noise_var, np.float32(stored["NOISE_VAR"][:, None] * np.ones(sizes[1])))
    assert_same(pilots.mask, stored["mask"])
    assert_same(pilots.x0, stored["x0"].astype(np.complex64))
    assert_same(pilots.v0, np.tile(np.float32(stored["v0"]), (trajectories, 1)))
    assert (pilots.grid, pilots.bins, pilots.pilot_index) == ((2, 4), N, None)


@pytest.mark.parametrize("container", ["plain.npz", "v7.mat"])
@pytest.mark.parametrize(
    ("y_stored", "phi_stored", "y_shape", "phi_shape"),
    [
        ((B, T, M), (M, N), (B, T, M), (1, 1, M, N)),
        ((T, T, M), (T, M, N), (T, T, M), (1, T, M, N)),
        ((T, T, M), (T, 1, M, N), (T, T, M), (T, 1, M, N)),
        ((T, M), (T, M, N), (1, T, M), (1, T, M, N)),
        ((B, M), (B, 1, M, N), (B, 1, M), (B, 1, M, N)),
        ((M,), (M, N), (1, 1, M), (1, 1, M, N)),
        ((M, 1), (M, N), (1, 1, M), (1, 1, M, N)),
        ((T, 1), (T, 1, N), (1, T, 1), (1, T, 1, N)),
        ((1, B, T, M), (1, 1, M, N, 1), (B, T, M), (1, 1, M, N)),
    ],
)
def test_shared_phi_stays_small_and_real_values_turn_complex(save, container, y_stored, phi_stored, y_shape, phi_shape):
    y, phi = noise(*y_stored).real, noise(*phi_stored).real
    pilots = read_pilots(save(container, y=y, phi=phi, noise_var=np.empty((0, 0))))
    assert_same(pilots.y, y.reshape(y_shape) + 0j)
    assert_same(pilots.phi, phi.reshape(phi_shape) + 0j)
    assert {field.name for field in fields(pilots) if getattr(pilots, field.name) is not None} == {"y", "phi"}


@every_container
def test_anything_may_lie_under_a_false_mask(save, container):
    mask = np.ones((B, T, M), bool)
    mask[0, 1] = mask[..., 4] = False
    y, phi, index = noise(B, T, M), noise(B, T, M, N), np.arange(B * T * M).reshape(B, T, M) % N
    common = {"y": np.where(mask, y, np.nan), "mask": mask, "noise_var": np.where(mask.any(-1), 1e-9, np.nan)}
    pilots = read_pilots(save(container, phi=np.where(mask[..., None], phi, np.inf), **common))
    assert_same(pilots.y, y * mask)
    assert_same(pilots.phi, phi * mask[..., None])
    assert_same(pilots.noise_var, np.full((B, T), 1e-9))
    pilots = read_pilots(save(container, pilot_index=np.where(mask, index, -1.0), grid=[2, 4], **common))
    assert_same(pilots.pilot_index, index * mask)
    assert (pilots.phi, pilots.bins) == (None, N)
    pilots = read_pilots(save(container, pilot_index=[7, 5, 3, 1, np.nan], grid=[2, 4], **common))
    assert_same(pilots.pilot_index, np.array([[[7, 5, 3, 1, 0]]]))


INDEXED = {"phi": None, "grid": [2, 4]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": None}, "has no y"),
        ({"y": noise(2, B, T, M)}, "too many axes"),
        ({"y": np.full((B, T, M), np.nan)}, "y[0,0,0] is nan"),
        ({"y": noise(B, T, M).astype(np.complex64), "phi": np.full((M, N), 1e60)}, "finite in complex64"),
        ({"y": noise(T, T, M), "noise_var": np.ones((1, T))}, "per trajectory or per epoch"),
        ({"y": np.ones((B, T, M, 2))}, "y_re and y_im"),
        ({"y": np.ones((B, T, M)), "y_imag": np.ones((T, M))}, "unequal shape"),
        ({"y": np.ones(M), "y_re": np.ones(M), "y_im": np.ones(M)}, "real part may be y_re or y"),
        ({"phi": None}, "exactly one of phi and pilot_index"),
        ({"pilot_index": np.arange(M)}, "exactly one of phi and pilot_index"),
        ({"phi": noise(B, M, N)}, "[B,1,M,N] = [2,1,5,8]"),
        ({"phi": np.full((M, N), np.inf), "mask": np.arange(M) > 1}, "phi[0,0,2,0] is inf"),
        ({"phi": None, "pilot_index": np.arange(M)}, "add grid"),
        ({**INDEXED, "pilot_index": np.arange(M) + 4}, "is 8; positions are 0-based"),
        ({**INDEXED, "pilot_index": np.arange(M) - 1}, "is -1"),
        ({**INDEXED, "pilot_index": np.arange(M) / 2}, "is 0.5"),
        ({"grid": [3, 4]}, "12 bins"),
        ({"grid": [-2, -4]}, "positive whole"),
        ({"noise_var": [1, 0]}, "noise_var[1,0] is 0"),
        ({"noise_var": np.ones(T)}, "[B,T] = [2,3]"),
        ({"noise_var": 1j}, "must be real"),
        ({"noise_var": "auto"}, "noise_var (text)"),
        ({"mask": np.full(M, 2)}, "mask[0,0,0] is 2"),
        ({"x0": noise(N, B)}, "[B,N] = [2,8]"),
        ({"x0": np.full(N, np.nan)}, "x0[0,0] is nan"),
        ({"v0": -np.ones(N)}, "zero or more"),
        ({"noiseVar": 1}, "noiseVar looks like the field noise_var"),
        ({"noise_varience": 1}, "field noise_var"),
        ({"x_0": noise(N)}, "field x0"),
    ],
)
def test_bad_pilots_are_refused(save, changes, words):
    arrays = {"y": noise(B, T, M), "phi": noise(M, N), **changes}
    path = save(**{name: value for name, value in arrays.items() if value is not None})
    message = refusal(read_pilots, path)
    assert words in message and str(path) in message


# The array's shape and the tone numbers

TONES = np.array([1, 2, -3, -1])
GRIDDED = {"y": noise(B, T, M), "pilot_index": np.arange(M), "grid": [6, 4]}


@every_container
@pytest.mark.filterwarnings("error")
def test_array_and_tone_numbers_are_read_from_beside_the_data(save, container):
    geometry = {"Array": [2.0, 3.0], "subcarrier_index": TONES.astype(float), "sc_idx": np.arange(4)}
    path = save(container, pilots=GRIDDED | geometry, truth={"H": noise(4, 3), **geometry}, H=noise(4, 3), array=[6])
    pilots = read_pilots(path, "pilots")
    assert pilots.array == (2, 3)
    assert_same(pilots.subcarrier_index, TONES)
    assert_same(read_channel_file(path, "tone,epoch", "truth").subcarrier_index, TONES)
    assert read_channel_file(path, "tone,epoch", "H").subcarrier_index is None


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"array": [2, 2]}, "it is .2,2.; .* product is 6"),
        ({"array": [2, 3], "grid": np.empty(0), "pilot_index": np.empty(0), "phi": noise(M, N)}, "add grid"),
        ({"arraySize": [2, 3]}, "arraySize looks like the field array"),
        ({"subcarrier_index": np.arange(M)}, "each of the 4 subcarriers"),
        ({"subcarrier_index": [0, 1, 1, 2]}, "repeats tone 1"),
        ({"subcarrier_index": [0, 1, 2, np.nan]}, "whole numbers"),
        ({"sc_idx": TONES}, "sc_idx looks like the field subcarrier_index"),
        ({"subcarier_indices": TONES}, "looks like the field subcarrier_index"),
    ],
)
def test_unfit_or_misspelt_geometry_is_refused(save, extra, words):
    with pytest.raises(InputError, match=words):
        read_pilots(save(**GRIDDED | extra))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("array", [[-2, -3], [1.5, 4], "ULA", noise(6, 3), np.ones((6, 3))], ids=range(5))
def test_an_array_that_is_no_shape_is_passed_over(save, array):
    assert read_pilots(save(**GRIDDED, array=array)).array is None


@pytest.mark.filterwarnings("error")
def test_unrelated_variables_with_names_like_the_geometry_pass_in_silence(save):
    unrelated = {"arrays": noise(3), "array_size": 0.5, "subcarriers": 4, "array": {"kind": 1}, "subcarrier_index": []}
    pilots = read_pilots(save(**GRIDDED, **unrelated))
    assert pilots.array is None and pilots.subcarrier_index is None


def test_the_pilots_own_columns_are_not_taken_for_tone_numbers(save):
    path = save(y=noise(T, 4), grid=[6, 4], pilot_index=[6, 0, 11, 21], subcarrier_index=[3, 1, 4, 2])
    assert "each pilot's column" in refusal(read_pilots, path)
    path = save(y=noise(T, 4), grid=[6, 4], pilot_index=np.arange(4), subcarrier_index=[3, 1, 4, 2])
    assert_same(read_pilots(path).subcarrier_index, np.array([3, 1, 4, 2]))
