"""Which of each epoch's pilots a model must predict from the others, and what that cannot show."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.evaluation.recording import arrived
from unfolded_et.twin.inputs import Observation

ONE_IN = 6
SHARED_FILL = 0.75  # of an epoch's antennas times its tones; with more pilots than this, the antennas share their tones
NOTABLE_GAP = 0.02  # the share of the channel that must go unsounded before it is mentioned
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no cycle of hops or beams


class Withholding(NamedTuple):
    withheld: Tensor  # [B,T,M]
    shared_tones: bool  # whether the antennas or beams hear the same tones
    cycle: int  # the epochs that hops or a sweep take to come round; 1 without them
    never_sounded: float  # the share of the channel's dimensions that no pilot reaches


def withholding(pilots: Observation, score_from: int = 0) -> Withholding:
    """Every sixth pilot, others in each epoch. The values of y play no part.

    Where antennas share their tones, a tone is withheld from all, since its neighbours on the array would give it
    away. Under hops or a sweep that tests only the freshest part of the channel, whose parts are 0 to cycle - 1
    epochs old. A wholly withheld epoch tests the age `cycle`, so enough are added to make the mean age right.
    A link's first pilots are left alone: their pattern decides how it is tracked.
    """
    present = arrived(pilots)
    heard, epochs = present.any(-1), torch.arange(present.shape[1])
    scored = (heard.cumsum(1) > 1) & (epochs >= score_from)
    rank, shared, cycle = present.cumsum(-1) - 1, False, 1
    if pilots.pilot_index is not None:
        sounded, tone = _on_grid(pilots, present)
        rows, tones = sounded.any(-1), sounded.any(-2)
        shared = bool(sounded.sum() > SHARED_FILL * (rows.sum(-1) * tones.sum(-1)).sum())
        if shared:
            rank, cycle = (tones.cumsum(-1) - 1).gather(-1, tone), _cycle(pilots, rows, tones)
    groups = (rank * present).amax(-1, keepdim=True) + 1
    period = groups.clamp_max(ONE_IN)
    turn = (epochs.unsqueeze(-1) * GOLDEN % 1 * period).long()
    whole = epochs * math.sqrt(2) % 1 < (cycle - 1) / (2 * cycle)
    withheld = ((rank % period == turn) | whole.unsqueeze(-1)) & present & scored.unsqueeze(-1)
    return Withholding(withheld, shared, cycle, never_sounded(pilots))


def tone_numbers(pilots: Observation) -> Tensor:
    assert pilots.grid is not None
    return torch.tensor(pilots.subcarrier_index or range(pilots.grid[1]))


def _on_grid(pilots: Observation, present: Tensor) -> tuple[Tensor, Tensor]:
    """What each epoch sounds [B,T,antenna or beam,K], and each pilot's place among the K [B,T,M]; tones rise."""
    assert pilots.grid is not None and pilots.pilot_index is not None
    rows, subcarriers = pilots.grid[0] if pilots.beams is None else pilots.beams.shape[-2], pilots.grid[1]
    tone = tone_numbers(pilots).argsort().argsort()[pilots.pilot_index % subcarriers]
    place = torch.where(present, pilots.pilot_index // subcarriers * subcarriers + tone, rows * subcarriers)
    sounded = present.new_zeros(*present.shape[:2], rows * subcarriers + 1).scatter_(-1, place, True)
    return sounded[..., :-1].unflatten(-1, (rows, subcarriers)), tone


def _cycle(pilots: Observation, rows: Tensor, tones: Tensor) -> int:
    """What a trajectory reaches of the band and the array, over what one epoch does."""

    def width(chosen: Tensor) -> Tensor:
        place, count = torch.arange(chosen.shape[-1]), chosen.sum(-1)
        span = (place * chosen).amax(-1) - torch.where(chosen, place, len(place)).amin(-1)
        return (span * count / (count - 1).clamp_min(1)).clamp_min(1)

    ever = rows.any(1).sum(-1) if pilots.beams is None else _rank(pilots.beams * rows.unsqueeze(-1))
    reached = (width(tones.any(1)) * ever).unsqueeze(-1) / (width(tones) * rows.sum(-1))
    return max(1, round(float(reached[rows.any(-1)].median())))


def _rank(rows: Tensor) -> Tensor:
    """[B] of all epochs' `rows` [B,T,R,A] together."""
    return torch.linalg.matrix_rank(rows.flatten(1, 2))


def never_sounded(pilots: Observation) -> float:
    present = arrived(pilots)
    if pilots.phi is not None:
        # A matrix that changes at all is taken to have new rows in every epoch.
        changes = 1 + sum(not pilots.phi[0, t].equal(pilots.phi[0, t - 1]) for t in range(1, present.shape[1]))
        return max(0.0, 1 - changes * present.shape[-1] / pilots.bins)
    if not present.any():
        return 1.0
    sounded = _on_grid(pilots, present)[0][present.flatten(1).any(-1)]
    if pilots.beams is None:
        return 1 - float(sounded.any(1).float().mean())
    beams = pilots.beams[present.flatten(1).any(-1)] * sounded.any(-1, keepdim=True)
    return 1 - float((sounded.any(1).any(1).float().mean(-1) * _rank(beams) / beams.shape[-1]).mean())
