"""The variance of a window with missing pilots.

The blocks know how many are missing, and not whether they leave a hole or an alias. So channels
drawn from the prior are sounded and estimated like the real one, and their errors are measured.
"""

import torch
from torch import Tensor

from unfolded_et.engines.spectral.descent import solve
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive, power

PROBES = 2
SHARE = 0.8  # so few draws scatter, and this keeps them from raising a variance that the blocks have right


@torch.no_grad()
def probed_variance(system: WindowSystem, seed: int, iterations: Tensor | int, tolerance: Tensor) -> Tensor:
    """[B,T,A,L] by antenna."""
    generator = torch.Generator().manual_seed(seed)

    def drawn(variance: Tensor) -> Tensor:
        # Delays run slowest, so that a link's draws do not depend on how many the batch stores.
        shape = variance.shape[-1], PROBES, 1, *variance.shape[1:-1]
        turns = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").movedim(0, -1)
        return torch.polar(variance.sqrt(), 2 * torch.pi * turns.to(variance))

    noise, cells = drawn(system.window_noise.mean(-1)[..., None, None] * system.heard), drawn(system.cells)
    solution = solve(system, system.completed(system.to_rows(system.forward(cells)) + noise), iterations, tolerance)
    missed = system.at_times(cells - system.cells * solution.score)
    missed = missed - system.remainder(solution.residual).unsqueeze(-3) * (system.times.epochs == 0)[:, None, None]
    errors = power(system.modes.unsqueeze(1) @ missed).mean(0)
    # Entry by entry they are noisy; their means over antennas and over tones are not.
    by_antenna, by_tone = errors.mean(-1, keepdim=True), errors.mean(-2, keepdim=True)
    return SHARE * by_antenna * by_tone / positive(by_tone.mean(-1, keepdim=True))
