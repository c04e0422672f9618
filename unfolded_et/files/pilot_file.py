"""Read recorded pilots from a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_et.errors import InputError, prefixed
from unfolded_et.files.axes import without_ones
from unfolded_et.files.capture import Capture, read_capture
from unfolded_et.files.containers import Container, listing, open_container
from unfolded_et.files.folder import files_in
from unfolded_et.files.geometry import read_array_shape, read_delay_range, read_subcarrier_index
from unfolded_et.files.pilot_layout import SENSING_FIELDS, bin_count, laid_out, time_first
from unfolded_et.files.pilot_shapes import LAYOUTS
from unfolded_et.files.spellings import misspelt, resembles
from unfolded_et.files.times import TIME_FIELDS, read_times
from unfolded_et.files.unused_tones import FEWEST_EPOCHS, constant_columns
from unfolded_et.files.variable import Array, Variable, may_hold_numbers, may_hold_reals, require_values
from unfolded_et.files.wifi_turns import turned_bins
from unfolded_et.memory import layout_bytes, require_memory
from unfolded_et.settings import require
from unfolded_et.twin.inputs import check_not_by_antenna

FIELDS = (*(field for field in LAYOUTS if field not in TIME_FIELDS), "grid")
COMPLEX_FIELDS = ("y", "phi", "x0", "beams", "symbols")
OPTIONAL_FIELDS = ("noise_var", "mask", "x0", "v0", "grid")
SAMPLED_LINKS, SAMPLED_SOUNDINGS = 4, 16  # that stand for a log


@dataclass(frozen=True)
class PilotFile:
    """The pilots of B trajectories and T epochs, M to an epoch, on N bins, all in the precision of `y`.

    Exactly one of `phi` and `pilot_index` is set; a file's `tones` come as the latter.
    Where `mask` is false, `y` is zero. So are `phi` and
    `pilot_index`, unless they are shared with an epoch that uses that pilot: shared ones still need the mask.
    """

    y: np.ndarray  # complex [B,T,M]
    phi: np.ndarray | None = None  # complex [B or 1, T or 1, M, N]
    pilot_index: np.ndarray | None = None  # int64 [B or 1, T or 1, M]; flat, antenna-major, 0-based
    noise_var: np.ndarray | None = None  # real [B,T], positive
    mask: np.ndarray | None = None  # bool [B,T,M]; true where a pilot arrived
    x0: np.ndarray | None = None  # complex [B P,N]
    v0: np.ndarray | None = None  # real [B P,N], not negative
    grid: tuple[int, int] | None = None  # antennas, subcarriers
    array: tuple[int, ...] | None = None  # the antenna axis's shape, last fastest; needs `grid`
    subcarrier_index: np.ndarray | None = None  # int64 [K]: each column's tone number, all different; needs `grid`
    beams: np.ndarray | None = None  # complex [B or 1, T or 1, R, A]; `pilot_index` is then beam-major, into R x K
    time: np.ndarray | None = None  # float64 [B,T], rising, in usual intervals
    time_s: np.ndarray | None = None  # in its place: the same in seconds
    delay_range: tuple[float, float] | None = None  # the earliest and latest path, in cycles per tone; needs `grid`
    symbols: np.ndarray | None = None  # complex [B or 1, T or 1, P, tones]: what each of P ports sent
    capture: Capture | None = None  # set if y, x0 and v0 are not as they were logged

    @property
    def ports(self) -> int:
        return 1 if self.symbols is None else self.symbols.shape[2]

    @property
    def bins(self) -> int:
        """N."""
        if self.phi is not None:
            return self.phi.shape[-1]
        assert self.grid is not None
        return math.prod(self.grid)


def holds_only_pilots(path: Path, variable: str | None = None) -> bool:
    """Whether the file, or its struct `variable`, has y and how it was sounded, and no channel H beside them."""
    prefix, names = _prefix(variable), ("y", "H", "grid", "tones", *SENSING_FIELDS)
    with open_container(files_in(path)[0]) as container:
        has = {name: container.find_complex(prefix + name) is not None for name in names}
    is_sounded = any(has[name] for name in SENSING_FIELDS) or (has["tones"] and has["grid"])
    return has["y"] and not has["H"] and is_sounded


def read_pilots(path: Path, variable: str | None = None, wifi_turns: int | None = None) -> PilotFile:
    """Read and check a pilot file; `variable` names the struct or group that holds its fields."""
    return mended(path, read_as_logged(path, variable), wifi_turns)


def read_as_logged(path: Path, variable: str | None = None) -> PilotFile:
    """`read_pilots` before they are `mended`."""
    with open_container(path) as container:
        arrays = _find_fields(container, variable)
        dtype = arrays["y"].complex_dtype
        container.require_memory_for(list(arrays.values()), dtype)
        values = {field: container.load(array) for field, array in arrays.items()}
        with prefixed(f"{path}: "), np.errstate(over="ignore"):  # what overflows y's precision is refused as infinite
            grid = _grid(values.pop("grid")) if "grid" in values else None
            arrays, values = time_first(arrays, values, grid)
            shaped = laid_out(arrays, values, grid)
            bins = bin_count(arrays, grid)
            pilots = _checked_pilots(shaped, dtype, bins, grid)
            if "pilot_index" in arrays and pilots.beams is None and grid is not None:
                check_not_by_antenna(shaped["pilot_index"], pilots.y.shape, grid)
            if "symbols" not in shaped:
                sizes = pilots.y.shape[-1], bins
                _refuse_stray_symbols(container.find_complex(_prefix(variable) + "symbols"), sizes)
        links, epochs, _ = pilots.y.shape
        times: dict[str, Any] = read_times(container, _prefix(variable), {"B": links, "T": epochs, "M": 1})
        array = read_array_shape(container, arrays["y"], grid)
        taken = container.find(_prefix(variable) + "tones") if "tones" in arrays else None
        tones = read_subcarrier_index(container, arrays["y"], grid, pilots.pilot_index, taken)
        delay_range = read_delay_range(container, arrays["y"], grid, tones)
    return replace(pilots, array=array, subcarrier_index=tones, delay_range=delay_range, **times)


def mended(path: Path, pilots: PilotFile, width: int | None = None, unused: Sequence[int] = ()) -> PilotFile:
    """With unused columns masked, FFT order numbered and 802.11's turns undone; see `capture`.

    The columns that were `unused` before stand in where there are too few epochs to tell.
    """
    if pilots.pilot_index is None or pilots.grid is None:
        refusal = f"{path}: phi mixes the tones, so their turns cannot be undone; drop --wifi-turns"
        require(width in (None, 20), refusal)
        return pilots
    layout_bytes(pilots.grid, None)
    y, subcarriers = pilots.y, pilots.grid[1]
    columns = np.broadcast_to(pilots.pilot_index % subcarriers, y.shape)
    mask = np.ones(y.shape, bool) if pilots.mask is None else pilots.mask
    sounded, used = (np.bincount(columns[each], minlength=subcarriers) > 0 for each in (mask, y != 0))
    sample = _sample(pilots, y)
    used &= ~(constant_columns(sample) if y.shape[1] >= FEWEST_EPOCHS else np.isin(np.arange(subcarriers), unused))
    if pilots.symbols is not None:
        sample = _sample(pilots, y * np.tile(pilots.symbols[:, :, 0].conj(), y.shape[-1] // pilots.symbols.shape[-1]))
    capture = read_capture(path, sample, used, sounded & ~used & used.any(), pilots.subcarrier_index, width)
    if not str(capture):
        return pilots
    pilots = replace(pilots, subcarrier_index=capture.tones, capture=capture)
    if capture.unused.any():
        mask = mask & used[columns]
        pilots = replace(pilots, y=y * mask, mask=mask)
    if capture.turns is not None:
        back = capture.turns.conj()
        x0, v0 = (None if known is None else turned_bins(known, back) for known in (pilots.x0, pilots.v0))
        pilots = replace(pilots, y=pilots.y * back[columns], x0=x0, v0=v0)
    return pilots


def _sample(pilots: PilotFile, y: np.ndarray) -> np.ndarray:
    """Some links' first soundings as [B,T,antenna or beam,K], with zeros where nothing was heard."""
    assert pilots.pilot_index is not None and pilots.grid is not None
    links = np.flatnonzero(y.any((1, 2)))[:SAMPLED_LINKS, None]
    epochs = np.argsort(~y[links[:, 0]].any(-1), kind="stable")[:, :SAMPLED_SOUNDINGS]
    index, y = np.broadcast_to(pilots.pilot_index, y.shape)[links, epochs], y[links, epochs]
    rows, subcarriers = pilots.grid if pilots.beams is None else (pilots.beams.shape[2], pilots.grid[1])
    heard, places = np.zeros((*y.shape[:2], rows * subcarriers), y.dtype), y.nonzero()
    heard[*places[:2], index[places]] = y[places]
    return heard.reshape(*y.shape[:2], rows, subcarriers)


def _prefix(group: str | None) -> str:
    return "" if group is None else f"{group.rstrip('./')}."


def _find_fields(container: Container, group: str | None) -> dict[str, Array]:
    path, prefix = container.path, _prefix(group)
    finders = {field: container.find_complex if field in COMPLEX_FIELDS else container.find for field in FIELDS}
    found = {field: stored for field, find in finders.items() if (stored := find(prefix + field))}
    if "y" not in found:
        everything = (*container.variables, *container.joined)
        nested = [stored.name[:-2] for stored in everything if stored.name.lower().endswith(".y")]
        fix = f"try --variable {nested[0]}" if nested else "a pilot file needs y, and phi, pilot_index, tones or beams"
        raise InputError(f"{path} has no {prefix}y: it holds {listing(container.variables)}; {fix}")
    beside_y = container.beside(found["y"])
    for name, stored in beside_y.items():
        for field in OPTIONAL_FIELDS:
            require(field in found or not resembles(name, field), f"{path}: {misspelt(stored.name, field)}")

    def is_given(field: str) -> bool:
        return field in found and getattr(found[field], "size", 1) > 0

    # A file that is whole without these may be older than they are, and use their names for something else.
    if is_given("beams") and (is_given("phi") or (is_given("pilot_index") and not may_hold_numbers(found["beams"]))):
        del found["beams"]
    if is_given("tones") and (
        is_given("phi") or is_given("pilot_index") or (is_given("beams") and not may_hold_reals(found["tones"]))
    ):
        del found["tones"]
    if not is_given("tones"):
        found.pop("symbols", None)
    # [] is how MATLAB says that there is no value.
    arrays = {
        field: container.numbers(stored)
        for field, stored in found.items()
        if field == "y" or not isinstance(stored, Array) or stored.size
    }
    if ("phi" in arrays) == any(field in arrays for field in ("pilot_index", "tones", "beams")):
        held = listing(list(beside_y.values()))
        raise InputError(f"{path} holds {held}; save exactly one of phi and pilot_index beside y, or beams or tones")
    for field, array in arrays.items():
        if array.is_complex and field not in COMPLEX_FIELDS:
            raise InputError(f"{path}: {array} must be real; save its real part")
    return arrays


def _refuse_stray_symbols(symbols: Variable | None, sizes: tuple[int, int]) -> None:
    """Nothing shows whether y has been divided by them. They are something else if no axis suits y or the grid."""
    if symbols is not None and may_hold_numbers(symbols):
        lengths = without_ones(symbols.shape) if isinstance(symbols, Array) else sizes
        fix = "if y still holds them, save y as [B,T,A,M] with tones; otherwise rename it"
        require(all(size % length for size in sizes for length in lengths), f"{symbols} goes only with tones; {fix}")


def _grid(values: np.ndarray) -> tuple[int, int]:
    if values.size != 2 or not (np.isfinite(values) & (values >= 1) & (values == np.floor(values))).all():
        raise InputError("grid must be two positive whole numbers; save it as [antennas, subcarriers]")
    return int(values.flat[0]), int(values.flat[1])


def _checked_pilots(
    values: dict[str, np.ndarray], dtype: np.dtype, bins: int, grid: tuple[int, int] | None
) -> PilotFile:
    """Check and convert fields that are in their full layouts already."""
    real_dtype = np.finfo(dtype).dtype
    shape = values["y"].shape
    mask = values.get("mask", np.ones((1, 1, 1), bool))
    require_values((mask == 0) | (mask == 1), mask, "mask", "use true or 1 where a pilot arrived, else false or 0")
    mask = np.broadcast_to(mask, shape).astype(bool, order="C")
    fields: dict[str, Any] = {"mask": mask} if "mask" in values else {}
    in_precision = f"values must be finite in {dtype}, the precision of y"

    def require_finite(field: str, fix: str) -> None:
        require_values(np.isfinite(fields[field]), values[field], field, fix)

    for field in ("y", "phi"):
        if field in values:
            fields[field] = np.ascontiguousarray(_zero_unused(values[field], mask), dtype)
            require_finite(field, f"{in_precision}; mark lost pilots with a false mask")
    positions = bins
    if "beams" in values and grid is not None:
        fields["beams"], positions = np.ascontiguousarray(values["beams"], dtype), values["beams"].shape[2] * grid[1]
        require_finite("beams", "use zeros for a beam that was not sounded")
    if "pilot_index" in values:
        index = _zero_unused(values["pilot_index"], mask)
        fix = f"positions are 0-based whole numbers from 0 to {positions - 1}; subtract 1 from MATLAB indices"
        require_values((index >= 0) & (index < positions) & (index == np.floor(index)), index, "pilot_index", fix)
        fields["pilot_index"] = np.ascontiguousarray(index, np.int64)

    links = shape[0]
    if "symbols" in values:
        links, count = links * values["symbols"].shape[2], values["symbols"].shape[3]
        heard = np.asarray(mask.reshape(*shape[:2], -1, count).any(2))
        sent = _zero_unused(values["symbols"].swapaxes(2, 3), heard)
        fields["symbols"] = np.ascontiguousarray(sent.swapaxes(2, 3), dtype)
        require_finite("symbols", "use zeros where a port sent none")

    if "noise_var" in values:
        fields["noise_var"] = _noise_var(values["noise_var"], np.asarray(mask.any(axis=-1)), real_dtype)
    for field, field_dtype in (("x0", dtype), ("v0", real_dtype)):
        if field in values:
            require_memory(links * bins * dtype.itemsize, f"{field} for every trajectory", "split the file")
            fields[field] = np.broadcast_to(values[field], (links, bins)).astype(field_dtype, order="C")
            require_finite(field, in_precision)
    if "v0" in fields:
        require_values(fields["v0"] >= 0, values["v0"], "v0", "a variance must be zero or more, and not in dB")
    return PilotFile(**fields, grid=grid)


def _zero_unused(stored: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`stored` [B or 1, T or 1, M, ...] with zeros for pilots masked in every epoch that shares them."""
    shared = tuple(axis for axis in (0, 1) if stored.shape[axis] == 1)
    used = mask.any(axis=shared, keepdims=True)
    return np.where(used.reshape(used.shape + (1,) * (stored.ndim - 3)), stored, 0)


def _noise_var(stored: np.ndarray, has_pilots: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Positive variances [B,T]; `has_pilots` [B,T] says which of them matter."""
    noise_var = np.broadcast_to(stored, has_pilots.shape).astype(dtype, order="C")
    valid = np.isfinite(noise_var) & (noise_var > 0)
    fix = f"give a linear variance, not dB, that is positive and finite in {dtype}, or leave noise_var out"
    require_values(valid | ~has_pilots, stored, "noise_var", fix)
    # A stand-in on the file's own scale: channels come in any units.
    noise_var[~valid] = noise_var[valid].max() if valid.any() else 1
    return noise_var
