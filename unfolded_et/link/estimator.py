"""A tracker behind Sionna's interface for channel estimators (the `sionna` extra)."""

import math
import os
from collections.abc import Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.link.bundles import in_bundles, or_in_bundles, tracked_in
from unfolded_et.link.continuity import Memory
from unfolded_et.link.misfit import misfit
from unfolded_et.link.pilots import Sounding, pilot_groups
from unfolded_et.link.slots import Estimate, SlotTracker
from unfolded_et.memory import require_memory
from unfolded_et.models.loading import load
from unfolded_et.radio.engine import RadioEngine
from unfolded_et.sensing.checks import check_finite, check_positive
from unfolded_et.settings import require
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.tracker import Tracker

try:
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid
except ImportError:
    raise InputError("SionnaEstimator needs the extra: pip install '.[sionna]'") from None

LEAST_NOISE = 1e-30  # stands in for no = 0


class _Kept(NamedTuple):
    """Of one group of streams, from the slots before."""

    bundles: tuple[Memory, ...] | None = None
    residual: Tensor | None = None


def _without_gains(tracker: Tracker) -> Tracker:
    """A gain known only at the pilots would not fit the other symbols. But `no` omits what spills between symbols."""
    if not any(isinstance(part, RadioEngine) and part.follows.gains for part in tracker.modules()):
        return tracker
    steady = deepcopy(tracker, {id(weights): weights for weights in tracker.parameters()})
    for engine in (part for part in steady.modules() if isinstance(part, RadioEngine)):
        engine.follows = engine.follows._replace(gains=False, noise=True)
    return steady


class SionnaEstimator(BaseChannelEstimator):
    """Each call is the next slot. A link whose earlier slots do not foresee it is estimated from that slot alone.

    Args:
        resource_grid: The link's. Streams may share resource elements through codes, as DMRS ports do.
        model: Anything that `load` takes, or a tracker.
        array: The shape of a receiver's antenna axis, last fastest.
        bundle: How many resource blocks share a precoder, from the first subcarrier on. By default, all.
        slot_period: OFDM symbols from the start of one call's slot to the next. By default, the grid's own number.
        differentiable: Let gradients reach this slot's y, `no` and pilots, and the model's unfrozen weights.
        precision, device: As for any Sionna block.
    """

    @own_settings
    def __init__(
        self,
        resource_grid: ResourceGrid,
        model: str | os.PathLike[str] | Tracker = "learned",
        *,
        array: Sequence[int] | None = None,
        bundle: int | None = None,
        slot_period: float | None = None,
        differentiable: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        require(
            isinstance(resource_grid, ResourceGrid),
            f"a {type(resource_grid).__name__} is no ResourceGrid; pass the link's, such as transmitter.resource_grid",
        )
        super().__init__(resource_grid, precision=precision, device=device)
        symbols, tones = resource_grid.num_ofdm_symbols, tuple(resource_grid.effective_subcarrier_ind.tolist())
        period = symbols if slot_period is None else slot_period
        require(
            isinstance(period, Real) and symbols <= period < math.inf,
            f"slot_period is {period!r}; give a number of OFDM symbols, at least the grid's {symbols}",
        )
        require(
            bundle is None or (isinstance(bundle, Integral) and not isinstance(bundle, bool) and bundle > 0),
            f"bundle is {bundle!r}; give the whole number of resource blocks that share a precoder, or None for all",
        )
        self._bundle = bundle
        self.tracker = model if isinstance(model, Tracker) else load(model).to(self.device)
        self._track = SlotTracker(_without_gains(self.tracker), symbols, period, tones, array)
        self.differentiable = differentiable
        self._slot_shape = symbols, resource_grid.fft_size
        self._pilots = self._on_grid(self._pilot_pattern.pilots).detach()
        self._groups = pilot_groups(self._pilots)
        self.reset()

    def reset(self) -> None:
        """Forget the links. Before a new draw of the channel, this spares the work of finding that out."""
        self._memories = [_Kept()] * len(self._groups)
        self._slot = 0
        self._balance: Tensor | None = None

    @torch.compiler.disable
    @own_settings
    def call(self, y: Tensor, no: Tensor | float, pilots: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var` [batch, rx, rx antenna, tx, stream, symbol, effective subcarrier].

        y is [batch, rx, rx antenna, symbol, fft_size], and `no` has the first 0 to 3 of those axes.
        `pilots` [tx, stream, pilot] are those sent in this slot, if they are not the grid's `pilot_pattern.pilots`.
        """
        self._check_slot(y)
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            self._follow_pilots(self._pilot_pattern.pilots if pilots is None else self._checked(pilots))
            return self._estimate(y, no)

    def _estimate(self, y: Tensor, no: Tensor | float) -> tuple[Tensor, Tensor]:
        noise = self._noise_by_antenna(no, y)
        # A tracker takes one noise level per link. Gains that changed from slot to slot would look like fading.
        balance = (noise / noise.mean(-1, keepdim=True)).sqrt().detach() if self._balance is None else self._balance
        noise, gain = (noise / balance.square()).mean(-1).flatten(), balance.flatten(0, 1)[..., None, None]
        received = self._remove_nulled_scs(y).flatten(0, 1) / gain
        soundings = [group.soundings(received, noise) for group in self._groups]
        if self._balance is None:
            self._check_memory(soundings, y)
        memories, estimates = zip(*map(self._track_group, self._memories, soundings), strict=True)
        channels, variances = zip(*estimates, strict=True)
        order = torch.tensor([stream for group in self._groups for stream in group.streams]).argsort()
        h_hat = torch.cat(channels, 1)[:, order]
        leaks = (group.leakage(h_hat) for group in self._groups)
        err_var = torch.cat([own + leak for own, leak in zip(variances, leaks, strict=True)], 1)[:, order]
        # A graph that reached back into earlier slots would be gone after their own backward pass.
        self._memories = [map_tensors(Tensor.detach, m) if h_hat.requires_grad else m for m in memories]
        self._balance, self._slot = balance, self._slot + 1
        shape = *y.shape[:3], *self._pilot_pattern.mask.shape
        gain = gain.unsqueeze(2)
        return (h_hat.transpose(1, 2) * gain).reshape(shape), (err_var.transpose(1, 2) * gain.square()).reshape(shape)

    def _track_group(self, kept: _Kept, soundings: list[Sounding]) -> tuple[_Kept, Estimate]:
        bundles = in_bundles(self._track, soundings, self._bundle)
        require(
            self._bundle is None or all(each.can_tell_streams() for each in bundles),
            f"with bundle={self._bundle}, a bundle has too few pilots to tell each stream's channel; use wider bundles",
        )
        memories, estimate = tracked_in(bundles, kept.bundles, self._slot)
        if self._bundle is None:
            estimate = or_in_bundles(estimate, self._track, soundings)
        added, residual = misfit(estimate, soundings, kept.residual, self._slot)
        return _Kept(memories, residual), estimate._replace(variance=estimate.variance + added)

    def _checked(self, pilots: Tensor) -> Tensor:
        shape = self._pilot_pattern.pilots.shape
        require(
            isinstance(pilots, Tensor) and pilots.shape == shape,
            f"pilots has shape {list(getattr(pilots, 'shape', ()))}; "
            f"give a tensor {list(shape)}, as the grid's pilot_pattern.pilots",
        )
        check_finite("pilots", pilots)
        return pilots

    def _on_grid(self, pilots: Tensor) -> Tensor:
        """[P,S,K], zero where a stream sends none."""
        mask, pilots = self._pilot_pattern.mask.to(self.device).bool(), pilots.to(self.device, self.cdtype)
        return pilots.new_zeros(mask.shape).masked_scatter(mask, pilots).flatten(0, 1)

    def _follow_pilots(self, sent: Tensor) -> None:
        """Pilots can change between slots, as NR's scrambling does."""
        pilots = self._on_grid(sent)
        if pilots.requires_grad or self._pilots.requires_grad or not torch.equal(pilots, self._pilots):
            streams = [group.streams for group in self._groups]
            moved = not torch.equal(pilots.bool(), self._pilots.bool())
            self._pilots, self._groups = pilots, pilot_groups(pilots)
            if moved or streams != [group.streams for group in self._groups]:
                self.reset()

    def _check_memory(self, soundings: list[list[Sounding]], y: Tensor) -> None:
        links, antennas = y.shape[0] * y.shape[1], y.shape[2]
        size = sum(group[0].symbols.shape[1] * self._track.bytes_per_stream(group) for group in soundings)
        if torch.is_grad_enabled():  # every sounding's work is then kept
            size *= max(map(len, soundings))
        what = f"tracking {links * len(self._pilots):,} streams on {antennas} x {self._pilots.shape[-1]:,} entries"
        require_memory(links * size, what, "lower the batch size", y.device)

    def _check_slot(self, y: Tensor) -> None:
        require(
            isinstance(y, Tensor) and y.is_complex() and y.ndim == 5 and y.shape[3:] == self._slot_shape,
            f"y has shape {list(getattr(y, 'shape', ()))}; give one slot as a complex tensor "
            f"[batch, rx, rx antenna, {self._slot_shape[0]}, {self._slot_shape[1]}]",
        )
        if self._balance is not None and y.shape[:3] != self._balance.shape:
            raise InputError(
                f"the batch size, receivers and antennas changed from {list(self._balance.shape)} to "
                f"{list(y.shape[:3])}; each call is the next slot of the same links, so call reset() before new ones"
            )

    def _noise_by_antenna(self, no: Tensor | float, y: Tensor) -> Tensor:
        """[batch, rx, rx antenna]."""
        noise, links = torch.as_tensor(no, dtype=self.dtype, device=y.device), y.shape[:3]
        require(
            noise.ndim <= 3 and all(size in (1, full) for size, full in zip(noise.shape, links, strict=False)),
            f"no has shape {list(noise.shape)}; give a number, or the first 1 to 3 axes of {list(links)}",
        )
        check_positive("no", noise, or_zero=True)
        return noise.reshape(noise.shape + (1,) * (3 - noise.ndim)).expand(links).clamp_min(LEAST_NOISE)
