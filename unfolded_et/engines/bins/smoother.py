"""Fixed-lag smoothing of the twin's latest epochs (Algorithm 2)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_et.engines.bins.correct import universal_threshold
from unfolded_et.engines.bins.state import BinState
from unfolded_et.sensing.operators import stack_epochs, stack_rows
from unfolded_et.settings import require_within
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.result import WindowResult
from unfolded_et.solvers.window import Window


@dataclass(frozen=True)
class SmootherSettings:
    """ET-ADMM in working units."""

    layers: int = 300
    lam_s: float = 0.1  # λ_s over √(2 ln N)
    lam_d: float = 0.5  # λ_d over √(2 ln N)
    mu: float = 0.01
    rho: float = 0.3
    tol: float = 1e-2
    tied: bool = False
    trainable: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "layers")
        require_within(self, 0, math.inf, "lam_s", "lam_d", "mu", "tol")
        require_within(self, 0, math.inf, "rho", strict=True)


class Smoother(nn.Module):
    """Solves the window of the current segment. A refresh closes one segment and anchors the next."""

    def __init__(self, settings: SmootherSettings) -> None:
        super().__init__()
        s = settings
        self.solver = ETADMM(s.layers, s.lam_s, s.lam_d, s.mu, s.rho, s.tol, trainable=s.trainable, tied=s.tied)

    def forward(self, state: BinState) -> tuple[Tensor, WindowResult]:
        """The window's epochs as known now, [B,L,N] in the user's units, and the solver's report."""
        records = state.window

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(record, name) for record in records], 1)

        # Dividing x by this moves the factor √(2 ln N) of both λ into the problem's scale.
        unit = state.unit[:, None, None] * universal_threshold(state.belief.mean.shape[-1])
        ratio = stacked("unit").unsqueeze(-1) / unit
        refreshed = stacked("refreshed").long().unsqueeze(-1)
        inside = refreshed.flip(1).cumsum(1).flip(1) == refreshed  # no refresh comes later
        continues = pad(inside[:, :-1], (0, 0, 1, 0))
        # Epochs of a closed segment keep their place with no pilots and no ties, and solve to zero.
        window = Window(
            y=stack_rows([record.y for record in records]) * ratio * inside,
            phi=stack_epochs([record.phi for record in records]).scaled(inside),
            noise_var=(ratio * unit / state.unit[:, None, None]).square().squeeze(-1),
            offset=torch.where(continues, stacked("offset"), stacked("anchor")) * ratio * inside,
            weights=stacked("weights"),
            ridge=torch.where(continues, stacked("ridge"), stacked("anchor_ridge"))
            * (state.unit[:, None] / stacked("unit")).square().unsqueeze(-1),
            transition=(stacked("transition") * continues)[:, 1:],
        )
        online = stacked("estimate") * ratio
        result = self.solver.solve(window, online * inside)
        smoothed = state.as_received(torch.where(inside, result.solution, online) * unit)
        if state.smoothed is not None and len(records) > 1:
            earlier = torch.cat([state.smoothed[:, 1 - len(records) :], smoothed[:, -1:]], 1)
            smoothed = torch.where(inside, smoothed, earlier)
        return smoothed, result
