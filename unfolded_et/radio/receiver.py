"""What a link has learned of its radio, and what that says of the next sounding."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.radio.syncs import COMMON, DELAY, GAIN, PHASE
from unfolded_et.radio.wander import ANY_PHASE, BANKS, CHAIN_GAIN, CHAIN_PHASE, Hypotheses
from unfolded_et.sensing.tensors import lifted, may_be_set, phasor, wrapped
from unfolded_et.twin.parts import stored

TREND_SOUNDINGS = 16  # that many of the latest set the steady rates
JITTER_STEPS = 8
RATES_TRIED = 32  # around the circle


class Trend(NamedTuple):
    """The line through the latest syncs. Only the common phase and the delay have a rate."""

    rate: Tensor  # [B, 2] per epoch, from end to end: the best estimate for a walk
    span: Tensor  # [B, 1] the epochs behind it
    slope: Tensor  # [B, 2] by least squares: the best for values that scatter
    leverage: Tensor  # [B, 1] the sum of the squared ages about their mean
    mean: Tensor  # [B, P]
    mean_age: Tensor  # [B, 1]
    soundings: Tensor  # [B, 1] how many are behind the mean

    def support(self, hypotheses: Hypotheses) -> Tensor:
        """[B,J]: a hypothesis's variance over this is that of its estimate of the rate."""
        return torch.where(hypotheses.scatters, self.leverage, self.span)

    def rate_under(self, parameter: int, hypotheses: Hypotheses) -> Tensor:
        """Its posterior mean, [B,J]."""
        measured = torch.where(hypotheses.scatters, self.slope[:, parameter, None], self.rate[:, parameter, None])
        evidence = hypotheses.rate_variance * self.support(hypotheses)
        return measured * evidence / lifted(evidence + hypotheses.variance)


class PhaseSteps(NamedTuple):
    """The unforeseen ones that the synchroniser has taken out, each squared and [B,1]."""

    newest: Tensor | float = 0.0
    usual: Tensor | float = 0.0


@stored("synchroniser")
class Receiver(NamedTuple):
    """The tracker's belief is about the channel before the `syncs`.

    An epoch asks it the same questions many times. Tensors hash by identity, so the latest answers are cached.
    """

    syncs: Tensor  # [B, H, P] of the latest soundings, newest first; a lost one has its prediction
    age: Tensor  # [B, H] epochs before the newest
    heard: Tensor  # [B, H]
    chances: tuple[Tensor, ...]  # [B, J] of each bank's hypotheses
    error: Tensor  # [B, C or 1] the share of the channel's power that the newest sync's own error adds
    misfit: Tensor  # [B] the running power of what the forecast misses in the steady sync, over the noise's
    loudness: Tensor  # [B, 2] the pilots' power in the last two soundings, in the user's units
    loud: Tensor  # [B, 1 + K] the running share of the soundings that were jammed: whole, and on each tone

    @property
    def sync(self) -> Tensor:
        """The newest, [B,P]."""
        return self.syncs[:, 0]

    @property
    def known(self) -> Tensor:
        """The syncs [B,H] since the first that was heard."""
        return self.heard.flip(1).cumsum(1).flip(1) > 0

    def hypothesis(self, parameter: int) -> Hypotheses:
        """The likeliest of a bank, with fields [B,1]."""
        return _likeliest(parameter, self.chances[parameter])

    def wanders(self) -> Tensor:
        """Whether anything but an ideal radio is likeliest, [B]."""
        return torch.stack([chances.argmax(-1) for chances in self.chances], -1).any(-1)

    def takes_steps(self, banks: int = len(BANKS)) -> Tensor:
        """Whether the likeliest hypothesis of any of the first `banks` takes random steps, [B]."""
        hypotheses = map(self.hypothesis, range(banks))
        return torch.cat([(each.variance > 0) | (each.period < math.pi) for each in hypotheses], -1).any(-1)

    def chains_wander(self) -> Tensor:
        """[B]."""
        return (self.chances[CHAIN_PHASE].argmax(-1) + self.chances[CHAIN_GAIN].argmax(-1)) > 0

    @lru_cache(4)  # noqa: B019
    def trend(self) -> Trend:
        syncs, age, known = (part[:, :TREND_SOUNDINGS] for part in (self.syncs, self.age, self.known))
        gaps, count = age.diff() * known[:, 1:], known.sum(1, keepdim=True)
        span, mean_age = gaps.sum(1, keepdim=True), (age * known).sum(1, keepdim=True) / count.clamp_min(1)
        later = (mean_age - age) * known
        leverage = later.square().sum(1, keepdim=True)
        if not may_be_set(syncs.flatten(1).any(-1)):
            return Trend(syncs[:, 0, :GAIN], span, syncs[:, 0, :GAIN], leverage, syncs[:, 0], mean_age, count)
        turns, slips = (-syncs[..., :GAIN].diff(dim=1) * known[:, 1:, None]).unbind(-1)
        # A phase is known only up to whole turns, so its rate is first sought around the circle. Zero wins a tie.
        tried = torch.fft.fftfreq(RATES_TRIED, 1 / (2 * math.pi), dtype=syncs.dtype, device=syncs.device)
        rough = tried[(turns.unsqueeze(1) - tried.unsqueeze(-1) * gaps.unsqueeze(1)).cos().sum(-1).argmax(-1)]
        steady = rough.unsqueeze(-1) * gaps
        rate = torch.stack([steady + wrapped(turns - steady), slips], -1).sum(1) / lifted(span)
        slope = (later.unsqueeze(-1) * syncs[..., :GAIN]).sum(1) / lifted(leverage)
        mean = torch.where(count > 0, (syncs * known.unsqueeze(-1)).sum(1) / count.clamp_min(1), syncs[:, 0])
        return Trend(rate, span, slope, leverage, mean, mean_age, count)

    @lru_cache(4)  # noqa: B019
    def steady_rates(self) -> Tensor:
        """Of the sync [B,P], under the likeliest hypotheses."""
        trend = self.trend()
        rates = torch.cat([trend.rate_under(parameter, self.hypothesis(parameter)) for parameter in (PHASE, DELAY)], -1)
        return pad(rates, (0, self.syncs.shape[-1] - GAIN))

    def phase_jitter(self) -> Tensor:
        """The mean square [B,1] of the phase's unforeseen steps. One jump is an event, so the largest is left out."""
        latest, counted = slice(JITTER_STEPS + 1), self.known[:, 1 : JITTER_STEPS + 1]
        steps = wrapped(self.syncs[:, latest, PHASE].diff() + self.steady_rates()[:, :1] * self.age[:, latest].diff())
        squares = pad(steps.square() * counted, (1, 0))
        return (squares.sum(1, True) - squares.amax(1, True)) / (counted.sum(1, True) - 1).clamp_min(1)

    def later(self, epochs: float) -> "Receiver":
        """For a prediction. Of the random steps to come, its variance counts only the chains' own."""
        sync = self.sync + epochs * self.steady_rates()
        turn, rise = self.hypothesis(CHAIN_PHASE), self.hypothesis(CHAIN_GAIN)
        kept = (-epochs * turn.variance / 2).exp() * (turn.period > math.pi)
        return self._replace(syncs=sync.unsqueeze(1), error=self.error + 2 * (1 - kept + rise.variance))

    def coherence(self) -> Tensor:
        """[B]: the mean over the band of E cos of the next sounding's unforeseen turn."""
        phases, delays, chains = (BANKS[parameter].like(self.age) for parameter in (PHASE, DELAY, CHAIN_PHASE))
        by_phase = (-phases.variance / 2).exp() * phases.rate_variance.bool().logical_or(phases.variance == 0)
        at_edge = math.pi * (delays.variance * (1 + delays.scatters) / 2).sqrt() + 1e-6
        by_delay = at_edge.erf() * (math.sqrt(math.pi) / 2) / at_edge
        # Chains that turn freely leave no common phase to foresee.
        by_chain = ((chains.period > math.pi) & (chains.variance < ANY_PHASE)).to(by_phase)
        shares = zip((PHASE, DELAY, CHAIN_PHASE), (by_phase, by_delay, by_chain), strict=True)
        return torch.stack([self.chances[parameter] @ share for parameter, share in shares]).prod(0).clamp(0, 1)

    def after(self, sync: Tensor, interval: Tensor, heard: Tensor, kept: int) -> "Receiver":
        """With one more sounding, `interval` [B,1] epochs on, and at most `kept` in all."""
        sync = torch.cat([phasor(sync[:, :DELAY]).angle(), sync[:, DELAY:]], -1)
        return self._replace(
            syncs=torch.cat([sync.unsqueeze(1), self.syncs[:, : kept - 1]], 1),
            age=pad(self.age[:, : kept - 1] + interval, (1, 0)),
            heard=torch.cat([heard.unsqueeze(1), self.heard[:, : kept - 1]], 1),
        )

    def sized(self, chains: int, subcarriers: int) -> "Receiver":
        """For a link whose grid may have become known since."""
        spare, tones = COMMON + 2 * chains - self.syncs.shape[-1], 1 + subcarriers - self.loud.shape[-1]
        if spare <= 0 and tones == 0:
            return self
        return self._replace(
            syncs=pad(self.syncs, (0, max(spare, 0))),
            error=self.error.expand(-1, max(chains, self.error.shape[-1])),
            loud=pad(self.loud, (0, tones)),
        )


def new_receiver(like: Tensor) -> Receiver:
    """For links [B] whose radios have shown nothing yet."""
    zeros, syncs = like.new_zeros(len(like), 1), like.new_zeros(len(like), 1, COMMON)
    chances = tuple(bank.like(like).chance.expand(len(like), -1) for bank in BANKS)
    return Receiver(syncs, zeros, zeros.bool(), chances, zeros, zeros[:, 0], zeros.repeat(1, 2), zeros)


@lru_cache(16)
def _likeliest(parameter: int, chances: Tensor) -> Hypotheses:
    best = chances.argmax(-1, keepdim=True)
    return Hypotheses._make(column.take(best) for column in BANKS[parameter].like(chances))
