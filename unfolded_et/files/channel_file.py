"""Read true channels from a file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import CHANNEL_AXES, PRESETS, named_shape, parse_axes, to_channel_order
from unfolded_et.files.containers import Container, listing, open_container
from unfolded_et.files.geometry import read_subcarrier_index
from unfolded_et.files.variable import Array, shape_text


@dataclass(frozen=True)
class ChannelFile:
    """True channels, and what the file says about their tones."""

    channels: np.ndarray  # [trajectory, epoch, antenna, subcarrier]; complex64 from single precision, else complex128
    subcarrier_index: np.ndarray | None = None  # int64 [subcarrier]: each column's tone number, all different


def read_channels(path: Path, axes: str | None = None, variable: str | None = None) -> np.ndarray:
    """The channels of `read_channel_file` alone."""
    return read_channel_file(path, axes, variable).channels


def read_channel_file(path: Path, axes: str | None = None, variable: str | None = None) -> ChannelFile:
    """Read and check a channel file. `axes` and `variable` are --axes and --variable, described in docs/files.md."""
    stored_axes = CHANNEL_AXES if axes is None else parse_axes(axes)
    with open_container(path) as container:
        array = _choose_array(container, variable)
        if axes is None and len(array.shape) != len(CHANNEL_AXES):
            raise InputError(
                f"{path} holds {array}, not the four axes {','.join(CHANNEL_AXES)}; name its own with "
                f"--axes (trajectory and antenna may be left out or repeated; presets: {', '.join(PRESETS)})"
            )
        shape = named_shape(array, stored_axes)
        if shape is None:
            raise InputError(
                f"{path} holds {array}, but --axes names {len(stored_axes)} axes ({','.join(stored_axes)}); "
                f"give one name for each of its {len(array.shape)}"
            )
        container.require_memory_for([array], array.complex_dtype)
        stored = container.load(array)
        channels = to_channel_order(stored.reshape(shape), stored_axes)
        subcarrier_index = read_subcarrier_index(container, array, (channels.shape[2], channels.shape[3]))
    finite = np.isfinite(stored)
    if not finite.all():
        first = shape_text(map(int, np.unravel_index(finite.argmin(), stored.shape)))
        raise InputError(
            f"{path}: {array.name} has NaN or infinite values, the first at {first} (0-based); "
            "remove them, or store a lost packet as zeros"
        )
    if not stored.any():
        raise InputError(f"{path}: {array} is zero everywhere; check the export, or pick another with --variable")
    return ChannelFile(np.ascontiguousarray(channels, array.complex_dtype), subcarrier_index)


def _choose_array(container: Container, variable: str | None) -> Array:
    scope, place = container.variables, str(container.path)
    if variable is None and container.find("format_version") and container.find("H"):
        variable = "H"  # `simulate` wrote this file, with the pilots beside the channels
    if variable is not None:
        if named := container.find(variable):
            return container.numbers(named)
        scope, place = container.members(variable), f"{variable} in {container.path}"
        if not scope:
            raise InputError(
                f"{container.path} has no variable {variable!r}; "
                f"give --variable one of the names it holds: {listing(container.variables)}"
            )
    candidates = [member for member in scope if isinstance(member, Array) and member.is_complex]
    if len(candidates) > 1:
        raise InputError(f"{place} holds several complex arrays: {listing(candidates)}; pick one with --variable")
    if not candidates:
        # A real array may be magnitudes, or real and imaginary parts along an axis: it has to be asked for.
        has_real = any(isinstance(member, Array) for member in scope)
        raise InputError(
            f"{place} holds no complex array, only {listing(scope)}; save the channels as one complex array"
            + (", or name a real-valued channel with --variable" if has_real else "")
        )
    return container.numbers(candidates[0])
