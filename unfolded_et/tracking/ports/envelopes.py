"""Whose a path is.

The likelihood shapes each port's delay profile. But where two ports differ by a cyclic shift, a late path of one gives
the very pilots of an early path of the other, and it shapes only their sum. That is shared out by the odds that each
port has a path so late and so strong. A path of doubtful origin is thus split, and the split shows as leak.

The odds come from *envelopes*: after an onset, paths grow rarer and weaker with delay, as 3GPP's clusters do.
Each port weighs H of them, of all onsets and spreads, by how well they explain what the other ports do not.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import energy, positive, power
from unfolded_et.tracking.ports.record import DELAYS

# Delays are in shares of the range that the comb resolves, unless they are said to be in bins.
EARLIEST = -0.25
FIRST_ONSET, FIRST_SPREAD = -0.08, 0.15  # times the share of the comb's teeth that each port has to itself
ONSETS = (-0.1, -0.05, -0.022, -0.008, 0.0, 0.01, 0.03, 0.08)
SPREADS = tuple(0.003 * 2**n for n in range(7))
ON_TIME, OFF_TIME = 0.004, 2.6  # the width of the onsets' prior, and the power by which it falls
USUAL_SPREAD, SPREAD_SCATTER, LEAST_SPREAD_BINS = 0.017, 0.9, 0.27  # the spreads' prior is log-normal
PATHS, THINNING = 22.0, 2.5  # so many paths, which grow rarer so many times more slowly than the envelope falls
RISE_BINS, RISE, RISE_THINNING = 0.62, 5.8, 0.9  # before the onset, power and paths fall as powers of the distance
# In a channel that was sampled in time, paths ring as a sinc does: the odds of that, its power, reach and density.
RINGS, RINGING, RINGING_BINS, RINGING_PATHS = 0.05, 0.035, 10.0, 6.0
TYPICAL, SCATTER = 0.5, 0.55  # a path's power over its mean is log-logistic, with this median and scale
BLUR_BINS, EVIDENCE = 0.45, 1.5  # a bin's width, and the weight of its log-likelihood
VISIBLE = 12.0  # times the noise in a bin; a weaker path says little of its envelope
HIDDEN = 0.3  # the weight of paths that may lie beneath a bin's strongest
STRAY, NO_ODDS = 2e-5, 1e-12  # the odds of a path that no envelope expects, and the least that a port has
ROUNDS, STRIDE = 3, 2  # the odds are worked out at every second delay
OUTSIDE = 1e-6  # the odds' factor beyond the user's `delay_range`
ALIKE = 0.6  # the squared correlation from which the pilots of two paths count as aliases
FLOOR = 0.01  # of the noise at the same delay; from there a new path can grow


class _Hypotheses(NamedTuple):
    """H envelopes of unit power, at the C delays where the odds are worked out."""

    log_prior: Tensor  # [H]
    chance: Tensor  # [B, 1, H, C] that a bin holds a path
    level: Tensor  # [B, 1, H, C] the logarithm of its power if it does


@dataclass(frozen=True, eq=False)
class Envelopes:
    """For ports that send these `symbols` [B,S,P,W], with paths within these `bounds` if there are any."""

    symbols: Tensor
    bounds: tuple[float, float] | None

    @cached_property
    def _position(self) -> Tensor:
        """Each delay [D], counted from where paths are expected to begin."""
        delay = torch.arange(DELAYS, dtype=torch.float32, device=self.symbols.device) / DELAYS
        return (delay - (self.bounds[0] if self.bounds else 0) - EARLIEST) % 1 + EARLIEST

    @cached_property
    def _allowed(self) -> Tensor | float:
        if not self.bounds:
            return 1.0
        inside = (self._position + 1 / DELAYS) % 1 <= self.bounds[1] - self.bounds[0] + 2 / DELAYS
        return torch.where(inside, 1, OUTSIDE)

    @cached_property
    def _filled(self) -> Tensor:
        """The share [B,1,1] of the teeth that have a pilot. Gaps bring aliases nearer, so envelopes shrink."""
        return self.symbols.any(2).float().mean((1, 2)).view(-1, 1, 1)

    def first(self) -> Tensor:
        """The profile before any pilots, [B,1,D], summing to one."""
        share = self._filled / self.symbols.shape[2]
        late = (self._position / share - FIRST_ONSET) % (1 / share)
        rise = (1 + ((1 / share - late) / FIRST_ONSET).square()).pow(-4)
        envelope = (-late / FIRST_SPREAD).exp().maximum(rise) * self._allowed
        return (envelope / envelope.sum(-1, keepdim=True)).to(self.symbols.real)

    @cached_property
    def _hypotheses(self) -> _Hypotheses:
        teeth, filled = self.symbols.shape[-1], self._filled.unsqueeze(-1)
        onset, spread, rings = torch.cartesian_prod(*map(filled.new_tensor, (ONSETS, SPREADS, (0, 1)))).unbind(-1)
        log_prior = rings * math.log(RINGS) - OFF_TIME * (onset.abs() / ON_TIME).log1p()
        log_prior = log_prior - ((spread / USUAL_SPREAD).log() / SPREAD_SCATTER).square() / 2
        bins = teeth * (self._position[::STRIDE] - filled * onset.unsqueeze(-1))
        spread = teeth * filled * spread.unsqueeze(-1) + LEAST_SPREAD_BINS
        late, early = bins.relu() / spread, (bins.clamp_max(0) / RISE_BINS).square().log1p()
        paths = PATHS / (THINNING * spread) * (-late / THINNING - RISE_THINNING * early).exp()
        envelope = (-late - RISE * early).exp() / spread
        ringing = rings.unsqueeze(-1) * (RINGING_BINS - bins.abs()).sigmoid()
        paths, envelope = paths + RINGING_PATHS * ringing, envelope + RINGING * ringing / (1 + bins.square())
        chance = paths / (1 + paths) + NO_ODDS
        return _Hypotheses(log_prior, chance, (envelope / chance + NO_ODDS).log())

    @cached_property
    def _aliases(self) -> tuple[Tensor, Tensor]:
        """For each delay of port p, those [B,P,P,J,D] at which port q looks much like it, and how much [B,P,P,J,1]."""
        products = self.symbols.conj().unsqueeze(3) * self.symbols.unsqueeze(2)
        sizes = energy(self.symbols).unsqueeze(-1)
        matched = torch.fft.fft(products, DELAYS).abs().sum(1) / positive((sizes * sizes.mT).sqrt().sum(1))[..., None]
        is_peak = (matched.square() > ALIKE) & (matched >= matched.roll(1, -1)) & (matched > matched.roll(-1, -1))
        likeness, shifts = (matched.square() * is_peak).topk(int(is_peak.sum(-1).max()))
        return (torch.arange(DELAYS, device=shifts.device) + shifts.unsqueeze(-1)) % DELAYS, likeness.unsqueeze(-1)

    def _pooled(self, powers: Tensor) -> Tensor:
        """Received `powers` [B,P,D], with those of their aliases."""
        delays, likeness = self._aliases
        return (powers[:, None, :, None].expand(delays.shape).gather(-1, delays) * likeness.to(powers)).sum((2, 3))

    def _per_bin(self, powers: Tensor) -> Tensor:
        """`powers` [B,P,D] as the band resolves them, [B,P,C]."""
        teeth, lags = self.symbols.shape[-1], torch.arange(DELAYS // 2 + 1).to(powers)
        blur = (-2 * (math.pi * BLUR_BINS * lags / teeth).square()).exp()
        return DELAYS / teeth * torch.fft.irfft(torch.fft.rfft(powers) * blur)[..., ::STRIDE].relu()

    def _shares(self, seen: Tensor, faintest: Tensor) -> Tensor:
        """Each port's claim [B,P,D] on what is `seen` [B,P,C] in a bin, in units of that port's power.

        A bin shows its strongest path. If a port's has the density f and the distribution F there, the bin's
        likelihood is Π F · Σ f / F, and f / F are the port's odds. Ports pass these to each other for some rounds.
        """
        log_prior, chance, level = self._hypotheses
        visible, seen = (seen / (seen + faintest)).unsqueeze(2), (seen + faintest).log().unsqueeze(2)
        stronger = ((level + math.log(TYPICAL) - seen) / SCATTER).sigmoid()
        weaker = 1 - (1 - STRAY) * chance * stronger
        odds = chance * stronger * (1 - stronger + STRAY) / weaker + STRAY * chance + NO_ODDS
        worth = EVIDENCE * STRIDE * self.symbols.shape[-1] / DELAYS
        alone = log_prior + worth * weaker.log().sum(-1)
        own = self._on_delays(alone.softmax(-1).unsqueeze(2) @ odds)
        for _ in range(ROUNDS):
            either = odds + (self._pooled(own) - own)[:, :, None, ::STRIDE].relu() + STRAY
            belief = (alone + worth * (visible * either.log()).sum(-1)).softmax(-1).unsqueeze(2)
            # What a bin has itself added to the belief is divided out again.
            own = self._on_delays((belief @ (odds / either)) / (belief @ either.reciprocal()))
        beneath = self._on_delays(belief @ (chance * (level - seen).sigmoid()))
        return own / positive(self._pooled(own)) + HIDDEN * beneath

    def _on_delays(self, odds: Tensor) -> Tensor:
        """[B,P,1,C] -> [B,P,D]."""
        return odds.squeeze(2).repeat_interleave(STRIDE, -1) * self._allowed

    def shared_out(self, profile: Tensor, noise: Tensor) -> Tensor:
        """Profiles [B,P,D] with the same likelihood, and with a floor below the `noise` [B]."""
        sent, noise = positive(power(self.symbols).mean((1, 3))).unsqueeze(-1), noise.view(-1, 1, 1)
        total = self._pooled(profile * sent).maximum(FLOOR * noise / DELAYS)
        strength = (profile * sent).sum(-1, keepdim=True) + FLOOR * noise
        seen, faintest = self._per_bin(total) / strength, VISIBLE * noise / self.symbols.shape[-1] / strength
        shares = self._shares(seen.float(), faintest.float()).to(total)
        return total * (shares / positive(self._pooled(shares))) / sent
