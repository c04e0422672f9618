"""Find a sounding's sync against a tracker's forecast, and learn from it how the link's radio wanders.

Each parameter is measured at the likelihood's peak, with a variance that counts the forecast's own error: fading
turns and scales a channel too. Each hypothesis of the parameter's bank predicts the measurement. Their chances are
updated, and the likeliest says how far the measurement is followed. On an ideal link that is not at all.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.radio.matching import Expectation, Match, Matcher
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.syncs import CHAIN_GAINS, CHAIN_PHASES, COMMON, DELAY, GAIN, PHASE
from unfolded_et.radio.wander import ADRIFT_VARIANCE, ANY_PHASE, BANKS, CHAIN_GAIN, CHAIN_PHASE, log_evidence, switched
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.tensors import energy, lifted, phase, phasor, power, wrapped

COLUMNS = *(slice(parameter, parameter + 1) for parameter in range(COMMON)), CHAIN_PHASES, CHAIN_GAINS
CLAIM_WORTH = 2.0  # a forecast's own word on its error counts as so many measured values
BIAS = 0.3  # a forecast is scaled as a whole by about this times its relative error
MOST_FREEDOM = 8.0  # no forecast knows its own error better
BY_CHANCE = 1.0  # standard deviations of the noise's energy, within which a forecast has missed nothing
MOST_CHANGE = 1.5  # of a channel between two soundings, over its forecast's power
INDEPENDENT_CHAINS = 4  # the errors of more chains than this go together


class Follows(NamedTuple):
    """What a tracker leaves to the synchroniser."""

    phase: bool = False
    timing: bool = False
    gains: bool = False  # common and by chain; and with them goes the noise model
    noise: bool = False  # its levels, even without the gains


class Found(NamedTuple):
    """Of a whole sync, or of one bank's part of it."""

    value: Tensor  # [B, P or C]
    error: Tensor  # [B, C or 1] the variance that the noise has left in it, as a share of the channel's power
    chances: tuple[Tensor, ...]  # each [B, J]


@dataclass(frozen=True, eq=False)
class Synchroniser:
    """For the sounding that comes `interval` [B,1] epochs after the `receiver`'s newest."""

    receiver: Receiver
    interval: Tensor
    follows: Follows

    @torch.no_grad()
    def __call__(self, matcher: Matcher) -> Found:
        """The sync of the `matcher`'s pilots."""
        follows, expected = self.follows, matcher.expected
        in_all, by_chain = expected.spread().paths.split(1, -1)
        timed = follows.timing and matcher.band.tones > 1
        peak = self.peak(matcher)
        fading = Fading.of(matcher, peak)
        weighed = partial(self._weighed, fading)

        # Timing. Its error reaches the phase where the pilots lie off the band's centre.
        off_centre, slope_variance = matcher.slope_moments()
        doubt = fading.noise + fading.in_one(fading.share())
        miss = peak.unsqueeze(1) - self._predicted[DELAY]
        delay = weighed(DELAY, miss, doubt / lifted(slope_variance), fading.noise / doubt, doubt, timed)
        match = matcher.at(delay.value) if timed else fading.match
        passed_over = (fading.match.explained(matcher.apart) / lifted(match.explained(matcher.apart))).unsqueeze(-1)

        # Each of phase and gain tells how much the other fades, unless the radio moves it too.
        last = self.receiver.sync
        weight = power(match.product) / lifted(match.size)
        weight = weight / lifted(weight.sum(-1, keepdim=True))
        noise, looks = fading.noise / lifted(weight), in_all / by_chain
        turn = phase(match.product) - self._likeliest[PHASE]
        rise = 0.5 * (power(match.product / lifted(match.size)) + 1e-8).log() - self._likeliest[GAIN]
        if matcher.chains > 1:
            turn, rise = turn - last[:, CHAIN_PHASES], rise - self._likeliest[CHAIN_GAIN]

        def faded(other: Tensor, *banks: int) -> Tensor:
            shown = 2 * by_chain * (weight * (other.square() - noise)).sum(-1, keepdim=True).relu()
            moved = 2 * by_chain * sum(self._unsteadiness(bank) for bank in banks)
            return fading.share(shown, looks * fading.claimed / lifted(fading.claimed + moved))

        turning, rising = faded(rise, GAIN, CHAIN_GAIN), faded(wrapped(turn), PHASE, CHAIN_PHASE)

        # The chains against each other
        chain_turn, chain_rise = (self._unmeasured(bank) for bank in (CHAIN_PHASE, CHAIN_GAIN))
        if matcher.chains > 1:
            multiple = (2 * math.pi / BANKS[CHAIN_PHASE].like(turn).period).unsqueeze(-1)
            shared = phase((weight.unsqueeze(1) * phasor(multiple * turn.unsqueeze(1))).sum(-1, True)) / multiple
            level = (rise + self._likeliest[CHAIN_GAIN]).unsqueeze(1) - self._predicted[CHAIN_GAIN]
            level = level - (weight.unsqueeze(1) * level).sum(-1, keepdim=True)
            votes = weight * (matcher.chains_heard - 1).clamp_max(INDEPENDENT_CHAINS).unsqueeze(-1)
            chain_turn, chain_rise = (
                weighed(bank, miss, doubt, noise / doubt, None, matcher.apart.unsqueeze(-1), votes)
                for bank, miss, doubt in (
                    (CHAIN_PHASE, turn.unsqueeze(1) - shared, noise + fading.in_one(turning, 1)),
                    (CHAIN_GAIN, level, noise + fading.in_one(rising, 1)),
                )
            )
            gain = torch.polar(chain_rise.value.exp(), chain_turn.value)
            match = Match((gain.conj() * match.product).sum(-1, True), (power(gain) * match.size).sum(-1, True))

        # What they share
        doubt = fading.noise + fading.in_one(turning)
        miss = wrapped(phase(match.product).unsqueeze(1) - self._predicted[PHASE])
        slip = off_centre.square() * delay.error
        turn_found = weighed(PHASE, miss, doubt + slip, fading.noise / doubt, doubt, follows.phase)
        size = (power(match.product / lifted(match.size)) + 1e-8).sqrt()
        # A forecast matches less if it has aged more than it knows, or lies at another delay. The channel is as strong.
        size = size * (((fading.reshaped - fading.claimed).relu() + 1) * (passed_over / 2).clamp_min(1)).sqrt()
        # In a dim sounding, noise and fading are large only against what is left of the channel.
        dimmed = (size * (-self._likeliest[GAIN]).exp()).clamp_max(1)
        rising = rising.minimum(fading.claimed).lerp(rising, dimmed).clamp_max(1)
        doubt = fading.noise * dimmed + fading.in_one(rising) + (BIAS * rising).square() + expected.bias**2
        miss = size.log().unsqueeze(1) - self._predicted[GAIN]
        has_gain = follows.gains and not isinstance(matcher.pilots.phi, BeamSounding)
        rise_found = weighed(GAIN, miss, doubt, fading.noise / doubt, None, has_gain)

        chains = torch.stack([chain_turn.value, chain_rise.value], -1).flatten(1)
        parts = turn_found, delay._replace(error=delay.error * slope_variance), rise_found, chain_turn, chain_rise
        return Found(
            torch.cat([*(part.value for part in parts[:COMMON]), chains], -1),
            sum((part.error for part in parts), torch.zeros_like(self.receiver.error)).clamp_max(1),
            tuple(part.chances[0] for part in parts),
        )

    def peak(self, matcher: Matcher) -> Tensor:
        """The delay [B,1] at which the pilots match their forecast best."""
        centre, spread = self._likeliest[DELAY], self.receiver.hypothesis(DELAY).variance
        if not self.follows.timing or matcher.band.tones == 1:
            return centre
        chances = self._chances[DELAY]
        adrift = (chances * (BANKS[DELAY].like(chances).variance > ADRIFT_VARIANCE)).sum(-1, keepdim=True)
        return matcher.best_delay(centre, spread, adrift)

    def _weighed(
        self,
        fading: "Fading",
        bank: int,
        miss: Tensor,
        variance: Tensor,
        noise_share: Tensor,
        doubt: Tensor | None,
        followed: Tensor | bool,
        votes: Tensor | float = 1.0,
    ) -> Found:
        """One bank's part, from a measurement of this `variance` [B,C] that misses its hypotheses by `miss` [B,J,C].

        A peak that was searched for may be the noise's, the likelier the larger its `doubt` [B,1].
        """
        if followed is False:
            return self._unmeasured(bank)
        hypotheses, variance = BANKS[bank].like(miss), variance.unsqueeze(1)
        spread, step = self._spread(bank, variance), miss
        if bank == CHAIN_PHASE:
            step = wrapped(miss)
            miss = wrapped(step, hypotheses.period.unsqueeze(-1))
        uniform = (hypotheses.variance == ANY_PHASE).unsqueeze(-1)
        freedom = (CLAIM_WORTH + fading.dimensions) / lifted((1 - noise_share).relu()).square()
        evidence = log_evidence(miss * ~uniform, spread, variance, freedom.clamp_max(MOST_FREEDOM).unsqueeze(1))
        trust = spread / (spread + variance)
        if bank == CHAIN_PHASE:
            evidence = evidence + (hypotheses.period / (2 * math.pi)).log().unsqueeze(-1) * (-variance).exp()
        if doubt is not None:
            # A search also fits a gain at each delay, which raises the peaks of whatever the forecast lacks.
            peak, lacking = 0.5 / doubt.unsqueeze(1), (fading.reshaped / (1 + fading.reshaped)).unsqueeze(1)
            by_chance = -(peak - 2 * lacking * peak.log1p()).relu() if bank == DELAY else -peak
            trust, evidence = trust * (evidence > by_chance), evidence.logaddexp(by_chance)
        evidence = (evidence * _along_hypotheses(votes)).sum(-1) * followed
        chances = (self._chances[bank].log() + evidence + fading.expected.barred(bank, miss)).softmax(-1)
        best = chances.argmax(-1)[:, None, None]
        values = self._predicted[bank] + (step - miss + trust * miss) * _along_hypotheses(followed)
        # What the forecast does not explain is taken from the pilots, whatever their sync.
        kept = followed / (1 + fading.reshaped.maximum(fading.claimed))
        error = (trust * variance).take_along_dim(best, 1).squeeze(1) * noise_share * kept
        return Found(values.take_along_dim(best, 1).squeeze(1), error, (chances,))

    def _unmeasured(self, bank: int) -> Found:
        return Found(self._likeliest[bank], torch.zeros_like(self.interval), (self.receiver.chances[bank],))

    def unmeasured(self) -> Found:
        """The sync as predicted."""
        phase, delay, gain, *chains = self._likeliest
        sync = torch.cat([phase, delay, gain, torch.stack(chains, -1).flatten(1)], -1)
        return Found(sync, torch.zeros_like(self.receiver.error), self.receiver.chances)

    # What the hypotheses predict

    @cached_property
    def _chances(self) -> list[Tensor]:
        return [switched(chances, bank) for chances, bank in zip(self.receiver.chances, BANKS, strict=True)]

    @cached_property
    def _gap(self) -> Tensor:
        """The epochs [B,1] since the last sounding that was heard."""
        receiver = self.receiver
        return self.interval + receiver.age.gather(-1, receiver.heard.byte().argmax(-1, keepdim=True))

    @cached_property
    def _predicted(self) -> list[Tensor]:
        """For each bank, [B,J,C]."""
        trend, predictions = self.receiver.trend(), []
        for number, (bank, columns) in enumerate(zip(BANKS, COLUMNS, strict=True)):
            hypotheses = bank.like(self.interval)
            start = torch.where(
                hypotheses.scatters.unsqueeze(-1), trend.mean[:, None, columns], self.receiver.syncs[:, :1, columns]
            )
            if bank.rate_variance:
                since = self.interval + hypotheses.scatters * trend.mean_age
                start = start + (trend.rate_under(number, hypotheses) * since).unsqueeze(-1)
            predictions.append(start)
        return predictions

    def _spread(self, bank: int, variance: Tensor) -> Tensor:
        """The predictions' variance [B,J,1], if the earlier syncs were measured with this `variance`."""
        hypotheses, trend, gap = BANKS[bank].like(self.interval), self.receiver.trend(), self._gap
        steps = torch.where(hypotheses.scatters, 1 + 1 / trend.soundings.clamp_min(1), gap)
        spread = (hypotheses.variance * steps).unsqueeze(-1)
        if not BANKS[bank].rate_variance:
            return spread
        support, unknown = trend.support(hypotheses).unsqueeze(-1), hypotheses.rate_variance.unsqueeze(-1)
        # A measurement's error spoils every value that scatters, but only the ends of a walk.
        walked = (trend.span * ~hypotheses.scatters).clamp_min(1).unsqueeze(-1)
        unsure = hypotheses.variance.unsqueeze(-1) + variance / walked
        since = torch.where(hypotheses.scatters, self.interval + trend.mean_age, gap).unsqueeze(-1)
        return spread + since.square() * unknown * lifted(unsure) / lifted(unsure + unknown * support)

    @cached_property
    def _likeliest(self) -> list[Tensor]:
        """For each bank, the likeliest hypothesis's prediction [B,C]."""
        best = (chances.argmax(-1)[:, None, None] for chances in self.receiver.chances)
        return [self._predicted[bank].take_along_dim(hypothesis, 1).squeeze(1) for bank, hypothesis in enumerate(best)]

    def _unsteadiness(self, bank: int) -> Tensor:
        """The variance [B,1] of a step of the likeliest hypothesis."""
        hypothesis = self.receiver.hypothesis(bank)
        return hypothesis.variance + (hypothesis.period < math.pi)


def _along_hypotheses(value: Tensor | float) -> Tensor | float:
    return value.unsqueeze(1) if isinstance(value, Tensor) else value


class Fading(NamedTuple):
    """How far the channel itself has moved from its forecast. Each is [B,1], over the energy that it explains."""

    match: Match
    expected: Expectation
    noise: Tensor  # in one real dimension
    claimed: Tensor  # by the tracker
    reshaped: Tensor  # what no delay and no gains explain, beyond the noise
    dimensions: Tensor  # the real ones that this spreads over, on one antenna

    @staticmethod
    def of(matcher: Matcher, delay: Tensor) -> "Fading":
        match, expected, count = matcher.at(delay), matcher.expected, matcher.pilots.present
        explained = match.explained(matcher.apart) + 1e-6
        free = count - torch.where(matcher.apart, matcher.chains_heard, 1) - 0.5
        by_noise = expected.noise * (free.relu() + BY_CHANCE * free.relu().sqrt())
        left = (energy(matcher.pilots.y.detach()) - explained - by_noise).relu()
        claimed = expected.error * count / lifted(match.size.sum(-1))
        # A channel changes by no more than about its own power, so what is far louder is a burst of noise.
        reshaped = left * (match.size.sum(-1) * (1 + claimed) * MOST_CHANGE / lifted(left)).clamp_max(1) ** 3
        # Chance then explains much, so only the forecast says how much of the match is the channel.
        burst = (left - reshaped) / (count.clamp_min(1) * explained.minimum(lifted(match.size.sum(-1))))
        in_all, by_chain = expected.spread().paths.unbind(-1)
        dimensions = 2 * (torch.where(matcher.apart, by_chain, in_all) - 1)
        parts = expected.noise / (2 * explained) + burst, claimed, reshaped / explained, dimensions
        return Fading(match, expected, *(part.unsqueeze(-1) for part in parts))

    def share(self, shown: Tensor | float = 0.0, worth: Tensor | float = 0.0) -> Tensor:
        """The forecast's error [B,1], pooled from its claim, the change of shape, and what else has `shown` it."""
        pooled = CLAIM_WORTH * self.claimed + (self.dimensions + 2) * self.reshaped + worth * shown
        return pooled / (CLAIM_WORTH + self.dimensions + worth)

    def in_one(self, error: Tensor, on_one_chain: int = 0) -> Tensor:
        """What one real dimension [B,1] gets of a forecast's `error`: of the whole sounding, or `on_one_chain`."""
        freedom, paths = (part[:, on_one_chain, None] for part in self.expected.spread())
        return (error.minimum(self.claimed) / freedom + (error - self.claimed).relu() / paths) / 2
