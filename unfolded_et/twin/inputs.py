"""Check a user's arguments and bring them to one form."""

import math
from functools import partial, reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.checks import check_finite, check_positive, check_shape, extremes, is_finite
from unfolded_et.sensing.grid import Grid, Tones
from unfolded_et.sensing.operators import DenseOperator, PilotOperator, SubsampledDFT
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, power
from unfolded_et.settings import require
from unfolded_et.twin.clock import as_time, check_rising
from unfolded_et.twin.layout import LinkLayout, check_grid, check_layout, needed_grid
from unfolded_et.twin.symbols import check_symbols

FAINTEST = 0.04  # of its port's mean power; a fainter symbol would add more noise than it tells
BY_ANTENNA = "if y is [epoch, antenna, pilot], give the sounded columns as tones in place of pilot_index"


class Observation(NamedTuple):
    """Pilots with axes [B,T,...] for whole trajectories, or [B,...] for one epoch."""

    y: Tensor  # [..., M]
    phi: Tensor | None  # [..., M, N]
    noise_var: Tensor | None  # [...]
    pilot_index: Tensor | None = None  # [..., M]
    mask: Tensor | None = None  # [..., M]
    grid: Grid | None = None
    array: tuple[int, ...] | None = None  # the antenna axis's shape, last fastest
    subcarrier_index: Tones = None
    beams: Tensor | None = None  # [..., R, A]; `pilot_index` then counts their R x K values
    time: Tensor | None = None  # [...] float64, in usual intervals; on the host if the device has no float64
    delay_range: tuple[float, float] | None = None  # the earliest and latest path, in cycles per tone
    # [..., P, M / R] what P ports sent on the tones that R antennas or beams hear. P links in a row are those ports.
    symbols: Tensor | None = None

    @property
    def ports(self) -> int:
        return 1 if self.symbols is None else self.symbols.shape[-2]

    @property
    def bins(self) -> int:
        if self.phi is not None:
            return self.phi.shape[-1]
        assert self.grid is not None
        return self.grid[0] * self.grid[1]

    @property
    def layout(self) -> LinkLayout:
        return LinkLayout(self.grid, self.array, self.subcarrier_index, self.delay_range)

    def arguments(self) -> dict[str, Any]:
        """The keywords with which a tracker gets these pilots."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        if self.symbols is None:
            return given
        assert self.grid is not None
        given = {name: value[:: self.ports] if isinstance(value, Tensor) else value for name, value in given.items()}
        for name in {"y", "mask", "pilot_index"} & set(given):
            given[name] = given[name].unflatten(-1, (-1, self.symbols.shape[-1]))
        given["tones"] = (given.pop("pilot_index") % self.grid[1]).amax(-2)
        return given

    def epoch(self, t: int) -> "Observation":
        parts: list[Any] = [part[:, t] if isinstance(part, Tensor) else part for part in self]
        return Observation(*parts)

    def operator(self) -> PilotOperator:
        if self.phi is not None:
            phi = self.phi.to(self.y.dtype)
            return DenseOperator(phi if self.mask is None else torch.where(self.mask.unsqueeze(-1), phi, 0))
        assert self.pilot_index is not None and self.grid is not None
        if self.beams is not None:
            return BeamSounding(self.pilot_index, torch.ones_like(self.y), self.grid, self.beams.to(self.y.dtype))
        return SubsampledDFT(self.pilot_index, torch.ones_like(self.y), self.grid)


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    if isinstance(value, Tensor):
        if device is not None and value.device != device and value.ndim > 0:
            raise InputError(f"{name} is on {value.device} and y on {device}; move them to one device")
        return value if device is None else value.to(device, non_blocking=value.is_cpu)
    if isinstance(value, int | float | np.floating) and device is not None and device.type != "cpu":
        # A copy from the host would wait for the accelerator.
        return torch.full(
            (), float(value), dtype=torch.float32 if device.type == "mps" else torch.float64, device=device
        )
    if isinstance(value, np.ndarray):
        # torch takes no reversed, read-only or byte-swapped array.
        value = np.require(value, value.dtype.newbyteorder("="), ["C", "W"])
    try:
        # A Python float is a double; torch would round it to single.
        return torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None, device=device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is a {type(value).__name__} that is no numeric array; pass a tensor") from None


def check_observation(
    leading: str, check_values: bool, *arguments: Any, tones: Any = None, symbols: Any = None
) -> Observation:
    """An `Observation` of `arguments`, broadcast to the `leading` axes ("BT" or "B"), masked values cleared.

    With `tones`, y has an axis of antennas or beams before its last, and the result has `pilot_index` instead.
    With `symbols` too, it has a link for each port. Its mask also leaves out what `without_nulls` does.
    """
    given = Observation(*arguments)
    require(given.y.shape[-1:] != (0,), "y has no pilots; for an epoch without any, pass zeros or a mask of False")
    require(symbols is None or tones is not None, "symbols needs tones; pass the sounded columns, and y by antenna")
    count = given.y.shape[-1:]
    if tones is not None:
        given = _at_positions(given, tones, leading, check_values)
    y = given.y
    by_antenna = given.pilot_index is not None and y.ndim == len(leading) + 2
    require(not by_antenna, f"y has shape {list(y.shape)}, an axis too many for pilot_index; {BY_ANTENNA}")
    check_shape("y", y.shape, f"{leading}M")
    sizes = dict(zip(f"{leading}M", y.shape, strict=True))
    if given.beams is None:
        require((given.phi is None) != (given.pilot_index is None), "give either phi or pilot_index, and only one")
    else:
        require(given.phi is None, "give either phi or beams, and only one")
    shared = partial(_shared, leading, sizes, y.device)
    mask = None if given.mask is None else shared("mask", given.mask, "M").bool()
    phi = None if given.phi is None else shared("phi", given.phi, "MN")
    grid = check_grid(given.grid, None if phi is None else phi.shape[-1])
    beams = None
    if given.beams is not None:
        sizes["A"] = needed_grid("beams", grid)[0]
        beams = shared("beams", given.beams, "RA")
    precision = reduce(torch.promote_types, (part.dtype for part in (y, phi, beams) if part is not None), torch.cfloat)
    y = y.to(precision) if mask is None else torch.where(mask, y.to(precision), 0)
    index = None
    if beams is not None and given.pilot_index is None:
        index = _every_position(y, beams.shape[-2], needed_grid("beams", grid)[1])
    elif phi is None:
        needed_grid("pilot_index", grid)
        index = shared("pilot_index", given.pilot_index, "M")
        require(not index.is_floating_point() and not index.is_complex(), "pilot_index must hold integers")
        index = index.long() if mask is None else torch.where(mask, index.long(), 0)
    noise_var = None
    if given.noise_var is not None:
        noise_var = as_tensor("noise_var", given.noise_var, y.device)
        require(not noise_var.is_complex(), "noise_var is complex; give real values")
        if noise_var.ndim == 1 and leading == "BT":
            links, epochs = y.shape[:2]
            wanted = f"give a number, one per link [B={links}], or one per link and epoch [B={links},T={epochs}]"
            require(len(noise_var) == links, f"noise_var has shape {list(noise_var.shape)}; {wanted}")
            noise_var = noise_var.unsqueeze(-1)
        noise_var = shared("noise_var", noise_var, "").to(precision.to_real())
        if mask is not None:
            noise_var = torch.where(mask.any(-1), noise_var, 1)
    time = None if given.time is None else _shared(leading, sizes, None, "time", as_time(given.time, y.device), "")
    _, array, numbers, delay_range = check_layout(grid, given.array, given.subcarrier_index, given.delay_range)
    checked = Observation(y, phi, noise_var, index, mask, grid, array, numbers, beams, time, delay_range)
    # One wait for an accelerator shows that no pilot is NaN, Inf or zero.
    is_plain = is_finite(power(y.detach()).log())
    if check_values:
        if not is_plain:
            check_finite("y", y)
        _check_values(checked)
        if leading == "BT" and given.pilot_index is not None and grid is not None and beams is None:
            check_not_by_antenna(as_tensor("pilot_index", given.pilot_index), y.shape, grid)
    checked = checked if is_plain else without_nulls(checked)
    return checked if symbols is None else with_ports(checked, symbols, count[0], check_values)


def without_nulls(observation: Observation) -> Observation:
    """Receivers log zeros for tones that carry no pilot, so a tone that is exactly zero wherever it is heard is masked.

    A zero beside other antennas' values is a weak or dead chain's reading. Lost packets need no mask.
    """
    heard, index, mask = observation.y.detach() != 0, observation.pilot_index, observation.mask
    if index is not None:
        assert observation.grid is not None
        columns = index % observation.grid[1]
        counts = columns.new_zeros(*columns.shape[:-1], observation.grid[1]).scatter_add(-1, columns, heard.long())
        heard = counts.gather(-1, columns) > 0
    null = ~heard & heard.any(-1, keepdim=True)
    if not may_be_set(null if mask is None else null & mask):
        return observation
    return observation._replace(mask=~null if mask is None else mask & ~null)


def seems_by_antenna(pilot_index: Tensor | np.ndarray, epochs: int, grid: Grid) -> bool:
    """Whether y's epochs may be its antennas, and `pilot_index` columns that count from 0 or from 1."""
    return epochs == grid[0] > 1 and not (pilot_index > grid[1]).any()


def check_not_by_antenna(pilot_index: Tensor | np.ndarray, shape: tuple[int, ...], grid: Grid) -> None:
    """Of `pilot_index` as it was given, for a y that is read with this `shape` [B,T,M]."""
    if math.prod(pilot_index.shape) < math.prod(shape) and seems_by_antenna(pilot_index, shape[1], grid):
        raise InputError(
            f"y would be read as {shape[1]} epochs a trajectory, all on the first of {grid[0]} antennas; "
            f"{BY_ANTENNA}, and otherwise give pilot_index the shape of y"
        )


def with_ports(observation: Observation, symbols: Any, tones: int, check_values: bool = False) -> Observation:
    """Pilots that all antennas hear on so many `tones`, once for each of the ports that sent the `symbols`."""
    y, index, mask = observation.y, observation.pilot_index, observation.mask
    assert index is not None and observation.grid is not None
    leading = "BT"[: y.ndim - 1]
    sizes = dict(zip(f"{leading}M", (*y.shape[:-1], tones), strict=True))
    sent = _shared(leading, sizes, y.device, "symbols", symbols, "PM").to(y.dtype)
    heard = None if mask is None else mask.unflatten(-1, (-1, tones)).any(-2)
    sent = sent if heard is None else torch.where(heard.unsqueeze(-2), sent, 0)
    if check_values:
        check_symbols(sent, (index % observation.grid[1]).unflatten(-1, (-1, tones)).amax(-2), heard)
    parts = observation._replace(symbols=sent)
    return Observation._make(p.repeat_interleave(sent.shape[-2], 0) if isinstance(p, Tensor) else p for p in parts)


def own_symbols(observation: Observation) -> Tensor:
    """What each link's own port sent, [B P, ..., M]."""
    assert observation.symbols is not None
    return observation.symbols[:: observation.ports].movedim(-2, 1).flatten(0, 1)


def divided(observation: Observation) -> Observation:
    """The pilots over each port's own symbols, as if no other had sent. Where it sent none they are missing."""
    if observation.symbols is None:
        return observation
    y, mask, noise_var, symbols = observation.y, observation.mask, observation.noise_var, own_symbols(observation)
    symbols = symbols.tile((y.shape[-1] // symbols.shape[-1],))
    strength = power(symbols.detach())
    usable = strength > FAINTEST * strength.sum(-1, True) / strength.count_nonzero(-1).clamp_min(1).unsqueeze(-1)
    usable = usable if mask is None else usable & mask
    inverse = usable / torch.where(usable, symbols, 1)
    if noise_var is not None:
        noise_var = noise_var * torch.where(usable.any(-1), energy(inverse) / usable.sum(-1).clamp_min(1), 1)
    mask = None if mask is None and not may_be_clear(usable) else usable
    return observation._replace(y=y * inverse, noise_var=noise_var, mask=mask, symbols=None)


def check_codebook(codebook: Any, count: Any, antennas: int, like: Tensor) -> Tensor | None:
    """The `codebook` [C,A] in the precision and on the device of the real `like`, once it holds `count` beams."""
    is_whole = isinstance(count, Integral) and not isinstance(count, bool)
    require(is_whole and count >= 1, f"count is {count!r}; give a whole number of beams, 1 or more")
    if codebook is None:
        require(count <= antennas, f"{count} orthonormal beams do not fit {antennas} antennas; ask for fewer")
        return None
    book = as_tensor("codebook", codebook).to(like.device, like.dtype.to_complex())
    check_shape("codebook", book.shape, "CA", A=antennas)
    usable = len(book)
    if not book.is_meta:
        check_finite("codebook", book)
        usable = int(book.any(-1).sum())
    require(count <= usable, f"{count} beams are more than the codebook's {usable}; ask for fewer")
    return book


def _shared(
    leading: str, sizes: dict[str, int], device: torch.device | None, name: str, value: Any, trailing: str
) -> Tensor:
    """Accept a value that some of the `leading` axes have in common."""
    tensor, axes = as_tensor(name, value, device), leading + trailing
    shape = (1,) * (len(axes) - tensor.ndim) + tuple(tensor.shape)
    full = tuple(sizes[a] if n == 1 and a in leading else n for a, n in zip(axes, shape, strict=False))
    try:
        check_shape(name, full if len(trailing) <= tensor.ndim <= len(axes) else (), axes, **sizes)
    except InputError:
        check_shape(name, tensor.shape, axes, **sizes)
    return tensor if tensor.shape == full else tensor.expand(full)


def _at_positions(given: Observation, tones: Any, leading: str, check_values: bool) -> Observation:
    """Pilots [..., A, M] on `tones` as a flat list, with `pilot_index`."""
    require(given.phi is None and given.pilot_index is None, "give one of phi, pilot_index and tones, and only one")
    y, (rows, subcarriers) = given.y, needed_grid("tones", check_grid(given.grid, None))
    if given.beams is not None:
        shape = as_tensor("beams", given.beams, y.device).shape
        require(len(shape) >= 2, f"beams has shape {list(shape)}; give one row for each beam, [R,A]")
        rows = shape[-2]
    check_shape("with tones, y", y.shape, f"{leading}AM", A=rows)
    sizes = dict(zip(f"{leading}AM", y.shape, strict=True))
    columns = _shared(leading, sizes, y.device, "tones", tones, "M")
    is_whole = not (columns.is_floating_point() or columns.is_complex() or columns.dtype == torch.bool)
    require(is_whole, "tones must hold integers: the 0-based columns of the grid that were sounded")
    columns, mask = columns.long().unsqueeze(-2).expand(y.shape), given.mask
    if mask is not None:
        mask = as_tensor("mask", mask, y.device)
        # Sizes cannot tell [T,M] from [A,M], so only a mask with all of y's axes goes by antenna.
        if mask.ndim < y.ndim:
            mask = _shared(leading, sizes, y.device, "a mask per tone", mask, "M").unsqueeze(-2)
        mask = _shared(f"{leading}A", sizes, y.device, "mask", mask, "M").bool()
        columns = torch.where(mask, columns, 0)
    if check_values:
        check_finite("y", y if mask is None else torch.where(mask, y, 0))
        # Among flat positions, a column past the last would pass for one of the next antenna.
        low, high = extremes(columns)
        wanted = f"they are 0-based columns of the grid, from 0 to {subcarriers - 1}"
        require(low >= 0 and high < subcarriers, f"tones runs from {low} to {high}; {wanted}")
    index = columns + subcarriers * torch.arange(rows, device=y.device).unsqueeze(-1)
    return given._replace(
        y=y.flatten(-2), pilot_index=index.flatten(-2), mask=None if mask is None else mask.flatten(-2)
    )


def _every_position(y: Tensor, beams: int, subcarriers: int) -> Tensor:
    rows = beams * subcarriers
    if y.shape[-1] != rows:
        raise InputError(
            f"y has {y.shape[-1]} pilots an epoch, and {beams} beams on {subcarriers} subcarriers give {rows}; "
            "flatten beams @ H beam-major, or pass pilot_index to pick from it"
        )
    return torch.arange(rows, device=y.device).expand(y.shape)


def _check_values(observation: Observation) -> None:
    if observation.phi is not None:
        row_sums = observation.phi.detach().sum(-1)
        check_finite("phi", row_sums if observation.mask is None else torch.where(observation.mask, row_sums, 0))
    if observation.noise_var is not None:
        check_positive("noise_var", observation.noise_var)
    if observation.time is not None:
        check_rising("time", observation.time)
    positions = observation.bins
    if observation.beams is not None and observation.grid is not None:
        check_finite("beams", observation.beams)
        positions = observation.beams.shape[-2] * observation.grid[1]
    if observation.pilot_index is not None:
        low, high = extremes(observation.pilot_index)
        if low < 0 or high >= positions:
            last = positions - 1
            raise InputError(f"pilot_index runs from {low} to {high}; positions are 0-based, from 0 to {last}")
