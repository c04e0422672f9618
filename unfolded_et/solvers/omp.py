"""Orthogonal matching pursuit."""

import torch
from torch import Tensor

from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import energy, may_be_set, positive, power
from unfolded_et.solvers.debias import Support, debias


def omp(
    r: Tensor,
    phi: PilotOperator,
    limit: int,
    stop_energy: Tensor,
    weights: Tensor | float = 1.0,
    least_match: float = 0.0,
) -> Tensor:
    """Fit r [B,M] with at most `limit` columns: [B,N].

    A column's match is the residual energy along it, over its squared weight [B,N]. The pursuit
    stops at residual energy `stop_energy` [B], or when no match exceeds `least_match`.
    """
    solution = r.new_zeros(len(r), phi.shape[-1])
    index = torch.zeros(len(r), 0, dtype=torch.int64, device=r.device)
    active, residual = index.bool(), r
    scale = positive(phi.column_energy * weights**2)
    for _ in range(min(limit, *phi.shape[-2:])):
        match, best = (power(phi.adjoint(residual)) / scale).scatter(-1, index, -1).max(-1, keepdim=True)
        # A stopped problem stays stopped, whatever its batch mates go on to do.
        joins = (energy(residual) > stop_energy).unsqueeze(-1) & (match > least_match) & active.all(-1, keepdim=True)
        if not may_be_set(joins):
            break
        index, active = torch.cat([index, best], -1), torch.cat([active, joins], -1)
        solution = debias(r, phi, Support(index, active))
        residual = r - phi.apply(solution)
    return solution
