"""Precision and variance for a window with missing pilots, where the blocks are only a rough guide.

Channels drawn from the prior are sounded and estimated like the real one. Their errors are known,
and include whatever the pattern leaves unresolved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive, power

PROBES = 3


class Probed(NamedTuple):
    precision: Tensor  # [B, V, A, D]
    variance: Tensor  # [B, T, A, L] by antenna


@torch.no_grad()
def probed(system: WindowSystem, seed: int, iterations: int, tolerance: Tensor | float) -> Probed:
    generator = torch.Generator().manual_seed(seed)

    def drawn(variance: Tensor) -> Tensor:
        # Delays run slowest, so that a link's draws do not depend on how many the batch stores.
        shape = variance.shape[-1], PROBES, 1, *variance.shape[1:-1]
        turns = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").movedim(0, -1)
        return torch.polar(variance.sqrt(), 2 * torch.pi * turns.to(variance))

    noise = drawn(system.noise * system.heard)
    cells = drawn(system.cells)
    score = system.solve(system.forward(cells) + noise, iterations, tolerance).score
    errors = power(system.modes.unsqueeze(1) @ system.at_times(cells - system.cells * score)).mean(0)
    # So few draws are noisy entry by entry; their means over antennas and over tones are not.
    pooled = (
        errors.mean(-1, keepdim=True) * errors.mean(-2, keepdim=True) / positive(errors.mean((-2, -1), keepdim=True))
    )
    faded = (1 - system.times.coherence.square()) @ system.cells.sum(-1) @ power(system.modes).mT
    return Probed(power(score).mean(0), pooled + faded.unsqueeze(-1))
