"""A tracker's results over whole trajectories."""

from dataclasses import dataclass, fields

from torch import Tensor

from unfolded_et.twin.state import TwinState


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    state: TwinState  # after the last epoch
    x_hat: Tensor  # [B, T, N]
    variance: Tensor  # [B, T, N]
    confidence: Tensor  # [B, T, N]
    age: Tensor  # [B, T]
    decision: Tensor  # [B, T] 0 update, 1 refresh, 2 hold
    coherence: Tensor  # [B, T]
    H_hat: Tensor | None = None  # [B, T, A, K]; None without a grid
    H_variance: Tensor | None = None
    x_ahead: Tensor | None = None  # [B, T, N] row t is epoch t + `ahead` as predicted at t; None without `ahead`
    x_ahead_variance: Tensor | None = None
    H_ahead: Tensor | None = None  # [B, T, A, K]
    H_ahead_variance: Tensor | None = None
    x_smoothed: Tensor | None = None  # [B, T, N] row t as known `lag` epochs later, or at its segment's end

    def __repr__(self) -> str:
        shapes = (f"{name}={list(value.shape)}" for name, value in vars(self).items() if isinstance(value, Tensor))
        return f"Track({', '.join(shapes)}, state={self.state})"


PER_EPOCH = tuple(field.name for field in fields(Track) if field.name not in ("state", "x_smoothed"))
