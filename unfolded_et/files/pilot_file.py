"""Read recorded pilots from a file."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import without_ones
from unfolded_et.files.containers import Container, listing, open_container
from unfolded_et.files.geometry import read_array_shape, read_delay_range, read_subcarrier_index
from unfolded_et.files.pilot_shapes import LAYOUTS, Sizes, fits, full_shape, infer_sizes
from unfolded_et.files.spellings import resembles
from unfolded_et.files.times import TIME_FIELDS, read_times
from unfolded_et.files.tone_layout import (
    flattened,
    port_count,
    seems_by_antenna,
    sizes_with_tones,
    warn_of_antennas_as_epochs,
)
from unfolded_et.files.unused_tones import warn_of_fft_order
from unfolded_et.files.variable import Array, require_values, shape_text
from unfolded_et.files.wifi_turns import unturning
from unfolded_et.memory import require_memory
from unfolded_et.settings import require
from unfolded_et.tracking.inputs import BY_ANTENNA

FIELDS = (*(field for field in LAYOUTS if field not in TIME_FIELDS), "grid")
SENSING_FIELDS = ("phi", "pilot_index", "beams")
COMPLEX_FIELDS = ("y", "phi", "x0", "beams", "symbols")
OPTIONAL_FIELDS = ("noise_var", "mask", "x0", "v0", "grid")
FIRST_SOUNDINGS = 16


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
    with open_container(path) as container:
        has = {name: container.find_complex(prefix + name) is not None for name in names}
    is_sounded = any(has[name] for name in SENSING_FIELDS) or (has["tones"] and has["grid"])
    return has["y"] and not has["H"] and is_sounded


def read_pilots(path: Path, variable: str | None = None, wifi_turns: int | None = None) -> PilotFile:
    """Read and check a pilot file; `variable` names the struct or group that holds its fields."""
    with open_container(path) as container:
        arrays = _find_fields(container, variable)
        dtype = arrays["y"].complex_dtype
        container.require_memory_for(list(arrays.values()), dtype)
        values = {field: container.load(array) for field, array in arrays.items()}
        with _naming(path), np.errstate(over="ignore"):  # what overflows y's precision is refused as infinite
            grid = _grid(values.pop("grid")) if "grid" in values else None
            bins = _bins(arrays, grid)
            if "tones" in values and grid is not None:
                shaped = _shaped_by_tones(path, arrays, values, grid)
            else:
                shaped = _shaped(path, arrays, values, bins, grid)
            pilots = _checked_pilots(shaped, dtype, bins, grid)
        links, epochs, _ = pilots.y.shape
        times = read_times(container, _prefix(variable), {"B": links, "T": epochs, "M": 1})
        array = read_array_shape(container, arrays["y"], grid)
        delay_range = read_delay_range(container, arrays["y"], grid)
        named_tones = container.find(_prefix(variable) + "tones")
        tones = read_subcarrier_index(container, arrays["y"], grid, pilots.pilot_index, named_tones)
    if grid is not None and pilots.pilot_index is not None:
        if "pilot_index" in arrays and pilots.beams is None:
            warn_of_antennas_as_epochs(path, pilots.pilot_index, epochs, grid)
        if tones is None:
            heard = pilots.y != 0 if pilots.mask is None else (pilots.y != 0) & pilots.mask
            warn_of_fft_order(path, np.broadcast_to(pilots.pilot_index, heard.shape)[heard] % grid[1], grid[1])
    pilots = replace(pilots, array=array, subcarrier_index=tones, delay_range=delay_range)
    return replace(_unturned(path, pilots, wifi_turns), time=times.get("time"), time_s=times.get("time_s"))


def _unturned(path: Path, pilots: PilotFile, width: int | None) -> PilotFile:
    """The first trajectory's first soundings stand for the channel."""
    if pilots.pilot_index is None or pilots.grid is None:
        require(width is None, f"{path}: phi mixes the tones, so their turns cannot be undone; drop --wifi-turns")
        return pilots
    y, subcarriers = pilots.y[:1, :FIRST_SOUNDINGS], pilots.grid[1]
    if pilots.symbols is not None:
        y = y * np.tile(pilots.symbols[:1, :FIRST_SOUNDINGS, 0].conj(), y.shape[-1] // pilots.symbols.shape[-1])
    index = np.broadcast_to(pilots.pilot_index[:1, :FIRST_SOUNDINGS], y.shape)
    heard = np.zeros((*y.shape[:2], (index.max() // subcarriers + 1) * subcarriers), y.dtype)
    np.put_along_axis(heard, index, y, -1)
    factors = unturning(path, width, heard.reshape(*y.shape[:2], -1, subcarriers), pilots.subcarrier_index)
    return pilots if factors is None else replace(pilots, y=pilots.y * factors[pilots.pilot_index % subcarriers])


def _shaped(
    path: Path, arrays: dict[str, Array], values: dict[str, np.ndarray], bins: int, grid: tuple[int, int] | None
) -> dict[str, np.ndarray]:
    """The fields in their full layouts."""
    sensing = next(field for field in SENSING_FIELDS if field in arrays)
    sizes, fields = infer_sizes(arrays["y"], sensing, arrays[sensing], bins, grid), list(values)
    if sensing == "pilot_index" and grid is not None:
        if "beams" in arrays:
            sizes |= {"R": _beam_count(arrays["beams"], grid[0]), "A": grid[0]}
            if not _beams_fit(path, arrays["beams"], sizes):
                fields.remove("beams")
        elif seems_by_antenna(values[sensing], sizes["T"], grid):
            for field in fields:
                unfit = f"{arrays[field]} does not match {arrays['y']}, read as [B,T,M]; save it so, or, {BY_ANTENNA}"
                require(field not in (sensing, "mask") or fits(field, arrays[field], sizes), unfit)
    shaped = {field: values[field].reshape(full_shape(field, arrays[field], sizes)) for field in fields}
    if sensing == "beams":
        shaped["pilot_index"] = np.arange(sizes["M"]).reshape(1, 1, -1)
    return shaped


def _shaped_by_tones(
    path: Path, arrays: dict[str, Array], values: dict[str, np.ndarray], grid: tuple[int, int]
) -> dict[str, np.ndarray]:
    """`_shaped` for a file with `tones`. One with beams may be whole without them."""
    others = {field: value for field, value in values.items() if field not in ("tones", "symbols")}
    rows = (_beam_count(arrays["beams"], grid[0]), "beams") if "beams" in arrays else (grid[0], "antennas")
    try:
        sizes = sizes_with_tones(arrays["y"], arrays["tones"], *rows) | {"A": grid[0], "N": math.prod(grid)}
        flat = flattened(arrays, values, sizes, grid[1])
        if "symbols" in values:
            sizes["P"] = port_count(arrays["symbols"], sizes)
            flat["symbols"] = values["symbols"].reshape(full_shape("symbols", arrays["symbols"], sizes))
            by_port = sizes | {"B": sizes["B"] * sizes["P"]}
            flat |= {f: values[f].reshape(full_shape(f, arrays[f], by_port)) for f in ("x0", "v0") if f in values}
        rest = (field for field in others if field not in flat)
        return flat | {field: values[field].reshape(full_shape(field, arrays[field], sizes)) for field in rest}
    except InputError as unfit:
        if "beams" not in arrays:
            raise
        try:
            shaped = _shaped(path, arrays, others, math.prod(grid), grid)
        except InputError:
            raise unfit from None
        _ignore_tones(path, arrays["tones"], f"y is whole without it, and with it {unfit}")
        return shaped


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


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
            if field not in found and resembles(name, field):
                raise InputError(
                    f"{path}: {stored.name} looks like the field {field} but would be ignored; "
                    f"rename it to {field} if it is that, or to something unlike it"
                )

    def is_given(field: str) -> bool:
        return field in found and getattr(found[field], "size", 1) > 0

    if is_given("beams") and (is_given("phi") or (is_given("pilot_index") and not isinstance(found["beams"], Array))):
        _ignore_beams(path, found.pop("beams"), "phi stands beside it" if is_given("phi") else "it is no numeric array")
    if is_given("tones"):
        if rival := next(filter(is_given, ("phi", "pilot_index")), None):
            _ignore_tones(path, found.pop("tones"), f"{rival} stands beside it")
        elif is_given("beams") and (not isinstance(found["tones"], Array) or found["tones"].is_complex):
            _ignore_tones(path, found.pop("tones"), "it holds no real numbers")
    if is_given("symbols") and not is_given("tones"):
        fix = "if y still holds them, save y as [B,T,A,M] with tones; or rename it"
        warnings.warn(f"{path}: {found.pop('symbols')} is ignored, as it goes with tones; {fix}", stacklevel=2)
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


def _beam_count(beams: Array, antennas: int) -> int:
    lengths = without_ones(beams.shape)
    return beams.shape[-2] if len(lengths) > 1 and beams.shape[-1] == antennas else 1


def _beams_fit(path: Path, beams: Array, sizes: Sizes) -> bool:
    try:
        full_shape("beams", beams, sizes)
    except InputError:
        _ignore_beams(path, beams, f"its shape is not [B,T,R,A], [T,R,A] or [R,A] with A = {sizes['A']} antennas")
        return False
    return True


def _ignore_beams(path: Path, beams: object, reason: str) -> None:
    """A file that is whole without the field may be older than it, and use its name for something else."""
    warnings.warn(
        f"{path}: {beams} is ignored, as {reason}; mend that if y was heard through it, or rename it", stacklevel=2
    )


def _ignore_tones(path: Path, tones: object, reason: str) -> None:
    fix = "if it numbers the grid's columns, rename it to subcarrier_index"
    warnings.warn(f"{path}: {tones} is ignored, as {reason}; {fix}", stacklevel=2)


def _grid(values: np.ndarray) -> tuple[int, int]:
    if values.size != 2 or not (np.isfinite(values) & (values >= 1) & (values == np.floor(values))).all():
        raise InputError("grid must be two positive whole numbers; save it as [antennas, subcarriers]")
    return int(values.flat[0]), int(values.flat[1])


def _bins(arrays: dict[str, Array], grid: tuple[int, int] | None) -> int:
    if "phi" not in arrays:
        if grid is None:
            pointing = next((field for field in ("pilot_index", "tones") if field in arrays), None)
            needs = f"{pointing} needs the grid that it points into" if pointing else "beams needs the grid"
            raise InputError(f"{needs}; add grid = [antennas, subcarriers]")
        return math.prod(grid)
    bins = (1, *without_ones(arrays["phi"].shape))[-1]
    if grid is not None and math.prod(grid) != bins:
        raise InputError(
            f"grid {shape_text(grid)} has {math.prod(grid)} bins but {arrays['phi']} has N = {bins}; "
            "make antennas times subcarriers equal the last axis of phi"
        )
    return bins


def _checked_pilots(
    values: dict[str, np.ndarray], dtype: np.dtype, bins: int, grid: tuple[int, int] | None
) -> PilotFile:
    """Check and convert fields that are in their full layouts already."""
    real_dtype = np.finfo(dtype).dtype
    shape = values["y"].shape
    mask = values.get("mask", np.ones((1, 1, 1), bool))
    require_values((mask == 0) | (mask == 1), mask, "mask", "use true or 1 where a pilot arrived, else false or 0")
    mask = np.broadcast_to(mask, shape).astype(bool, order="C")
    fields = {"mask": mask} if "mask" in values else {}

    for field in ("y", "phi"):
        if field in values:
            fields[field] = np.ascontiguousarray(_zero_unused(values[field], mask), dtype)
            fix = f"values must be finite in {dtype}, the precision of y; mark lost pilots with a false mask"
            require_values(np.isfinite(fields[field]), values[field], field, fix)
    positions = bins
    if "beams" in values and grid is not None:
        fields["beams"], positions = np.ascontiguousarray(values["beams"], dtype), values["beams"].shape[2] * grid[1]
        require_values(
            np.isfinite(fields["beams"]), values["beams"], "beams", "use zeros for a beam that was not sounded"
        )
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
        require_values(np.isfinite(fields["symbols"]), values["symbols"], "symbols", "use zeros where a port sent none")

    if "noise_var" in values:
        fields["noise_var"] = _noise_var(values["noise_var"], np.asarray(mask.any(axis=-1)), real_dtype)
    for field, field_dtype in (("x0", dtype), ("v0", real_dtype)):
        if field in values:
            require_memory(links * bins * dtype.itemsize, f"{field} for every trajectory", "split the file")
            fields[field] = np.broadcast_to(values[field], (links, bins)).astype(field_dtype, order="C")
            fix = f"values must be finite in {field_dtype}, the precision of y"
            require_values(np.isfinite(fields[field]), values[field], field, fix)
    if "v0" in fields:
        require_values(fields["v0"] >= 0, values["v0"], "v0", "a variance must be zero or more, and not in dB")
    return PilotFile(**fields, grid=grid, array=None, delay_range=None)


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
