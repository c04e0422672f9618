"""Which beams to sound next."""

from torch import Tensor

from unfolded_et.engines.unrolled.answer import bin_variances, unheard_variance
from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.sensing.beams import best_beams
from unfolded_et.sensing.tensors import power

HORIZON = 2.0  # epochs; a sounding also serves the ones after it


def next_beams(memory: Memory, layout: Layout, count: int, codebook: Tensor | None) -> Tensor:
    """[B,count,A]: rows of the `codebook` [C,A], or else of the link's own modes."""
    modes = memory.basis(layout).complex()
    book = (modes / power(modes).sum(1, keepdim=True).sqrt()).mH.resolve_conj() if codebook is None else codebook[None]
    variance = bin_variances(memory, (memory.mean_age(layout) + HORIZON)[..., None])[:, 0]
    # A mode that has never been heard comes first. One that was empty is predicted to stay so, but may not.
    surprise = (
        1e-3 * memory.power / layout.antennas * (memory.silence + memory.interval) + unheard_variance(memory) * 100
    )
    noise = memory.noise.exp().mean(1, keepdim=True) * (layout.tones / layout.width)
    rows = best_beams(book, modes, count, variance + surprise + 1e-6 * noise, noise)
    return book.expand(len(modes), -1, -1).take_along_dim(rows.unsqueeze(-1), 1)
