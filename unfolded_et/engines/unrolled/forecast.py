"""What a link expects of a sounding, and what the pilots then add."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import dynamics
from unfolded_et.engines.unrolled.constants import Constants
from unfolded_et.engines.unrolled.controller import log
from unfolded_et.engines.unrolled.memory import Memory, Notes
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.planes import Planes, on_each

LEAST_NOISE = 3e-4  # of the pilots' power; with less, leakage passes for paths and spoils the band's edges


@dataclass(frozen=True, eq=False)
class Forecast:
    """Values per link are [B,1,1]."""

    pattern: Pattern
    tones: Planes  # [B,M,F] the channel
    covariance: Tensor  # [B,R,R,M,D] on the sounded tones
    age: Tensor  # of those that have been heard
    unheard: Tensor  # the share of the others
    bin_age: Tensor  # [B,M,D] a path that stands alone is heard on every sub-band, and so is younger
    missed: Tensor  # [B,M,F] the power of the forecast's error, as each delay sees it
    signal: Tensor  # [B,M,F] and of the channel
    noise: Tensor  # [B,M,1]
    least_noise: Tensor
    young: Tensor  # one at a cold start
    repeated: Tensor  # the share of the pilots that lie where the last ones of their sub-band did

    @staticmethod
    def of(memory: Memory, pattern: Pattern, loudness: Tensor, c: Constants) -> "Forecast":
        """`loudness` is the pilots' mean power."""
        layout, least = pattern.layout, LEAST_NOISE * loudness
        noise = memory.noise.exp().maximum(least)
        known = pattern.mean(memory.known)
        age = (pattern.mean(memory.known * memory.age) + 1e-3 * memory.interval + 1e-6) / (known + 1e-3)
        signal, _ = pattern.blurred(memory.level, memory.level)
        alone = pattern.share * memory.level / (signal[..., : layout.delays] + pattern.share * memory.level + noise)
        ratio = (age / memory.interval.clamp_min(1e-6)).log()
        bin_age = age * (Notes(*memory.notes.unbind(1)).age / 4 - 2 * c.sparse_age * alone * ratio).exp()
        at_rest = (memory.level + 1e-6 * noise)[:, None, None] * dynamics.identity(noise)
        covariance = torch.lerp(at_rest, dynamics.aged(memory, bin_age), known[:, None, None].clamp_max(1 - 1e-6))
        missed, _ = pattern.blurred(covariance[:, 0, 0], memory.level)
        tones = layout.to_tones(Planes.unpacked(memory.mean[:, :, 0]))
        repeated = (pattern.mean(memory.pilots) + 1e-3) / (known + 1e-3)
        young = 1 / (1 + memory.heard / 4)
        powers = missed, signal, noise, least
        return Forecast(pattern, tones, covariance, age, 1 - known, bin_age, *powers, young, repeated)

    def plausible(self, c: Constants) -> Tensor:
        """[B,1,D]: which of a delay's aliases is taken to hold its path. A comb that moves can find the others."""
        position, edge = self.pattern.position, 0.015 + 0.1 / self.pattern.count
        inside = (position / edge).sigmoid() * ((1 - position) / edge).sigmoid()
        return inside + (1 - inside) * (c.alias_share + 0.1 * (1 - self.repeated).relu())

    def clues(self, memory: Memory) -> Tensor:
        """[B,12,1]: what every network is told about the link and its pilots."""
        pattern, layout = self.pattern, self.pattern.layout
        cover = (pattern.near * layout.inside).sum(-1, keepdim=True) / layout.width
        regular = pattern.overlap.gather(-1, pattern.spacing.round().long().clamp_max(layout.tones - 1))
        ones = torch.ones_like(cover)
        ratios = pattern.count / 64, cover, pattern.spacing, self.age, ones * layout.antennas / 8
        snr = (self.signal.mean(-1, keepdim=True) * pattern.spacing / self.noise).mean(1, keepdim=True)
        shares = self.unheard, self.young, self.young**8, self.repeated, regular, ones * layout.width / layout.tones
        return torch.cat([*(2 * log(ratio, 0.01) for ratio in ratios), log(snr), *shares], 1)


class Innovation(NamedTuple):
    """What the pilots say that the forecast did not, by bin: [B,M,D]."""

    raw: Tensor  # its periodogram
    expected: Tensor  # and what that should be
    surprise: Planes  # its value in units of that, and never far above one
    before: Planes  # the same of what the last sounding of these tones left
    noise: Tensor  # [B,M,1]

    @staticmethod
    def of(forecast: Forecast, miss: Planes, residual: Planes, noise: Tensor) -> "Innovation":
        """From the `miss` and the last `residual`, [B,M,F]."""
        pattern, layout = forecast.pattern, forecast.pattern.layout
        by_bin, before = on_each(layout.to_delays, miss, residual * pattern.near)
        raw, expected = by_bin.power() / pattern.share, forecast.missed[..., : layout.delays] + noise
        surprise = by_bin * (pattern.share * (expected + raw / 4)).rsqrt()
        before = before * (before.power() + pattern.share * noise / 4).rsqrt()
        return Innovation(raw, expected, surprise, before, noise)
