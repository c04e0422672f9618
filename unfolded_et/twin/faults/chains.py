"""Tell a receiver's jumps in gain and in each chain's phase from fading, and follow them.

Fading changes a channel's shape along with its gain, and its phase as much as its size. A receiver
leaves the shape alone. So a step counts as a jump only as far as it exceeds those other changes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import lifted, phase, phasor, power, wrapped
from unfolded_et.tracking.receiver import ChainRecord
from unfolded_et.twin.faults.fit import ChainFit

RATE = 0.2
LARGEST_SAMPLE = 13.0  # so that one event in the channel is not enough evidence
JUMPY, STILL_JUMPY = 3.5, 1.5  # on the evidence
# Chains that turn by this much more than fading accounts for, and with this variance, are followed at once.
OBVIOUS_TURN, WIDE_TURN = 8.0, 0.4
SHAPE_SHARE = 1 / 6  # of the change of shape, by which fading moves a chain's gain or phase; twice that in common
LEAST_TURN, LEAST_STEP = 0.02, 0.001  # squares of radians and of log gains that are not worth following
ARBITRARY_PHASE = 1.0  # a common phase whose steps have a larger square says nothing of fading
LEAST_EXPLAINED = 0.4  # of the signal
FEWEST_PILOTS, FEWEST_PER_CHAIN = 8, 2
LARGEST_GAIN = 7.0  # its log: 60 dB
LEAK = 0.05  # a log gain forgets this share in each packet, or it and the belief could drift apart for ever


class Steps(NamedTuple):
    """One packet's gains against the last packet's."""

    turn: Tensor  # [B, C]
    rise: Tensor  # [B, C] of the log gain
    variance: Tensor  # [B, C] of each, from the noise and the prediction's error
    weight: Tensor  # [B, C] each chain's share of the precision
    reshaping: Tensor  # [B] the signal's energy that no gains explain, over what they do
    telling: Tensor  # [B] whether the prediction is good enough to show a jump

    def mean(self, values: Tensor) -> Tensor:
        """Of `values` [B,C], as [B,1]."""
        return (self.weight * values).sum(-1, keepdim=True)

    def scatter(self, deviations: Tensor) -> Tensor:
        """The variance [B,1] behind `deviations` [B,C] from their own mean."""
        return self.mean(deviations.square()) / (1 - self.mean(self.weight)).clamp_min(0.1)

    @property
    def common_variance(self) -> Tensor:
        return self.variance.reciprocal().sum(-1, keepdim=True).reciprocal()


def no_jumps(like: Tensor) -> ChainRecord:
    """For links [B]."""
    zeros = like.new_zeros(len(like), 3)
    return ChainRecord(zeros + 1, zeros.bool(), like.new_zeros(len(like), 4), zeros)


def steps_of(fit: ChainFit) -> Steps:
    explained, heard = lifted(power(fit.match) / lifted(fit.size)), (fit.size > 0).sum(-1)
    total, level = explained.sum(-1), (fit.left / (fit.pilots - heard).clamp_min(1)).clamp_min(1)
    reshaping = (level - 1) * fit.pilots / total
    enough = (fit.pilots >= FEWEST_PILOTS) & (fit.pilots >= FEWEST_PER_CHAIN * heard) & (total > 3 * heard * level)
    rise = 0.5 * lifted(power(fit.gain), 1e-4).log()
    variance, weight = level.unsqueeze(-1) / (2 * explained), explained / total.unsqueeze(-1)
    return Steps(phase(fit.match), rise, variance, weight, reshaping, enough & (reshaping < 1 / LEAST_EXPLAINED - 1))


def watched(record: ChainRecord, steps: Steps) -> ChainRecord:
    """The record with this packet in it."""
    common_turn, common_rise = phase(steps.mean(phasor(steps.turn))), steps.mean(steps.rise)
    turns, rises = (
        steps.scatter(wrapped(steps.turn - common_turn)),
        steps.scatter(steps.rise - common_rise),
    )
    fading = SHAPE_SHARE * steps.reshaping.unsqueeze(-1)
    own_noise = steps.mean(steps.variance)
    own, common = own_noise + fading + LEAST_STEP, steps.common_variance + 2 * fading + LEAST_STEP

    usual_rises = rises.maximum(record.size[:, 1:2])
    samples = torch.cat([turns / (own + usual_rises + LEAST_TURN), rises / own, common_rise.square() / common], -1)
    phases = torch.cat([common_turn.square(), turns / own, common_turn.square() / common], -1)
    shared, beside = _quarter_turns(steps)
    own_sizes = torch.cat([steps.scatter(beside), rises], -1) - own_noise
    sizes = torch.cat([own_sizes, torch.cat([shared, common_rise], -1).square() - steps.common_variance], -1)
    rate = RATE * steps.telling.unsqueeze(-1).to(samples)
    evidence = torch.lerp(record.evidence, samples.clamp_max(LARGEST_SAMPLE), rate)
    turning = torch.lerp(record.turning, phases.clamp_max(LARGEST_SAMPLE), rate)

    obvious = steps.telling & (samples[:, 0] > OBVIOUS_TURN) & (turns[:, 0] > WIDE_TURN)
    if steps.turn.shape[-1] == 2:
        # A pair shows its fading by one number, which is often small by chance. Only a clean quarter turn is obvious.
        obvious = obvious & (own_sizes.sum(-1) < LEAST_TURN + 2 * own_noise[:, 0])
    obvious = obvious & (record.turning[:, 1] < JUMPY)  # or this link's chains fade apart anyway
    evidence = torch.cat([evidence[:, :1].maximum(JUMPY * obvious.unsqueeze(-1)), evidence[:, 1:]], -1)
    needed = torch.where(record.jumpy, STILL_JUMPY, JUMPY)
    chains_turn = evidence[:, :1] >= needed[:, :1]
    phase_is_free = torch.cat([chains_turn, chains_turn | (turning[:, :1] > ARBITRARY_PHASE)], -1)
    gains_jump = evidence[:, 1:] >= needed[:, 1:] + (2 * turning[:, 1:] - 1).relu() * ~phase_is_free
    return ChainRecord(
        evidence, torch.cat([chains_turn, gains_jump], -1), torch.lerp(record.size, sizes, rate), turning
    )


def is_suspect(record: ChainRecord) -> Tensor:
    """Whether a link [B] jumps, or may soon be found to."""
    rising = record.evidence[:, 1:] > STILL_JUMPY + record.turning[:, 1:] * (record.turning[:, :1] < ARBITRARY_PHASE)
    return record.jumpy.any(-1) | rising.any(-1) | (record.evidence[:, 0] > STILL_JUMPY)


def followed(gain: Tensor, record: ChainRecord, steps: Steps) -> tuple[Tensor, Tensor]:
    """The last packet's `gain` after the steps that are jumps, and its error variance over its power; all [B,A].

    Each step is trusted as far as the link's steps exceed their noise.
    """
    turns, own_rises, common_rises = record.jumpy.unsqueeze(-1).unbind(1)
    beside_size, own_size, shared_size, common_size = record.size.relu().unsqueeze(-1).unbind(1)
    own_noise, common_noise, common_rises = steps.variance, steps.common_variance, common_rises | own_rises

    # Many receivers turn a chain by whole quarter turns, which can be undone without error.
    shared, beside = _quarter_turns(steps)
    beside_doubt, shared_doubt = _doubt(beside_size, own_noise), _doubt(shared_size, common_noise)
    turn = (steps.turn - beside * beside_doubt - shared * shared_doubt) * turns
    wrong_quarter = torch.erfc(math.pi / 4 * (2 * own_noise).rsqrt())
    turn_error = own_noise * (1 - beside_doubt) + common_noise * (1 - shared_doubt) + 2 * wrong_quarter

    # The gains scatter around fixed ones, by half the variance of their steps.
    last = gain.abs().log()
    common_rise, last_common = steps.mean(steps.rise), last.mean(-1, keepdim=True)
    own_doubt, common_doubt = _doubt(own_size / 2, own_noise), _doubt(common_size / 2, common_noise)
    own = torch.where(
        own_rises, (last - last_common + steps.rise - common_rise) * (1 - own_doubt), (last - last_common) * (1 - LEAK)
    )
    common = torch.where(common_rises, (last_common + common_rise) * (1 - common_doubt), last_common * (1 - LEAK))
    rise = (own + common).clamp(-LARGEST_GAIN, LARGEST_GAIN) - last
    rise_error = torch.where(own_rises, own_noise * (1 - own_doubt), common_rises * common_noise * (1 - common_doubt))
    return gain * torch.polar(rise.exp(), turn.expand_as(rise)), (turn_error * turns + rise_error).expand_as(rise)


def _doubt(size: Tensor, noise: Tensor) -> Tensor:
    """The share of a measurement that is noise."""
    return (noise / (size + noise)).clamp_min(LEAK)


def _quarter_turns(steps: Steps) -> tuple[Tensor, Tensor]:
    """The turn [B,1] that the chains share beside whole quarter turns, and what each then has left [B,C]."""
    shared = phase(steps.mean(phasor(4 * steps.turn))) / 4
    return shared, wrapped(steps.turn - shared, math.pi / 2)
