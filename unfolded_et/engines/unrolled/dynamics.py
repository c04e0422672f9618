"""How a bin fades: a band-limited process of ORDER states, with a Doppler shift and a spread of its own.

In units of one over the spread, ds/dt = A s + noise, where A turns each state into the next and the last one leaks.
At rest every state has the bin's power, and the first is the channel.
"""

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import doppler
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tracing import constant

FIRST_SPREAD = 0.15  # radians an epoch
COUPLINGS, LEAK = (1.0, 1.3, 1.5), 1.2  # about a Gaussian spectrum
LONGEST = 1e4  # epochs; nothing is left of a channel by then, and its phases still fit single precision
# Of a bin's power. It keeps a covariance positive in spite of rounding.
LEAST_NEWS = 2e-6


def _expansion() -> tuple[Tensor, Tensor, Tensor]:
    """exp(A t) = I + Σ weight · (e^(decay t) (cos, sin)(turn t) - (1, 0)), over A's pairs of eigenvalues."""
    upper = torch.tensor(COUPLINGS, dtype=torch.float64, device="cpu").diag(1)
    generator = upper - upper.T
    generator[-1, -1] = -LEAK
    roots, vectors = torch.linalg.eig(generator)
    chosen = roots.imag > 0
    parts = 2 * (vectors.T[:, :, None] * vectors.inverse()[:, None])[chosen].flatten(1)
    return (
        roots[chosen].real[:, None].clone(),
        roots[chosen].imag[:, None].clone(),
        torch.cat([parts.real, -parts.imag]).T,
    )


EXPANSION = _expansion()


def transition(time: Tensor, rows: int = ORDER) -> Tensor:
    """The first `rows` of exp(A t), [..., rows, R, M, D], for `time` [..., M, D] = spread × epochs."""
    decay, turn, weight = (constant(part, time) for part in EXPANSION)
    flat = time.flatten(-2).unsqueeze(-2)
    size, angle = (decay * flat).exp(), turn * flat
    change = weight[: rows * ORDER] @ torch.cat([size * angle.cos() - 1, size * angle.sin()], -2)
    return change.unflatten(-1, time.shape[-2:]).unflatten(-3, (rows, ORDER)) + identity(time)[:rows]


def identity(like: Tensor) -> Tensor:
    """[R,R,1,1]."""
    return torch.eye(ORDER, dtype=like.dtype, device=like.device)[..., None, None]


def diagonal(variances: Tensor) -> Tensor:
    """[B,R,M,D] -> [B,R,R,M,D]."""
    return variances[:, None] * identity(variances)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Bin by bin: [..., R', R, M, D] and [..., R, M, D] -> [..., R', M, D]."""
    return (matrix * vector.unsqueeze(-4)).sum(-3)


def spread_of(memory: Memory) -> Tensor:
    """[B,M,D] in radians an epoch."""
    return FIRST_SPREAD * memory.spread.exp()


def predicted(memory: Memory, epochs: Tensor) -> Memory:
    """So many `epochs` [B,1,1] later. The covariance stays as it was at a sounding: each tone has an age of its own."""
    carried = transition(spread_of(memory) * epochs)
    mean = Planes.unpacked(times(carried[:, None], memory.mean)) * Planes.phasor(memory.shift * epochs)[:, None]
    return memory._replace(
        mean=mean.packed(),
        bank=doppler.later(memory.bank, epochs),
        age=(memory.age + epochs).clamp_max(LONGEST),
        interval=(memory.interval + epochs).clamp_max(LONGEST),
    )


def aged(memory: Memory, epochs: Tensor) -> Tensor:
    """The covariance [B,R,R,M,D] on a tone of that age: F P Fᵀ + level (I - F Fᵀ)."""
    carried, at_rest = transition(spread_of(memory) * epochs), memory.level[:, None, None] * identity(epochs)
    half = times((memory.covariance - at_rest)[:, None], carried)
    return times(carried[:, None], half) + at_rest * (1 + LEAST_NEWS)


def aged_column(memory: Memory, epochs: Tensor) -> Tensor:
    """The first column [B,R,M,D] of `aged`."""
    carried, at_rest = transition(spread_of(memory) * epochs), memory.level[:, None, None] * identity(epochs)
    return times(carried, times(memory.covariance - at_rest, carried[:, 0])) + at_rest[:, 0] * (1 + LEAST_NEWS)


def aged_variance(memory: Memory, epochs: Tensor) -> tuple[Tensor, Tensor]:
    """The channel's variance [B,J,M,D] at J ages [B,J,1,1]: the error that is carried, and the fading since."""
    row = transition(spread_of(memory)[:, None] * epochs, 1)[:, :, 0]
    carried = (row * times(memory.covariance[:, None], row)).sum(2)
    return carried.relu(), memory.level[:, None] * (1 - row.square().sum(2)).relu()
