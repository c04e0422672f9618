"""Orthogonal matching pursuit."""

import torch
from torch import Tensor

from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.tensors import energy, may_be_set, positive, power
from unfolded_et.solvers.debias import Support, debias


def omp(r: Tensor, phi: PilotOperator, limit: int, stop_energy: Tensor) -> Tensor:
    """Fit r [B,M] with at most `limit` columns, stopping at residual energy `stop_energy` [B]: [B,N]."""
    solution = r.new_zeros(len(r), phi.shape[-1])
    index = torch.zeros(len(r), 0, dtype=torch.int64, device=r.device)
    active, residual = index.bool(), r
    for _ in range(min(limit, *phi.shape[-2:])):
        unfinished = energy(residual) > stop_energy
        if not may_be_set(unfinished):
            break
        match = power(phi.adjoint(residual)) / positive(phi.column_energy)
        index = torch.cat([index, match.scatter(-1, index, -1).argmax(-1, keepdim=True)], -1)
        active = torch.cat([active, unfinished.unsqueeze(-1)], -1)
        solution = debias(r, phi, Support(index, active))
        residual = r - phi.apply(solution)
    return solution
