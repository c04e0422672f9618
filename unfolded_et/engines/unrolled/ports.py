"""Links that share a receiver's pilots."""

import math

import torch
from torch import Tensor

from unfolded_et.sensing.planes import Planes

REGULAR = 0.6  # the coherence from which two ports' symbols are taken to differ by a cyclic shift
LEAST_SHIFT = 0.02  # of the comb's range


def partners(values: Tensor, ports: int) -> Tensor:
    """[B,...] -> [B,P,...]: for each link, the values of all its receiver's ports."""
    return values.unflatten(0, (-1, 1, ports)).expand(-1, ports, *[-1] * values.ndim).flatten(0, 1)


def summed(values: Tensor, ports: int) -> Tensor:
    """For each link of `values` [N,B,...], the sum over its receiver's ports."""
    by_port = values.unflatten(1, (-1, ports))
    return by_port.sum(2, keepdim=True).expand_as(by_port).flatten(1, 2)


def against_partners(symbols: Planes, ports: int) -> Planes:
    """[B,1,F] -> [B,P,1,F]: what is left of each port's symbols once the link's own are undone."""
    return symbols[:, None].conj() * symbols.each(lambda plane: partners(plane, ports))


def room_between(symbols: Planes, ports: int, period: Tensor) -> Tensor:
    """[B,2,1]: how far before and after a link's own paths the next port's appear, as shares of the comb's range.

    A cyclic shift turns by the same angle from each pilot to the next, and a code of length four to the second next.
    """
    left = against_partners(symbols, ports)[:, :, 0]
    tone = torch.arange(left.re.shape[-1], device=period.device)
    room = torch.ones_like(left.re[..., :2])
    for teeth in (2, 1):
        further = ((tone + teeth * period.round().long()) % len(tone)).expand_as(left.re)
        turn = (left * Planes(left.re.gather(-1, further), -left.im.gather(-1, further))).sum(2)
        after = turn.angle() / (2 * math.pi) % 1
        shifts = torch.where((after - 0.5).abs() < 0.5 - LEAST_SHIFT, torch.cat([1 - after, after], -1) / teeth, 1)
        room = torch.where(turn.power() > (REGULAR * left.power().sum(-1, keepdim=True)).square(), shifts, room)
    return room.amin(1)[..., None]
