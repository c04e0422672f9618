"""What the controller is shown: of each bin, and of each tone."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import dynamics
from unfolded_et.engines.unrolled.aliases import Ownership
from unfolded_et.engines.unrolled.controller import log
from unfolded_et.engines.unrolled.doppler import Spectra
from unfolded_et.engines.unrolled.forecast import Forecast, Innovation
from unfolded_et.engines.unrolled.learning import beside, by_delay, by_link
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pattern import autocorrelation, circular
from unfolded_et.sensing.planes import Planes, on_each


def of_bins(
    memory: Memory, forecast: Forecast, news: Innovation, spectra: Spectra, plausible: Tensor, owned: Ownership
) -> Tensor:
    """[B,50,M,D]."""
    pattern, level, white = forecast.pattern, memory.level, news.noise.reciprocal()
    mean = Planes.unpacked(memory.mean)[:, :3]
    sizes, signal = mean.power(), forecast.signal[..., : pattern.layout.delays]
    others = level, forecast.covariance[:, 0, 0], forecast.covariance[:, 1, 1], news.raw, news.expected, signal
    powers = log(torch.cat([sizes, torch.stack(others, 1)], 1) * white[:, None])

    headings = mean * (sizes + (level + 0.1 * news.noise)[:, None]).rsqrt()
    against = Planes.cat([headings, news.before[:, None]], 1).conj() * news.surprise[:, None]
    moving = headings[:, 1:] * headings[:, :1].conj()

    ratio, spread, weight = news.raw / news.expected, dynamics.spread_of(memory), (level * white).log1p() + 1e-3
    misses = (2 * log(each) for each in (ratio, by_delay(ratio) / (2 * ratio.shape[1]), beside(ratio)))

    def centred(values: Tensor) -> Tensor:
        return values - by_delay(weight * values) / by_delay(weight)

    offsets = [each.centre - memory.shift for each in (spectra.own, spectra.of_delay)]
    doppler = (
        2 * log(spread * (forecast.bin_age + memory.silence), 0.003) + 1,
        memory.spread / 2,
        2 * centred(memory.spread),
        (centred(memory.shift) / spread).tanh(),
        (memory.shift * forecast.mode_age).tanh(),
        *((offset / (spread + 0.1)).tanh() for offset in offsets),
        *(2 * log(offset.square(), 0.003) + 2 for offset in offsets),
        *(each.width.log() + 1.5 for each in (spectra.own, spectra.of_delay, spectra.of_link)),
        log(spectra.peak),
        2 * log(spectra.peak / (spectra.floor + 1)),
    )
    position, usual = pattern.position.clamp(-0.5, 1.5), by_link(level) / (level.shape[1] * pattern.layout.tones)
    # Where the link's paths lie says which of two aliases is the likelier.
    middle = by_link(level * pattern.position) / (by_link(level) + 1e-3)
    places = (
        2 * position - 1,
        ((position - middle) * pattern.count).asinh() / 2,
        log(plausible, 1e-3) + 1,
        log(level / (usual + 1e-3 * news.noise)),
    )
    phi, kept = forecast.sensing, slice(pattern.layout.delays)
    mixed = (
        1 - phi.cover,
        2 * log(phi.coverage, 0.01),
        2 * (forecast.mode_young - forecast.young),
        2 * forecast.spilled[..., kept] / news.expected,
        log(forecast.foreign[..., kept] / (signal + news.noise), 1),
        log(owned.among_delays, 1e-3),
        log(owned.among_ports, 1e-3),
        log(1e3 * owned.of_other_ports, 1),
    )
    rest = torch.stack(torch.broadcast_tensors(*misses, *doppler, *places, *mixed), 1)
    return torch.cat([powers, against.re, against.im, moving.re, moving.im, rest], 1)


class Surroundings(NamedTuple):
    """Of each tone, [B,1,F]."""

    older: Tensor  # how much of the sounded tones' time without a pilot it has shared
    away: Tensor  # from 0 on the sounding to 1 where the delay profile no longer ties a tone to it
    inputs: tuple[Tensor, ...]


def of_tones(memory: Memory, forecast: Forecast, level: Tensor) -> Surroundings:
    layout, near = forecast.pattern.layout, forecast.pattern.near

    # The squared correlation between tones, as a spectrum: of all paths, and of the strong ones
    floors = torch.stack([forecast.noise, forecast.noise + 0.1 * level.amax(-1, keepdim=True)])
    kernels = autocorrelation(layout.on_every_delay((level / (level + floors)).sum(2, keepdim=True) + 1e-4))
    of_all, of_strong = (kernels / kernels[..., :1]).unbind(0)
    older = ((memory.age - memory.interval).relu() + 1e-3) / ((forecast.age - memory.interval).relu() + 1e-3)
    older = torch.lerp(torch.ones_like(near), older.clamp_max(2), memory.known)
    known = torch.maximum(memory.known, near) * layout.inside
    sounded, last = Planes(near * layout.inside, known), memory.age <= 1.01 * memory.interval
    blur = partial(circular, spectrum=torch.stack([of_all, of_strong, of_all]))
    smooth = on_each(blur, sounded, sounded, Planes(older * known, last * known))
    planes = (plane for each in smooth for plane in (each.re, each.im))
    return Surroundings(
        older, (1 - near) * (1 - (2 * smooth[0].re).clamp(0, 1).square()), (near, known, older, *planes)
    )
