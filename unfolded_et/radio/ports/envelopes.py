"""Whose a path is.

The likelihood shapes each port's delay profile. But where two ports differ by a cyclic shift, a late path of one gives
the very pilots of an early path of the other, and it shapes only their sum. That is shared out by the ports'
*envelopes*: a steep rise and an exponential decay, fitted to each profile. A path of doubtful origin is thus split
between them, and the split shows as leak.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_et.radio.ports.record import DELAYS
from unfolded_et.sensing.tensors import energy, positive, power

# Delays are in shares of the range that the comb resolves, unless they are said to be in bins.
EARLIEST = -0.25
FIRST_ONSET, FIRST_SPREAD = -0.08, 0.15  # times the share of the comb's teeth that each port has to itself
ONSET = 0.04  # the share of a profile's power that lies on its envelope's rise
# What comes far before the expected place is the tail of another port, unless the port's median delay is as early.
ON_TIME, LEAD = -0.007, 0.03
LATE_TRUST = 0.7  # a late onset counts by this much, or the port before would take ever more of its first paths
RISE, RISE_SPREADS, RISE_BINS = 4.0, 0.1, 0.5  # the rise's exponent, and the two parts of its width
RINGING, RINGING_BINS = 1e-3, 8.0  # a sampled path has a precursor that falls as a sinc does
LEAST_SPREAD_BINS = 0.3
OUTSIDE = 1e-6  # an envelope's factor beyond the user's `delay_range`
LATELY, VISIBLE, MOST_BENT, UNSEEN = 0.05, 0.3, 30.0, 0.01  # see `_bent`
ALIKE = 0.6  # the squared correlation from which the pilots of two paths count as aliases
EMPTIEST, BLUR_BINS = 0.2, 0.5  # the share of the delays that hold only what is white, once they are blurred so much
BLUR_SHARE = 1 / 24  # of each port's delays, at most; more would fill the gaps between crowded ports
FLOOR = 0.01  # of the noise at the same delay; from there a new path can grow


@dataclass(frozen=True, eq=False)
class Envelopes:
    """For ports that send these `symbols` [B,S,P,W], with paths within these `bounds` if there are any."""

    symbols: Tensor
    bounds: tuple[float, float] | None

    @cached_property
    def _position(self) -> Tensor:
        """Each delay [D], counted from where paths are expected to begin."""
        delay = torch.arange(DELAYS, dtype=self.symbols.dtype.to_real(), device=self.symbols.device) / DELAYS
        return (delay - self._begin - EARLIEST) % 1 + EARLIEST

    @property
    def _begin(self) -> float:
        """Zero, unless the bounds rule that out."""
        return self.bounds[0] if self.bounds and not self.bounds[0] <= 0 <= self.bounds[1] else 0

    @cached_property
    def _filled(self) -> Tensor:
        """The share [B,1,1] of the teeth that have a pilot. Gaps bring aliases nearer, so envelopes shrink."""
        return self.symbols.any(2).to(self._position).mean((1, 2)).view(-1, 1, 1)

    def _shaped(self, onset: Tensor, spread: Tensor, rise: Tensor) -> Tensor:
        """[B,P,D], summing to one."""
        late = (self._position - onset) % 1
        envelope = (-late / spread).exp().maximum((1 + ((1 - late) / rise).square()).pow(-RISE))
        early_bins = (1 - late) * self.symbols.shape[-1]
        envelope = envelope.maximum(RINGING / (1 + early_bins.square()) * (early_bins < RINGING_BINS))
        if self.bounds:
            earliest, latest = self.bounds
            inside = (self._position + self._begin - earliest + 1 / DELAYS) % 1 <= latest - earliest + 2 / DELAYS
            envelope = torch.where(inside, envelope, OUTSIDE * envelope)
        return envelope / envelope.sum(-1, keepdim=True)

    def first(self) -> Tensor:
        """Before any pilots, [B,1,D]."""
        share = self._filled / self.symbols.shape[2]
        return self._shaped(FIRST_ONSET * share, FIRST_SPREAD * share, -FIRST_ONSET * share)

    def _fitted(self, profile: Tensor) -> Tensor:
        """With the power, the onset and the mean delay of each `profile` [B,P,D]."""
        total, order = positive(profile.sum(-1, keepdim=True)), self._position.argsort()
        position, shares = self._position[order], profile[..., order] / total
        one_bin = self._filled / self.symbols.shape[-1]
        first, median = (position[(shares.cumsum(-1) >= q).byte().argmax(-1, True)] for q in (ONSET, 0.5))
        onset = first.maximum((median - LEAD).clamp_max(ON_TIME))
        onset = onset.minimum(LATE_TRUST * onset)
        spread = (shares * (position - onset).relu()).sum(-1, keepdim=True) + LEAST_SPREAD_BINS * one_bin
        return total * self._shaped(onset, spread, RISE_SPREADS * spread + RISE_BINS * one_bin)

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
        return (powers[:, None, :, None].expand(delays.shape).gather(-1, delays) * likeness).sum((2, 3))

    def _bent(self, envelope: Tensor, total: Tensor, noise: Tensor) -> Tensor:
        """Each envelope goes on as the `total` has lately run where it was that port's alone, and above the `noise`.

        A port whose paths have ended thus stops claiming the next one's.
        """
        expected = self._pooled(envelope)
        weight, ratio = (envelope / (expected + noise)).square(), (total / positive(expected)).clamp_max(MOST_BENT)
        kernel = torch.fft.rfft((torch.arange(DELAYS).to(total) / (-LATELY * DELAYS)).softmax(-1))
        seen, weights = torch.fft.irfft(torch.fft.rfft(torch.stack([weight * ratio, weight])) * kernel).relu() + UNSEEN
        return envelope * seen / weights

    def without_floor(self, profile: Tensor) -> tuple[Tensor, Tensor]:
        """The profiles [B,P,D] less what the ports together hold at nearly every delay, and that as a noise power [B].

        Both explain the pilots alike, but no channel is white. Interference between symbols is.
        """
        total = self._pooled(profile * self._sent)
        ports, teeth = self.symbols.shape[2:]
        blur = min(BLUR_BINS, BLUR_SHARE * teeth / ports)
        lags = torch.arange(DELAYS // 2 + 1).to(total) / teeth
        by_bin = torch.fft.irfft(torch.fft.rfft(total) * (-2 * (math.pi * blur * lags).square()).exp())
        floor = by_bin.quantile(EMPTIEST, -1).amin(-1).relu()
        kept = (1 - floor.view(-1, 1, 1) / positive(by_bin)).relu()
        return profile * kept, (profile * self._sent * (1 - kept)).sum((1, 2))

    @cached_property
    def _sent(self) -> Tensor:
        """Each port's power, [B,P,1]."""
        return positive(power(self.symbols).mean((1, 3))).unsqueeze(-1)

    def shared_out(self, profile: Tensor, noise: Tensor) -> Tensor:
        """Profiles [B,P,D] with the same likelihood, and with a floor below the `noise` [B]."""
        sent, noise = self._sent, noise.view(-1, 1, 1) / DELAYS
        total = self._pooled(profile * sent).maximum(FLOOR * noise)
        envelope = self._bent(self._fitted(profile * sent), total, VISIBLE * noise)
        return total * (envelope / positive(self._pooled(envelope))) / sent
