"""What an iterative solver returns."""

from typing import NamedTuple

from torch import Tensor

# A problem is frozen as it converges. Asking whether all have makes an accelerator wait, so it is done this seldom.
LAYERS_PER_LOOK = 4


class SolverResult(NamedTuple):
    solution: Tensor  # [B, N]
    iterations: Tensor  # [B] layers that each problem used
    converged: Tensor  # [B] whether its last layer met the tolerance


class WindowResult(NamedTuple):
    solution: Tensor  # [B, L, N]
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    primal_residual: Tensor  # [B] eq:admm-primal-residual
    dual_residual: Tensor  # [B] eq:admm-dual-residual
