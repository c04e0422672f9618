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
from unfolded_et.engines.unrolled.sensing import FAINT, Crosstalk, Sensing
from unfolded_et.sensing.planes import Planes, on_each

LEAST_NOISE = 3e-4  # of the pilots' power; with less, leakage passes for paths and spoils the band's edges


@dataclass(frozen=True, eq=False)
class Forecast:
    """Values per link are [B,1,1]."""

    sensing: Sensing  # in the predicted sync
    crosstalk: Crosstalk
    tones: Planes  # [B,M,F] the channel
    covariance: Tensor  # [B,R,R,M,D] on the sounded tones
    age: Tensor  # of those that have been heard
    unheard: Tensor  # the share of the others
    mode_age: Tensor  # [B,M,1] `age`, and more in a mode that has been left out since
    mode_unheard: Tensor  # [B,M,1] `unheard`, or one in a mode that no sounding has heard
    bin_age: Tensor  # [B,M,D] a path that stands alone is heard on every sub-band, and so is younger
    missed: Tensor  # [B,M,F] the power of the forecast's error, as each delay sees it
    spilled: Tensor  # [B,M,F] the part of it that comes from other modes and ports
    signal: Tensor  # [B,M,F] the power of the mode's own channel
    foreign: Tensor  # [B,M,F] and of the others'
    noise: Tensor  # [B,M,1]
    least_noise: Tensor
    mode_young: Tensor  # [B,M,1] one until the mode is first heard
    young: Tensor  # and the link
    repeated: Tensor  # the share of the pilots that lie where the last ones of their sub-band did

    @staticmethod
    def of(memory: Memory, phi: Sensing, loudness: Tensor, c: Constants) -> "Forecast":
        """`loudness` is the pilots' mean power."""
        pattern, crosstalk = phi.pilots.pattern, Crosstalk.of(phi)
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
        spilled, foreign = crosstalk.spilled(covariance[:, 0, 0], memory.level)
        tones = layout.to_tones(Planes.unpacked(memory.mean[:, :, 0]))
        repeated = (pattern.mean(memory.pilots) + 1e-3) / (known + 1e-3)
        youth = 1 / (1 + memory.exposure / 4), 1 / (1 + memory.exposure.mean(1, keepdim=True) / 4)
        ages = age, 1 - known, age + memory.silence, 1 - known * (2 * memory.exposure).clamp_max(1), bin_age
        powers = phi.coverage * missed + spilled, spilled, phi.coverage * signal, foreign, noise, least
        return Forecast(phi, crosstalk, tones, covariance, *ages, *powers, *youth, repeated)

    @property
    def pattern(self) -> Pattern:
        return self.sensing.pilots.pattern

    @property
    def new_paths(self) -> Tensor:
        """[B,M,1]: the variance that it takes to explain a periodogram of one."""
        return self.pattern.spacing * self.sensing.cover / self.sensing.pilots.density

    def plausible(self, c: Constants, unclaimed: Tensor | float = 1.0) -> Tensor:
        """[B,M or 1,D]: which of a delay's aliases is taken to hold its path. A comb that moves can find the others.

        Those must be `unclaimed` by another port, since a small share of a strong one would swamp a weak one.
        """
        inside = self.pattern.window
        return inside + (1 - inside) * unclaimed * (c.alias_share + 0.1 * (1 - self.repeated).relu())

    @property
    def clues(self) -> Tensor:
        """[B,16,1]: what every network is told about the link and its pilots."""
        phi, pattern, layout = self.sensing, self.pattern, self.pattern.layout
        cover = (pattern.near * layout.inside).sum(-1, keepdim=True) / layout.width
        regular = pattern.overlap.gather(-1, pattern.spacing.round().long().clamp_max(layout.tones - 1))
        ones, modes = torch.ones_like(cover), phi.cover.mean(1, keepdim=True)
        unheard = phi.mean(self.mode_unheard)
        ratios = pattern.count / 64, cover * modes, pattern.spacing, phi.mean(self.mode_age), ones * layout.antennas / 8
        snr = phi.mean(self.signal.mean(-1, keepdim=True) * pattern.spacing / self.noise)
        shares = unheard, self.young, self.young**8, self.repeated, regular, ones * layout.width / layout.tones
        own, foreign = (each.mean((1, 2), keepdim=True) for each in (self.signal + self.noise, self.foreign))
        parts = phi.coverage.mean(1, keepdim=True), modes, pattern.resolved * pattern.spacing
        mixed = *(2 * log(part, 0.01) for part in parts), log(foreign / own, 1)
        return torch.cat([*(2 * log(ratio, 0.01) for ratio in ratios), log(snr), *shares, *mixed], 1)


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
        expected, coverage = forecast.missed[..., : layout.delays] + noise, forecast.sensing.coverage + FAINT
        # A mode that is not heard holds no surprise.
        raw = (by_bin.power() / pattern.share + FAINT * expected) / coverage
        surprise = by_bin * (pattern.share * coverage * (expected + raw / 4)).rsqrt()
        before = before * (before.power() + pattern.share * noise / 4).rsqrt()
        return Innovation(raw, expected, surprise, before, noise)
