"""Which beams to sound next."""

from torch import Tensor

from unfolded_et.engines.unrolled.answer import bin_variances, unheard_variance
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.beams import best_beams
from unfolded_et.sensing.tensors import power

HORIZON = 2.0  # epochs; a sounding also serves the ones after it
ARRIVING = 0.05  # of the mean mode's power in an epoch: a mode that is predicted to stay empty may not
UNHEARD_FIRST = 100.0


def next_beams(memory: Memory, layout: Layout, count: int, codebook: Tensor | None) -> Tensor:
    """[B,count,A]: rows of the `codebook` [C,A], or else of the link's own modes."""
    modes = memory.basis(layout).complex()
    book = (modes / power(modes).sum(1, keepdim=True).sqrt()).mH.resolve_conj() if codebook is None else codebook[None]
    noise = memory.noise.exp().mean(1, keepdim=True) * (layout.tones / layout.width)
    predicted = bin_variances(memory, (memory.mean_age(layout) + HORIZON)[..., None])[:, 0]
    arrived = ARRIVING * memory.power / layout.antennas * (memory.silence + memory.interval)
    variance = predicted + arrived + UNHEARD_FIRST * unheard_variance(memory) + 1e-6 * noise
    rows = best_beams(book, modes, count, variance, noise)
    return book.expand(len(modes), -1, -1).take_along_dim(rows.unsqueeze(-1), 1)
