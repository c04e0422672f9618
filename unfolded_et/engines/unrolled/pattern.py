"""What a sounding's mask says by itself: its sub-band, its comb, and how it blurs the delays."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.sensing.planes import Planes

WIDEST_COMB = 64
EARLY = 0.15  # the share of the delays that a comb resolves which is taken to lie before zero


def circular(values: Planes, spectrum: Tensor) -> Planes:
    """Convolve along the last axis with the even kernel that has this `spectrum`."""
    return (values.spectrum() * spectrum).from_spectrum()


def autocorrelation(values: Tensor) -> Tensor:
    """Circular, along the last axis."""
    zeros = torch.zeros_like(values)
    return Planes(Planes(values, zeros).spectrum().power(), zeros).from_spectrum().re


def _first_repeat(overlap: Tensor) -> Tensor:
    """The least distance at which most pilots have another."""
    return 1 + ((overlap[..., 1:WIDEST_COMB] > 0.61).cumsum(-1) == 0).sum(-1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The tones on which any row has a pilot. Values per link are [B,1,1]."""

    layout: Layout
    mask: Tensor  # [B,1,F] one on a pilot
    count: Tensor  # of pilots; at least one
    overlap: Tensor  # [B,1,F] the share of pilots that have another so many tones further
    spacing: Tensor  # of the comb
    period: Tensor  # the same, or more where the pilots come in regular pairs, or the rows take turns
    room: Tensor  # [B,2,1] the share of the comb's range to the next port's paths, before and after the link's
    near: Tensor  # [B,1,F] one on the sounded sub-band, between its pilots too
    below: Tensor  # [B,1,F] one on all tones before it
    above: Tensor  # [B,1,F] and after it

    @staticmethod
    def of(layout: Layout, mask: Tensor) -> "Pattern":
        """From a `mask` [B, R or 1, F]."""
        rows, mask = mask, mask.amax(1, keepdim=True)
        count, passed = mask.sum(-1, keepdim=True).clamp_min(1), mask.cumsum(-1)
        pairs = autocorrelation(torch.cat([mask, rows], 1))
        in_rows = pairs[:, 1:].sum(1, keepdim=True) / rows.sum((1, 2), keepdim=True).clamp_min(1)
        overlap = pairs[:, :1] / count
        span = ((passed > 0.5) & (passed < count - 0.5)).sum(-1, keepdim=True)
        # The mean spacing would overrate a comb with holes in it.
        first, first_in_rows = _first_repeat(overlap), _first_repeat(in_rows)
        spacing = (span / (count - 1).clamp_min(1)).minimum(first).clamp_min(1).to(mask)
        period = spacing.maximum(first_in_rows * (in_rows.gather(-1, first_in_rows.clamp_max(layout.tones - 1)) > 0.8))

        def pilots_within(before: Tensor, after: Tensor) -> Tensor:
            tone = torch.arange(layout.tones, device=mask.device)
            ends = (tone + after.long() + 1).clamp_max(layout.tones), (tone - before.long()).clamp_min(0)
            return pad(passed, (1, 0)).gather(-1, ends[0]) - pad(passed, (1, 0)).gather(-1, ends[1])

        # An irregular pattern has gaps beyond its mean spacing, which count if there are pilots on both sides.
        between = pilots_within(3 * spacing, 0 * spacing) * pilots_within(0 * spacing, 3 * spacing)
        near = (pilots_within(spacing / 2, (spacing - 1) / 2) + between).clamp_max(1)
        below, above = (passed < 0.5).to(mask), (passed - mask > count - 0.5).to(mask)
        for side in (below * layout.inside, above * layout.inside):  # a comb covers the band whatever its offset
            near = near.maximum(side * (side.sum(-1, keepdim=True) < spacing))
        below, above = below * (1 - near), above * (1 - near)
        return Pattern(
            layout, mask, count, overlap, spacing, period, count.new_ones(len(count), 2, 1), near, below, above
        )

    def thinned(self, mask: Tensor) -> "Pattern":
        """Some of the pilots, on the same sub-band and comb."""
        count = mask.sum(-1, keepdim=True).clamp_min(1)
        return replace(self, mask=mask, count=count, overlap=autocorrelation(mask) / count)

    @property
    def sides(self) -> Tensor:
        """[B,2,F]: `below` and `above`."""
        return torch.cat([self.below, self.above], 1)

    @property
    def share(self) -> Tensor:
        """The squared norm of Φ's columns."""
        return self.count / self.layout.tones

    def mean(self, per_tone: Tensor) -> Tensor:
        """Over the pilots."""
        return (per_tone * self.mask).sum(-1, keepdim=True) / self.count

    def blurred(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """For two sets of independent bins with these variances [B,M,D], the power [B,M,F] that each delay sees.

        The blur is real, so one complex convolution serves both.
        """
        both = circular(Planes(first, second).each(self.layout.on_every_delay), self.overlap)
        return both.re.relu(), both.im.relu()

    @property
    def resolved(self) -> Tensor:
        """The range of delays, in cycles per tone, that has no alias and no other port in it."""
        return torch.lerp(self.room[:, 1:], self.room[:, :1], EARLY) / self.period

    @property
    def crowded(self) -> Tensor:
        """The share of the comb's range that other ports take."""
        return 1 - self.resolved * self.period

    @property
    def position(self) -> Tensor:
        """[B,1,D]: each delay's place in that range, from 0 to 1."""
        (earliest, latest), resolved = self.layout.bounds.unbind(0), self.resolved
        centred = (earliest + latest - resolved) / 2
        play = (latest - earliest - resolved).relu() / 2
        start = centred + (-EARLY * self.room[:, :1] / self.period - centred).clamp(-play, play)
        outside = (1 - resolved) / 2
        return ((self.layout.delay - start + outside) % 1 - outside) / resolved

    @property
    def window(self) -> Tensor:
        """[B,1,D]: about one in that range, and zero outside."""
        position, edge = self.position, 0.015 + 0.1 / (self.count * self.period * self.resolved)
        return (position / edge).sigmoid() * ((1 - position) / edge).sigmoid()
