"""Read true channels from a file."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import CHANNEL_AXES, COMPLEX_AXIS, PRESETS, named_shape, parse_axes, to_channel_order
from unfolded_et.files.containers import Container, listing, open_container
from unfolded_et.files.folder import files_in
from unfolded_et.files.geometry import read_subcarrier_index
from unfolded_et.files.variable import Array, Unusable, Variable, require_values, stored_variable
from unfolded_et.memory import require_memory
from unfolded_et.settings import require

GIVEN = Path("the argument")  # what messages call the place of channels that came from no file


@dataclass(frozen=True)
class ChannelFile:
    """True channels, and what the file says about their tones."""

    channels: np.ndarray  # [trajectory, epoch, antenna, subcarrier]; complex64 from single precision, else complex128
    subcarrier_index: np.ndarray | None = None  # int64 [subcarrier]: each column's tone number, all different
    counts: tuple[int, ...] = ()  # of several files: each one's trajectories


def read_channel_file(path: Path, axes: str | None = None, variable: str | None = None) -> ChannelFile:
    """Read and check a channel file, or a folder or pattern of them. docs/files.md describes `axes` and `variable`.

    Recordings that are shorter than the longest end in lost packets.
    """
    paths, files = files_in(path), list[ChannelFile]()
    for each in paths:
        with open_container(each) as container:
            files.append(_channels_in(container, axes, variable))
        first, (antennas, tones) = files[0], files[0].channels.shape[2:]
        alike = files[-1].channels.shape[2:] == (antennas, tones)
        alike = alike and np.array_equal(np.asarray(files[-1].subcarrier_index), np.asarray(first.subcarrier_index))
        grid = f"the {antennas} antennas and the {tones} subcarriers of {paths[0]}"
        require(alike, f"{each} does not have {grid}; keep each grid in a folder of its own")
    if len(files) == 1:
        return first
    parts = [file.channels for file in files]
    counts, epochs = tuple(map(len, parts)), max(part.shape[1] for part in parts)
    size = 3 * sum(counts) * epochs * antennas * tones * max(part.itemsize for part in parts)
    require_memory(size, f"{path}, with every recording as long as the longest,", "cut long ones into several")
    padded = [np.pad(part, ((0, 0), (0, epochs - part.shape[1]), (0, 0), (0, 0))) for part in parts]
    return ChannelFile(np.concatenate(padded), first.subcarrier_index, counts)


def read_channel_array(values: np.ndarray, axes: str | None = None) -> ChannelFile:
    """Check channels that are in memory as those of a file are checked."""
    array = stored_variable("channels", values.shape, values.dtype, values.copy)  # torch takes no read-only array
    return _channels_in(Container(GIVEN, [array]), axes, array.name)


def _channels_in(container: Container, axes: str | None, variable: str | None) -> ChannelFile:
    path, stored_axes = container.path, CHANNEL_AXES if axes is None else parse_axes(axes)
    array = _choose_array(container, variable, stored_axes)
    if axes is None and len(array.shape) != len(CHANNEL_AXES):
        raise InputError(
            f"{path} holds {array}, not the four axes {','.join(CHANNEL_AXES)}; name its own with "
            f"--axes (trajectory and antenna may be left out or repeated; presets: {', '.join(PRESETS)})"
            + _complex_axis_hint(array)
        )
    shape = named_shape(array, stored_axes)
    if shape is None:
        raise InputError(
            f"{path} holds {array}, but --axes names {len(stored_axes)} axes ({','.join(stored_axes)}); "
            f"give one name for each of its {len(array.shape)}" + _complex_axis_hint(array)
        )
    if COMPLEX_AXIS in stored_axes and not _holds_parts(array, stored_axes):
        fix = "leave that name out" if array.is_complex else "give that name to an axis of length 2"
        raise InputError(f"{path} holds {array}, but --axes names an axis of real and imaginary parts, complex; {fix}")
    container.require_memory_for([array], array.complex_dtype)
    stored = container.load(array)
    channels = to_channel_order(stored.reshape(shape), stored_axes, array.complex_dtype)
    subcarrier_index = read_subcarrier_index(container, array, (channels.shape[2], channels.shape[3]))
    fix = "remove NaN and infinite values, or store a lost packet as zeros"
    require_values(np.isfinite(stored), stored, f"{path}: {array.name}", fix)
    if not stored.any():
        raise InputError(f"{path}: {array} is zero everywhere; check the export, or pick another with --variable")
    if not array.is_complex and COMPLEX_AXIS not in stored_axes:
        _warn_of_unused_parts(container, array)
    return ChannelFile(channels, subcarrier_index)


def check_no_offset(path: Path, channels: np.ndarray) -> None:
    """Parts that were shifted into 0 to 1, as for an autoencoder, are mostly a constant that any model finds."""
    mean = complex(channels.mean(dtype=complex))
    if min(channels.real.min(), channels.imag.min()) < 0 or not 0 < 0.97 * mean.real < mean.imag < 1.03 * mean.real:
        return
    share = abs(mean) ** 2 / np.mean(np.abs(channels) ** 2, dtype=float)
    fix = f"subtract {mean.real:.2g} from the real and the imaginary parts"
    require(not 0.5 < share < 1 - 1e-6, f"a constant holds {share:.1%} of the energy in {path}; {fix}")


def _choose_array(container: Container, variable: str | None, axes: tuple[str, ...]) -> Array:
    scope, place = [*container.variables, *container.joined], str(container.path)
    if variable is None and container.find("format_version") and container.find("H"):
        variable = "H"  # `simulate` wrote this file, with the pilots beside the channels
    if variable is not None:
        if named := container.find_complex(variable):
            return container.numbers(named)
        scope, place = container.members(variable), f"{variable} in {container.path}"
        if not scope:
            raise InputError(
                f"{container.path} has no variable {variable!r}; "
                f"give --variable one of the names it holds: {listing(container.variables)}"
            )
    arrays = [member for member in scope if isinstance(member, Array)]
    whole = [array for array in arrays if array.is_complex and not array.parts]
    split = [array for array in arrays if array.parts]
    stacked = [array for array in arrays if _holds_parts(array, axes)]
    candidates = stacked or whole + split
    if len(candidates) > 1:
        raise InputError(f"{place} holds several complex arrays: {listing(candidates)}; pick one with --variable")
    if not candidates:
        raise InputError(f"{place} holds no complex array, only {listing(scope)}; {_ways_to_a_channel(scope)}")
    return container.numbers(candidates[0])


def _holds_parts(array: Array, axes: tuple[str, ...]) -> bool:
    """Whether `axes` has a complex axis that fits `array`."""
    if array.is_complex or COMPLEX_AXIS not in axes:
        return False
    shape = named_shape(array, axes)
    return shape is not None and shape[axes.index(COMPLEX_AXIS)] == 2


def _complex_axis_hint(array: Array) -> str:
    may_hold_parts = not array.is_complex and 2 in array.shape
    return "; in --axes, an axis of real and imaginary parts is called complex" if may_hold_parts else ""


def _ways_to_a_channel(scope: list[Variable]) -> str:
    for member in scope:
        if isinstance(member, Unusable) and member.fix != Unusable.fix:
            return f"for {member.name}, {member.fix}"
    # A real array may be magnitudes, or real and imaginary parts along an axis: it has to be asked for.
    reals = [member for member in scope if isinstance(member, Array)]
    named = ", or name a real-valued channel with --variable" if reals else ""
    return f"save the channels as one complex array{named}{max(map(_complex_axis_hint, reals), default='')}"


def _warn_of_unused_parts(container: Container, real: Array) -> None:
    wholes = [joined.name for joined in container.joined if isinstance(joined, Array) and real.name in joined.parts]
    hint = f"; --variable {wholes[0]} joins it with its other part" if wholes else _complex_axis_hint(real)
    if hint:
        warnings.warn(f"{container.path}: {real} is read as a real-valued channel{hint}", stacklevel=2)
