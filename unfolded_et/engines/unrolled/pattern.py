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
    return Planes.of(torch.fft.ifft((Planes.of(torch.fft.fft(values.complex())) * spectrum).complex()))


def autocorrelation(values: Tensor) -> Tensor:
    """Circular, along the last axis."""
    spectrum = Planes.of(torch.fft.fft(Planes(values, torch.zeros_like(values)).complex())).power()
    return Planes.of(torch.fft.ifft(Planes(spectrum, torch.zeros_like(values)).complex())).re


@dataclass(frozen=True, eq=False)
class Pattern:
    """Φ = mask · FFT. Values per link are [B,1,1]."""

    layout: Layout
    mask: Tensor  # [B,1,F] one on a pilot
    count: Tensor  # of pilots; at least one
    overlap: Tensor  # [B,1,F] the share of pilots that have another so many tones further
    spacing: Tensor  # of the comb
    period: Tensor  # the same, or more where the pilots come in regular pairs
    near: Tensor  # [B,1,F] one on the sounded sub-band, between its pilots too
    below: Tensor  # [B,1,F] one on all tones before it
    above: Tensor  # [B,1,F] and after it

    @staticmethod
    def of(layout: Layout, mask: Tensor) -> "Pattern":
        count, passed = mask.sum(-1, keepdim=True).clamp_min(1), mask.cumsum(-1)
        overlap = autocorrelation(mask) / count
        span = ((passed > 0.5) & (passed < count - 0.5)).sum(-1, keepdim=True)
        # The mean spacing would overrate a comb with holes in it.
        repeats = (overlap[..., 1:WIDEST_COMB] > 0.61).cumsum(-1) == 0
        first = 1 + repeats.sum(-1, keepdim=True)
        spacing = (span / (count - 1).clamp_min(1)).minimum(first).clamp_min(1).to(mask)
        period = spacing.maximum(first * (overlap.gather(-1, first.clamp_max(layout.tones - 1)) > 0.8))

        def pilots_within(before: Tensor, after: Tensor) -> Tensor:
            tone = torch.arange(layout.tones, device=mask.device)
            ends = (tone + after.long() + 1).clamp_max(layout.tones), (tone - before.long()).clamp_min(0)
            return pad(passed, (1, 0)).gather(-1, ends[0]) - pad(passed, (1, 0)).gather(-1, ends[1])

        # An irregular pattern has gaps beyond its mean spacing, which count if there are pilots on both sides.
        between = pilots_within(3 * spacing, 0 * spacing) * pilots_within(0 * spacing, 3 * spacing)
        near = (pilots_within(spacing / 2, (spacing - 1) / 2) + between).clamp_max(1)
        below, above = (passed < 0.5) * (1 - near), (passed > count - 0.5) * (1 - near)
        return Pattern(layout, mask, count, overlap, spacing, period, near, below, above)

    def thinned(self, mask: Tensor) -> "Pattern":
        """Some of the pilots, on the same sub-band and comb."""
        count = mask.sum(-1, keepdim=True).clamp_min(1)
        return replace(self, mask=mask, count=count, overlap=autocorrelation(mask) / count)

    def doubled(self) -> "Pattern":
        """For two problems on each link, one batch after the other."""
        parts = self.mask, self.count, self.overlap, self.spacing, self.period, self.near, self.below, self.above
        return Pattern(self.layout, *(torch.cat([part, part]) for part in parts))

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
    def position(self) -> Tensor:
        """[B,1,D]: each delay's place in the range that the comb resolves, from 0 to 1. Its aliases lie outside."""
        (earliest, latest), resolved = self.layout.bounds.unbind(0), self.period.reciprocal()
        centred = (earliest + latest - resolved) / 2
        slack = (latest - earliest - resolved).relu() / 2
        start = centred + (-EARLY * resolved - centred).clamp(-slack, slack)
        outside = (1 - resolved) / 2
        return ((self.layout.delay - start + outside) % 1 - outside) * self.period
