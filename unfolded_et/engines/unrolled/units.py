"""Working units, in which a link's first noise has the power one."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.noise import RANGE
from unfolded_et.engines.unrolled.pilots import Pilots, rms
from unfolded_et.engines.unrolled.ports import partners
from unfolded_et.engines.unrolled.sensing import Sensing

FIRST_SNR, HIGHEST_SNR = 10.0, 1e5  # without a noise_var; whatever it says
LOUDEST = 1e4  # amplitude, in working units


def _power(deviation: Tensor, unit: Tensor) -> Tensor:
    return (deviation / unit).clamp(1 / LOUDEST, LOUDEST).square()


def louder(memory: Memory, pilots: Pilots) -> Tensor:
    """[B]: by how many nepers the pilots lie above what their ports have had, in the modes that have been heard."""
    phi, powers = Sensing.of(pilots, memory), memory.level.sum(-1, keepdim=True) + 1e-6
    share = phi.coverage / phi.coverage.sum(1, keepdim=True)
    usual = memory.power * powers / powers.sum(1, keepdim=True) + memory.noise.exp()
    usual = (share * usual).sum(1, keepdim=True).log() / 2 + memory.sync[:, 2:]
    is_known = (memory.heard > 0) & (pilots.strength > 0)
    nepers = torch.where(is_known, (rms(pilots.y, pilots.mask) / memory.unit).log() - usual, 1e3)
    familiar = (share * (2 * memory.exposure).clamp_max(1)).sum(1, keepdim=True)
    return (partners(nepers, pilots.ports).amin(1) * familiar * is_known).flatten()


def in_working_units(memory: Memory, pilots: Pilots) -> tuple[Memory, Pilots, Tensor]:
    """The memory with its unit, the pilots in that unit, and their mean power.

    The first pilots set the noise, also after a map. From then on it is learned, and changes as `noise_var` does.
    """
    size, is_told = rms(pilots.y, pilots.mask), pilots.noise_var > 0
    deviation = torch.where(is_told, pilots.noise_var, 1).sqrt().maximum(size / HIGHEST_SNR**0.5)
    deviation = torch.where(is_told, deviation, size / FIRST_SNR**0.5)
    unit = torch.where(memory.heard > 0, memory.unit, deviation)
    told = is_told * _power(deviation, unit)
    change = torch.where(told * memory.told > 0, told / memory.told.clamp_min(LOUDEST**-2), 1).log()
    scale = unit.maximum(size / LOUDEST)
    noise = torch.where(memory.heard < 1, _power(deviation, unit).log(), memory.noise + change)
    memory = memory._replace(unit=unit, told=told, noise=noise.clamp(*RANGE))
    return memory, replace(pilots, y=pilots.y * scale.reciprocal()), (size / scale).square()
