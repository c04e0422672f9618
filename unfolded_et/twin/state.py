"""What a tracker carries from one epoch to the next. An engine may add fields of its own, in a subclass."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.sensing.checks import check_finite, check_positive, check_shape
from unfolded_et.sensing.grid import Grid, to_channel
from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, power
from unfolded_et.twin.belief import Belief, PlainBelief
from unfolded_et.twin.clock import Clock
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.parts import map_tensors, stored

UPDATE, REFRESH, HOLD = 0, 1, 2
DECISION_NAMES = ("update", "refresh", "hold")
MAP_ERROR = 0.01  # a map without a variance is taken as accurate to 20 dB
MAP_ERROR_OFF_SUPPORT = 0.1  # the share of that error spread evenly over all bins


@stored("prediction")
class Prediction(NamedTuple):
    """A later epoch, in the user's units. The last two are None without a grid."""

    x_ahead: Tensor  # [B, N]
    x_ahead_variance: Tensor  # [B, N]
    H_ahead: Tensor | None  # [B, A, K]
    H_ahead_variance: Tensor | None  # [B, A, K]


def _of(part: str, name: str) -> Any:
    return property(lambda state: getattr(getattr(state, part), name, None))


@stored("state")
@dataclass(frozen=True, eq=False, repr=False)
class TwinState:
    """A tracker's state after an epoch. Read its properties, `age`, `decision`, `smoothed`, `csi()` and `beam()`."""

    belief: Belief  # in working units, where the noise has about the power one
    unit: Tensor  # [B] the size of one working unit in the user's units
    age: Tensor  # [B] epochs since the last refresh
    decision: Tensor  # [B] 0 update, 1 refresh, 2 hold
    started: Tensor  # [B] false until the first pilots or map
    layout: LinkLayout = field(default_factory=LinkLayout)
    clock: Clock = field(default_factory=Clock)
    smoothed: Tensor | None = None  # [B, lag + 1 at most, N] the latest epochs as known now, oldest first
    prediction: Prediction | None = None  # if the step had `ahead`

    x_ahead, x_ahead_variance, H_ahead, H_ahead_variance = (_of("prediction", name) for name in Prediction._fields)
    grid, array, subcarrier_index, delay_range = (_of("layout", name) for name in LinkLayout._fields)
    time, interval = _of("clock", "time"), _of("clock", "interval")

    @classmethod
    def of(cls, state: "TwinState") -> Self:
        """Any `state` as one of this class, with the fields that the two share."""
        if type(state) is cls:
            return state
        return cls(**{each.name: getattr(state, each.name) for each in fields(cls) if hasattr(state, each.name)})

    @property
    @own_settings
    def x_hat(self) -> Tensor:
        """The channel in angle-delay bins, [B,N]."""
        return self._mean() * self.unit.unsqueeze(-1)

    @property
    @own_settings
    def variance(self) -> Tensor:
        """The error variance that the tracker claims for each bin, [B,N]."""
        return self._variance()

    @property
    @own_settings
    def confidence(self) -> Tensor:
        """How surely each bin holds a path, from 0 to 1, [B,N]."""
        return self._confidence().clamp(0, 1)

    @property
    @own_settings
    def H_hat(self) -> Tensor | None:
        """The channel as [B, antenna, subcarrier]; None without a grid."""
        return None if self.grid is None else self._channel()

    @property
    @own_settings
    def H_variance(self) -> Tensor | None:
        """The error variance that the tracker claims for each entry of `H_hat`."""
        return None if self.grid is None else self._channel_variance()

    @property
    @own_settings
    def coherence(self) -> Tensor:
        """How far the next packet's common phase and timing can be foreseen, from 0 to 1, [B]."""
        found = self._coherence()
        return torch.ones_like(self.unit) if found is None else found

    @property
    def gap(self) -> Tensor:
        """The epochs [B] from the sounding before to the one in hand."""
        return torch.ones_like(self.unit) if self.interval is None else self.interval

    def on_grid(self) -> tuple[Tensor, Tensor]:
        """`H_hat` and `H_variance`, which the caller cannot do without."""
        if self.grid is None:
            raise InputError(
                "the state has no grid; track with grid=(antennas, subcarriers), or use ahead= for x_ahead"
            )
        return self._channel(), self._channel_variance()

    @own_settings
    def csi(self, grid: Grid | None = None) -> Tensor:
        """The channel as [B, antenna, subcarrier]. See eq:step-query."""
        grid = grid or self.grid
        if grid is None or grid[0] * grid[1] != self.belief.bins:
            raise InputError(f"pass grid=(antennas, subcarriers) with product {self.belief.bins}")
        return to_channel(self.x_hat, grid)

    @own_settings
    def beam(self) -> Tensor:
        """The unit-norm matched beam w [B,N], for the gain |wᴴx|²; zero while nothing is known."""
        mean = self._mean()
        return mean / energy(mean).clamp_min(NEGLIGIBLE).sqrt().unsqueeze(-1)

    def check_fits(self, trajectories: int, bins: int, layout: LinkLayout) -> None:
        """Refuse to go on with pilots from another link."""
        self.layout.check_agrees(layout)
        if (len(self.unit), self.belief.bins) != (trajectories, bins):
            raise InputError(
                f"the state has {len(self.unit)} trajectories on a grid of {self.belief.bins} bins and the pilots "
                f"{trajectories} on {bins}; use the state that belongs to these pilots, or start a new one"
            )

    def with_layout(self, given: LinkLayout) -> Self:
        """With whatever is `given` of the link's layout; it remembers the rest."""
        layout = self.layout.completed(given)
        return self if layout == self.layout else replace(self, layout=layout)

    def as_map(self) -> Self:
        """The same link with only its estimate and variance, from which any tracker can go on."""
        belief = PlainBelief(self._mean(), self.variance / self.unit.square().unsqueeze(-1), self.confidence)
        return self.of(TwinState(belief, self.unit, 0 * self.age, self.decision, self.started, self.layout, self.clock))

    def later(self, belief: Belief, epochs: float) -> Self:
        """The state whose queries give a prediction, from the `belief` about the channel so many `epochs` on."""
        return replace(self, belief=belief)

    def detach(self) -> Self:
        """The same state cut from the autograd graph."""
        return map_tensors(Tensor.detach, self)

    def like(self, example: Tensor) -> Self:
        """The same state in the precision and on the device of the complex `example`. Times are not rounded."""

        def converted(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(example.device, example.dtype.to_real())
            return tensor.to(example.device, example.dtype if tensor.is_complex() else tensor.dtype)

        return replace(map_tensors(converted, replace(self, clock=Clock())), clock=self.clock.like(example))

    def _mean(self) -> Tensor:
        return self.belief.mean

    def _variance(self) -> Tensor:
        return self.belief.variance * self.unit.square().unsqueeze(-1)

    def _confidence(self) -> Tensor:
        return self.belief.confidence

    def _channel(self) -> Tensor:
        return self.belief.channel(self.grid) * self.unit[:, None, None]

    def _channel_variance(self) -> Tensor:
        return self.belief.channel_variance(self.grid) * self.unit.square()[:, None, None]

    def _coherence(self) -> Tensor | None:
        return self.belief.coherence()

    def __repr__(self) -> str:
        batch, bins = self.belief.mean.shape
        return f"TwinState(B={batch}, N={bins}, {self.belief.mean.dtype}, {self.unit.device})"


def from_map(x0: Tensor, v0: Tensor | None, confidence: Callable[[Tensor], Tensor]) -> TwinState:
    """eq:ckm-map, eq:ckm-initialization."""
    check_shape("x0", x0.shape, "BN")
    if v0 is None:
        v0 = MAP_ERROR * torch.lerp(power(x0), power(x0).mean(-1, keepdim=True), MAP_ERROR_OFF_SUPPORT)
    check_shape("v0", v0.shape, "BN", B=x0.shape[0], N=x0.shape[1])
    check_finite("x0", x0)
    check_positive("v0", v0, or_zero=True)
    v0 = v0.to(x0.dtype.to_real())
    level = (power(x0) + v0).mean(-1).detach()
    unit = torch.where(level > 0, level, 1).sqrt()
    mean, age = x0 / unit.unsqueeze(-1), torch.zeros(len(x0), dtype=torch.int64, device=x0.device)
    return TwinState(
        PlainBelief(mean, v0 / unit.square().unsqueeze(-1), confidence(mean)), unit, age, age + HOLD, level > 0
    )
