"""Which beams to sound next."""

import torch
from torch import Tensor

from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.sensing.beams import best_beams
from unfolded_et.sensing.tensors import energy, positive, power

EXPLORING = 0.25  # the share of the beams that go to the directions unheard for longest
SEARCHING = 0.75  # and while the link does not behave as predicted


def chosen_rows(
    system: WindowSystem, codebook: Tensor, count: int, blind: Tensor, alarmed: Tensor, epoch: int
) -> Tensor:
    """`count` different rows [B,count] of the `codebook` [B or 1, C, A], for the `system`'s last time.

    The first remove the most predicted error. An empty direction is predicted to stay empty, so
    the last are spent on the longest unheard: all, while a link is `blind` [B].
    """
    (links, _, antennas, _), layout = system.shape, system.layout
    variance, noise = system.unknown[:, -len(layout.offsets) :].mean(1), system.window_noise[:, :1].mean(-1, True)
    best = best_beams(codebook, system.modes.detach(), count, variance, noise)

    # A direction outside the window waits for its turn, so that all come round.
    turn = (torch.arange(antennas, device=blind.device) - epoch * max(round(EXPLORING * count), 1)) % antennas
    longest = layout.ages[-1] + 2 - turn / antennas
    wait = torch.where(system.shares > 0.5, layout.ages.unsqueeze(-1), longest).amin(1)
    exploring = torch.where(alarmed, SEARCHING, EXPLORING).masked_fill(blind, 1) * count
    # With few beams, exploring comes to one in every few epochs.
    exploring = (exploring + (epoch * EXPLORING * count) % 1).floor()

    shares = power(codebook @ system.modes.detach()) / positive(energy(codebook)).unsqueeze(-1)
    chosen, taken = [], energy(codebook).expand(links, -1) == 0
    for place in range(count):
        overdue = (shares @ (wait + 1).unsqueeze(-1)).squeeze(-1).masked_fill(taken, -1).argmax(-1)
        chosen.append(row := torch.where(count - place <= exploring, overdue, best[:, place]).unsqueeze(-1))
        taken, wait = taken.scatter(-1, row, True), wait * (1 - shares.take_along_dim(row.unsqueeze(-1), 1).squeeze(1))
    return torch.cat(chosen, -1)
