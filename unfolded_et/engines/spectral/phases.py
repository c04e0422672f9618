"""Search the phases of a whole window of soundings, which no local step would find from a bad start."""

import math

import torch
from torch import Tensor

from unfolded_et.engines.spectral.view import View, barred
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.syncs import PHASE
from unfolded_et.radio.wander import PHASES
from unfolded_et.sensing.tensors import phase, phasor, positive

RATES_TRIED, SWEEPS = 256, 20
USUAL_RATE = 0.25  # radians per epoch
TEMPER = 0.8  # on the log-likelihood, which comes from spectra that are not the link's own


@torch.no_grad()
def searched(
    receiver: Receiver, gram: Tensor, free: Tensor, values: Tensor, freedom: Tensor, view: View
) -> tuple[Tensor, Tensor]:
    """The likeliest step [B,W] of the `free` soundings' phases, and the new chances [B,J] of the phase's hypotheses.

    With the soundings' pilots times the phasors u, their negative log-likelihood is uᴴ `gram` u. It is weighed for a
    phase that stands still, one that turns steadily, and one that is new in each sounding. The pilots are so many
    `values` [B], of which the channel takes `freedom` [B]; what the best phases leave beyond that scales the evidence.
    """
    links, snapshots = free.shape
    present, age = receiver.syncs[:, :snapshots, PHASE], receiver.age[:, :snapshots]
    pull = -gram * (free.unsqueeze(-1) & free.unsqueeze(1))
    pull.diagonal(0, 1, 2).zero_()

    def merit(phasors: Tensor) -> Tensor:
        """[B,n] of `phasors` [B,n,W]."""
        return torch.linalg.vecdot(phasors, phasors @ pull.mT).real

    rates = torch.fft.fftfreq(RATES_TRIED, 1 / (2 * math.pi), dtype=age.dtype, device=age.device)
    ramps = phasor(present.unsqueeze(1) + rates.unsqueeze(-1) * age.unsqueeze(1))
    by_rate = merit(ramps)
    steadiest = ramps.take_along_dim(by_rate.argmax(-1)[:, None, None], 1)

    weight = positive(pull.abs().sum(-1)).rsqrt()
    leading = torch.linalg.eigh((weight.unsqueeze(-1) * pull * weight.unsqueeze(1)).nan_to_num())[1][..., -1]
    tried = torch.cat([torch.ones_like(steadiest), steadiest, phasor(phase(leading)).unsqueeze(1)], 1)
    for _ in range(SWEEPS):
        tried = phasor(phase(tried + phasor(phase(tried @ pull.mT))))
    best, start = merit(tried).max(-1)
    arbitrary = tried.take_along_dim(start[:, None, None], 1)
    excess = gram.diagonal(0, 1, 2).real.sum(-1) - best - values
    trust = (TEMPER / (1 + excess.relu() / freedom.clamp_min(1))).unsqueeze(-1)
    occam = torch.special.i0e(2 * trust * (arbitrary @ pull.mT).abs()[:, 0]).log()
    anew = trust[:, 0] * best + occam.sum(-1) - occam.amin(-1)

    # A sweep cannot tell a rate from its aliases, and most are a slow user's Doppler shift.
    slow = (1 + (rates / USUAL_RATE).square()).reciprocal()
    still, by_rate = (trust * by_rate)[:, 0], trust * by_rate + ((slow / slow.sum() + 1 / RATES_TRIED) / 2).log()
    steady = ramps.take_along_dim(by_rate.argmax(-1)[:, None, None], 1)
    evidence = torch.stack([still, by_rate.logsumexp(-1), anew], -1)
    chance = PHASES.like(age).chance
    # A walk lies between a steady turn and arbitrary phases, and later soundings will tell where.
    walks = evidence[:, 1:].amin(-1, keepdim=True).expand(links, len(chance) - 3)
    evidence = torch.cat([evidence[:, :2], walks, evidence[:, 2:]], -1)
    chances = (chance.log() + barred(PHASE, age, view) + evidence).softmax(-1)
    kind = chances.argmax(-1).clamp_max(2)[:, None, None]
    return -phase(torch.cat([ramps[:, :1], steady, arbitrary], 1).take_along_dim(kind, 1)[:, 0]), chances
