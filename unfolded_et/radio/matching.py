"""Match a sounding to its forecast, for each receive chain and at any delay."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.band import Band, band_of
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.grid import Grid, Tones, to_channel
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, lifted, phasor, pick, power

SEARCH_STEPS = 4  # per delay of the band, and so eight per bin
FEWEST_PER_CHAIN = 4  # pilots; with fewer, the chains are matched as one
IN_PHASE = 0.75  # one gain must explain this share of what the chains' own do
BEST_MATCH = 20.0  # the most log-likelihood that the search grants the best delay, against the prior of the others
ADRIFT = 8.0  # how steeply the prior of a jump falls, over the whole range of delays
UNSHRUNK = 0.05  # a forecast in the bins is no posterior mean, and is off in size by about this
STALE_TONE = 0.3  # and a tone that is left out of it goes stale, and must not be taken for jammed for good
GUESSED = 100.0  # the error of a guess, over its power
LEAST_SPREAD = 0.05  # of the delay's prior, in squared bins


class Spread(NamedTuple):
    """Over how many independent values [B,2] an error spreads: in all, and on one antenna.

    That is as the expected pilots see it, so it reaches a phase or a gain by that share.
    """

    freedom: Tensor  # of the claimed error
    paths: Tensor  # of any beyond that, which lies where the power does


class Expectation(NamedTuple):
    """What a tracker expects of a sounding, before the sync and in working units."""

    pilots: Tensor  # [B, M]
    error: Tensor  # [B] their error variance
    spread: Callable[[], Spread]  # only an examination asks for it
    noise: Tensor  # [B] per pilot
    ceiling: Tensor  # [B] a sounding with much more power than this per pilot is jammed
    # For a bank, in a tensor's precision: minus infinity [J] for the hypotheses that the sounding cannot test
    barred: Callable[[int, Tensor], Tensor | float] = lambda bank, like: 0.0
    bias: float = 0.0  # by this share the forecast may be too large or too small throughout
    uneven: float = 0.02  # of its power; one tone may be that much worse than the rest without any interference
    bins: Tensor | None = None  # [B, N] the channel; a pilot matrix needs it
    due: bool | None = None  # whether to examine even locked links, if the tracker has a schedule


def freedom_of(strength: Tensor, variance: Tensor) -> Tensor:
    """`Spread.freedom`, from the expected power and the error variance [B,A,D] by direction and delay."""

    def spread(strength: Tensor, variance: Tensor) -> Tensor:
        return lifted(strength.sum(-1) * variance.sum(-1)) / lifted((strength * variance).sum(-1))

    in_all, by_delay = spread(strength.flatten(1), variance.flatten(1)), spread(strength.sum(1), variance.sum(1))
    return torch.stack([in_all.maximum(by_delay), by_delay], -1).clamp_min(1)


def expecting(
    mean: Tensor,
    variance: Tensor,
    pilots: SplitPilots,
    grid: Grid | None,
    doubts: tuple[Tensor, Tensor] | None = None,
    entries: Tensor | None = None,
) -> Expectation:
    """From a channel and its variance [B,N] in the bins, and that of its `entries` [B,A,K] if it is known.

    `doubts` marks the links [B] whose pilots have a pattern, and those whose pilots lie on a part not heard before.
    """
    mean, variance, phi, count = mean.detach(), variance.detach(), pilots.fitting.phi, pilots.fitting.count[:, 0]
    expected = pilots.all.phi.apply(mean).detach()
    fitting = expected[:, : phi.shape[-2]]
    error, size = (variance * phi.column_energy.detach()).sum(-1) / count, energy(fitting) / count
    if entries is not None and isinstance(phi, SubsampledDFT):
        error = (entries.detach().flatten(1).gather(-1, phi.index) * power(phi.gain.detach())).sum(-1) / count

    @cache
    def spread() -> Spread:
        # Few pilots blur the bins, or repeat them, by as much as they are fewer.
        strength, heard = (power(part).unflatten(-1, grid or (1, -1)) for part in (mean, phi.adjoint(fitting).detach()))
        blurred = freedom_of(heard, heard)[:, :1] * (count / mean.shape[-1]).clamp_max(1).unsqueeze(-1)
        paths = _at_most(freedom_of(strength, strength), blurred)
        if isinstance(phi, BeamSounding):  # all of them may hear one path
            paths = paths[:, 1:].expand(-1, 2)
        freedom = paths
        if entries is None:
            freedom = _at_most(freedom_of(strength, variance.view_as(strength)), count[:, None])
        if doubts is not None:  # on a pattern, a model on the bins does not know how its errors lie
            freedom = pick(doubts[0], (paths * freedom).sqrt(), freedom)
        return Spread(freedom, paths)

    if doubts is not None:  # nor that it only guesses at a new part
        error = error + GUESSED * doubts[1] * size
    # Beams differ in power by tens of decibels.
    ceiling = size + error + (torch.inf if isinstance(phi, BeamSounding) else 1)
    return Expectation(
        expected, error, spread, torch.ones_like(error), ceiling, bias=UNSHRUNK, uneven=STALE_TONE, bins=mean
    )


def _at_most(freedom: Tensor, most: Tensor) -> Tensor:
    return (freedom * (most / freedom[:, :1]).clamp_max(1)).clamp_min(1)


class Match(NamedTuple):
    """The forecast e at some delay against the pilots y, by chain: each [B,C]."""

    product: Tensor  # eᴴy
    size: Tensor  # eᴴe

    def explained(self, apart: Tensor) -> Tensor:
        """The energy [B, ...] that the best gain accounts for, or one for each chain of the links that are `apart`."""
        together = power(self.product.sum(1)) / lifted(self.size.sum(1))
        if self.size.shape[1] == 1:
            return together
        return pick(apart, (power(self.product) / lifted(self.size)).sum(1), together)

    def gains(self, apart: Tensor) -> Tensor:
        """Those gains, [B,C]."""
        together = self.product.sum(1, keepdim=True) / lifted(self.size.sum(1, keepdim=True))
        return pick(apart, self.product / lifted(self.size), together)


@dataclass(frozen=True, eq=False)
class Matcher:
    """The first pilots of an `expected` sounding, which may be fewer than it has."""

    pilots: Pilots
    expected: Expectation
    grid: Grid | None
    tones: Tones
    by_chain: bool

    @cached_property
    def band(self) -> Band:
        return band_of(*((self.grid[1], self.tones) if self.grid else (1, None)), self.pilots.y.device)

    @cached_property
    def slopes(self) -> Tensor:
        return self.band.slopes(self.pilots.present.dtype)

    @cached_property
    def chains(self) -> int:
        phi = self.pilots.phi
        return phi.grid[0] if self.by_chain and isinstance(phi, SubsampledDFT) else 1

    @cached_property
    def present(self) -> Tensor:
        """[B,M]."""
        phi = self.pilots.phi
        if isinstance(phi, BeamSounding):
            return phi.gain.bool() & phi.beams.any(-1).gather(-1, phi.index // phi.grid[1])
        return phi.gain.bool() if isinstance(phi, SubsampledDFT) else phi.dense().any(-1)

    @cached_property
    def apart(self) -> Tensor:
        """Whether the chains have pilots enough for a gain of their own, [B]."""
        return (self.pilots.present >= FEWEST_PER_CHAIN * self.chains_heard) & (self.chains_heard > 1)

    @cached_property
    def chains_heard(self) -> Tensor:
        return self._by_tone[1].sum(-1).count_nonzero(-1)

    @cached_property
    def _forecast(self) -> Tensor:
        return self.expected.pilots[:, : self.present.shape[-1]] * self.present

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor] | None:
        """Each pilot's chain and tone [B,M], unless it mixes the tones."""
        phi = self.pilots.phi
        if not isinstance(phi, SubsampledDFT | BeamSounding):
            return None
        return phi.index // phi.grid[1] * (self.chains > 1), self.band.places[phi.index % phi.grid[1]]

    @cached_property
    def _parts(self) -> Tensor:
        """[B,M,L]: what each tone adds to each pilot of a matrix."""
        if self.grid is None or self.expected.bins is None:
            return self._forecast.unsqueeze(-1)
        rows = to_channel(self.pilots.phi.dense().detach().conj(), self.grid).conj()
        parts = (rows * to_channel(self.expected.bins, self.grid).unsqueeze(1)).sum(-2)
        return parts.new_zeros(*parts.shape[:2], self.band.tones).index_copy(-1, self.band.places, parts)

    @cached_property
    def _by_tone(self) -> tuple[Tensor, Tensor]:
        """A `Match` before its sum over the tones, [B,C,L]."""
        y = self.pilots.y.detach()
        if self._places is None:
            return y.unsqueeze(1) @ self._parts.conj(), power(self._parts).sum(1, keepdim=True)
        (chain, tone), e = self._places, self._forecast
        terms = torch.stack([e.conj() * y, e.conj() * e])
        sums = terms.new_zeros(2, len(y), self.chains * self.band.tones)
        sums = sums.scatter_add(-1, (chain * self.band.tones + tone).expand_as(terms), terms)
        product, size = sums.unflatten(-1, (self.chains, -1))
        return product, size.real

    def at(self, delay: Tensor) -> Match:
        """With the forecast `delay` [B,1] bins late."""
        (product, size), ramp = self._by_tone, phasor(delay * self.slopes).unsqueeze(-1)
        size = size.sum(-1) if self._places else energy((self._parts @ ramp.conj()).mT)
        return Match((product @ ramp).squeeze(-1), size)

    def fitted(self, delay: Tensor, gains: Tensor) -> Tensor:
        """The forecast [B,M] so late, times each chain's of the `gains` [B,C]."""
        if self._places is None:
            return (self._parts @ phasor(-delay * self.slopes).unsqueeze(-1)).squeeze(-1) * gains
        chain, tone = self._places
        return self._forecast * phasor(-delay * self.slopes[tone]) * gains.gather(-1, chain)

    def slope_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance [B,1] of the tones' slopes, by their expected power."""
        weight = self._by_tone[1].sum(1)
        weight = weight / lifted(weight.sum(-1, keepdim=True))
        mean = (weight * self.slopes).sum(-1, keepdim=True)
        return mean, (weight * (self.slopes - mean).square()).sum(-1, keepdim=True)

    def best_delay(self, centre: Tensor, spread: Tensor, adrift: Tensor) -> Tensor:
        """[B,1] in bins. A comb's aliases match alike, and only a prior tells them apart.

        The delay is near a `centre`, with this `spread`, or by the chance `adrift` anywhere; all [B,1].
        """
        steps, (product, size) = SEARCH_STEPS * self.band.delays, self._by_tone
        ramp, step = phasor(centre * self.slopes).unsqueeze(1), 2 * torch.pi / (steps * self.band.turn_per_bin)
        if self._places is None:
            size = power(torch.fft.fft(self._parts * ramp.conj(), steps)).sum(1, True)
        else:
            size = size.sum(-1, True)
        match = Match(torch.fft.ifft(product * ramp, steps, norm="forward"), size)
        explained = match.explained(self.apart)
        if self.chains > 1:
            # Each chain's own gain also fits noise, which hides a weak sounding. Most radios need only one.
            together, by_chance = match.explained(torch.zeros_like(self.apart)), self.chains_heard * self.expected.noise
            explained = pick(together.amax(-1) > IN_PHASE * (explained.amax(-1) - by_chance), together, explained)
        most = explained.amax(-1)
        explained = explained / lifted(most.unsqueeze(-1))
        away = torch.fft.fftfreq(steps, 1 / (steps * step), dtype=centre.dtype, device=centre.device)
        beside = explained.roll(1, -1), explained.roll(-1, -1)
        spread, period = spread + LEAST_SPREAD, steps * step
        near, anywhere = (1 + away.square() / spread).pow(-2) * spread.rsqrt(), (-ADRIFT * away.abs() / period).exp()
        # A forecast may be better than it claims: no worse than what its best match leaves.
        missed = (self.expected.error * self.pilots.present).minimum((energy(self.pilots.y.detach()) - most).relu())
        error = missed / self.expected.spread().paths[:, 0] + self.expected.noise
        worth = (energy(self._forecast).minimum(most) / error).clamp(1, BEST_MATCH).unsqueeze(-1)
        merit = worth * explained + ((1 - adrift) * near + adrift * anywhere * (ADRIFT / period)).log()
        peak = merit.masked_fill(explained < torch.maximum(*beside), -torch.inf).argmax(-1, keepdim=True)
        before, after, top = (part.gather(-1, peak) for part in (*beside, explained))
        between = (after - before) / (4 * top - 2 * (before + after) + 1e-4)
        return centre + away[peak] + step * between
