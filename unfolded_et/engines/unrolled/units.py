"""Working units, in which a link's first noise has the power one."""

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.noise import RANGE
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.sensing.planes import Planes

FIRST_SNR, HIGHEST_SNR = 10.0, 1e5  # without a noise_var; whatever it says
LOUDEST = 1e4  # amplitude, in working units


def _deviation(y: Planes, mask: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Of the pilots and of their noise, [B,1,1] in the user's units, whose squares may be out of range."""
    y = y * mask
    peak = torch.maximum(y.re.abs(), y.im.abs()).amax((1, 2), keepdim=True).detach()
    peak = torch.where(peak > 0, peak, 1)
    total = (y * peak.reciprocal()).power().mean(1, keepdim=True).sum(-1, keepdim=True)
    rms = peak * (total / mask.sum(-1, keepdim=True).clamp_min(1) + 1e-12).sqrt()
    told = torch.where(noise_var > 0, noise_var, 1).sqrt().maximum(rms / HIGHEST_SNR**0.5)
    return rms, torch.where(noise_var > 0, told, rms / FIRST_SNR**0.5)


def _power(deviation: Tensor, unit: Tensor) -> Tensor:
    return (deviation / unit).clamp(1 / LOUDEST, LOUDEST).square()


def louder(memory: Memory, y: Planes, pattern: Pattern) -> Tensor:
    """[B]: by how many nepers the pilots lie above what the link has had."""
    usual = memory.power / y.re.shape[1] + memory.noise.exp().mean(1, keepdim=True)
    nepers = (_deviation(y, pattern.mask, memory.told)[0] / memory.unit).log() - usual.log() / 2 - memory.frame[:, 2:]
    return torch.where(memory.heard > 0, nepers, 0).flatten()


def in_working_units(memory: Memory, y: Planes, pattern: Pattern, noise_var: Tensor) -> tuple[Memory, Planes, Tensor]:
    """The memory with its unit, y in that unit, and the mean power of the `pattern`'s pilots, which alone are read.

    The first pilots set the noise, also after a map. From then on it is learned, and changes as `noise_var` does.
    """
    rms, deviation = _deviation(y, pattern.mask, noise_var)
    unit = torch.where(memory.heard > 0, memory.unit, deviation)
    told = (noise_var > 0) * _power(deviation, unit)
    change = torch.where(told * memory.told > 0, told / memory.told.clamp_min(LOUDEST**-2), 1).log()
    scale = unit.maximum(rms / LOUDEST)
    noise = torch.where(memory.heard < 1, _power(deviation, unit).log(), memory.noise + change)
    memory = memory._replace(unit=unit, told=told, noise=noise.clamp(*RANGE))
    return memory, y * scale.reciprocal(), (rms / scale).square()
