"""Read recorded pilots from a file."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unfolded_et.errors import InputError
from unfolded_et.files.axes import without_ones
from unfolded_et.files.capture import Capture, read_capture
from unfolded_et.files.containers import Container, listing, open_container
from unfolded_et.files.folder import files_in
from unfolded_et.files.geometry import read_array_shape, read_delay_range, read_subcarrier_index
from unfolded_et.files.pilot_shapes import LAYOUTS, fits, full_shape, infer_sizes
from unfolded_et.files.spellings import misspelt, resembles
from unfolded_et.files.times import TIME_FIELDS, read_times
from unfolded_et.files.tone_layout import flattened, port_count, sizes_with_tones
from unfolded_et.files.unused_tones import FEWEST_EPOCHS, constant_columns
from unfolded_et.files.variable import Array, Variable, may_hold_numbers, may_hold_reals, require_values, shape_text
from unfolded_et.files.wifi_turns import turned_bins
from unfolded_et.memory import layout_bytes, require_memory
from unfolded_et.settings import require
from unfolded_et.twin.inputs import BY_ANTENNA, check_not_by_antenna, seems_by_antenna

FIELDS = (*(field for field in LAYOUTS if field not in TIME_FIELDS), "grid")
SENSING_FIELDS = ("phi", "pilot_index", "beams")
COMPLEX_FIELDS = ("y", "phi", "x0", "beams", "symbols")
OPTIONAL_FIELDS = ("noise_var", "mask", "x0", "v0", "grid")
# The axes that a field has in one epoch. With `tones`, y and the mask have one more.
EPOCH_AXES = {"y": 1, "mask": 1, "pilot_index": 1, "tones": 1, "phi": 2, "beams": 2, "symbols": 2}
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
        with _naming(path), np.errstate(over="ignore"):  # what overflows y's precision is refused as infinite
            grid = _grid(values.pop("grid")) if "grid" in values else None
            arrays, values = _time_first(arrays, values, grid)
            shaped = _laid_out(arrays, values, grid)
            bins = _bins(arrays, grid)
            pilots = _checked_pilots(shaped, dtype, bins, grid)
            if "pilot_index" in arrays and pilots.beams is None and grid is not None:
                check_not_by_antenna(shaped["pilot_index"], pilots.y.shape, grid)
            if "symbols" not in shaped:
                sizes = pilots.y.shape[-1], bins
                _refuse_stray_symbols(container.find_complex(_prefix(variable) + "symbols"), sizes)
        links, epochs, _ = pilots.y.shape
        times = read_times(container, _prefix(variable), {"B": links, "T": epochs, "M": 1})
        array = read_array_shape(container, arrays["y"], grid)
        taken = container.find(_prefix(variable) + "tones") if "tones" in arrays else None
        tones = read_subcarrier_index(container, arrays["y"], grid, pilots.pilot_index, taken)
        delay_range = read_delay_range(container, arrays["y"], grid, tones)
    pilots = replace(pilots, array=array, subcarrier_index=tones, delay_range=delay_range)
    return replace(pilots, time=times.get("time"), time_s=times.get("time_s"))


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


def _time_first(
    arrays: dict[str, Array], values: dict[str, np.ndarray], grid: tuple[int, int] | None
) -> tuple[dict[str, Array], dict[str, np.ndarray]]:
    """The fields of one trajectory that has time last, as MATLAB users keep it, if only that order suits them."""
    shape, by_tone = arrays["y"].shape, "tones" in arrays
    if not 2 <= len(shape) <= 2 + by_tone or shape[-1] == 1:
        return arrays, values
    moved = {
        field: np.moveaxis(value, -1, 0)
        for field, value in values.items()
        if value.ndim > EPOCH_AXES.get(field, value.ndim) and value.shape[-1] == shape[-1]
    }
    other = arrays | {field: replace(arrays[field], shape=value.shape) for field, value in moved.items()}

    def suit(arrays: dict[str, Array], values: dict[str, np.ndarray]) -> bool:
        sounding = [field for field in values if field in ("y", "tones", *SENSING_FIELDS)]
        try:
            _laid_out({f: arrays[f] for f in sounding}, {f: np.zeros(values[f].shape, np.int8) for f in sounding}, grid)
        except InputError:
            return False
        return True

    def repeats(index: np.ndarray) -> float:
        return float((np.diff(np.sort(index)) == 0).any(-1).mean())

    # A pilot_index of y's shape suits both orders, but an epoch seldom names a position twice.
    has_index = "pilot_index" in moved and "mask" not in values and arrays["y"].from_matlab
    by_column = has_index and repeats(moved["pilot_index"]) == 0 and repeats(values["pilot_index"]) > 0.5
    is_last = (by_column or not suit(arrays, values)) and suit(other, values | moved)
    return (other, values | moved) if is_last else (arrays, values)


def _laid_out(
    arrays: dict[str, Array], values: dict[str, np.ndarray], grid: tuple[int, int] | None
) -> dict[str, np.ndarray]:
    """The fields in their full layouts."""
    bins = _bins(arrays, grid)
    if "tones" in values and grid is not None:
        return _shaped_by_tones(arrays, values, grid)
    return _shaped(arrays, values, bins, grid)


def _shaped(
    arrays: dict[str, Array], values: dict[str, np.ndarray], bins: int, grid: tuple[int, int] | None
) -> dict[str, np.ndarray]:
    sensing = next(field for field in SENSING_FIELDS if field in arrays)
    sizes, fields = infer_sizes(arrays["y"], sensing, arrays[sensing], bins, grid), list(values)
    if sensing == "pilot_index" and grid is not None:
        if "beams" in arrays:
            sizes |= {"R": _beam_count(arrays["beams"], grid[0]), "A": grid[0]}
            if grid[0] not in arrays["beams"].shape:  # a count, or the rows of a codebook that were sounded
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
    arrays: dict[str, Array], values: dict[str, np.ndarray], grid: tuple[int, int]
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
            return _shaped(arrays, others, math.prod(grid), grid)
        except InputError:
            raise unfit from None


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


def _beam_count(beams: Array, antennas: int) -> int:
    lengths = without_ones(beams.shape)
    if len(lengths) < 2 or antennas not in beams.shape[-2:]:
        return 1
    return beams.shape[-2 if beams.shape[-1] == antennas else -1]  # the second is refused, with its right shape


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
    return PilotFile(**fields, grid=grid, array=None, delay_range=None, capture=None)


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
