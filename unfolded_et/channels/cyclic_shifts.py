"""Put links on the same pilots, as ports on evenly spaced cyclic shifts."""

import math

import torch
from torch import Tensor

from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.settings import require
from unfolded_et.twin.inputs import Observation


def check_port_count(links: int, ports: int) -> None:
    way_out = f"use --trajectories {links // ports * ports}" if links > ports else "lower --ports"
    require(links % ports == 0, f"{links} trajectories do not make whole groups of {ports} ports; {way_out}")


def shifted_symbols(x: Tensor, ports: int, tones: int, combs: int = 1, first_comb: int = 0) -> Tensor:
    """What the links x [B P, T, N] send on so many `tones`, [B,T,P,M]. In its lost packets a link sends nothing.

    The tones make up so many interleaved `combs`, which the ports take in turn from `first_comb` on.
    Files keep their path loss, so power control brings each port in as strongly as its receiver's first.
    """
    check_port_count(len(x), ports)
    require(ports <= tones, f"{tones} tones in a sounding cannot tell {ports} ports apart; lower --ports or --comb")
    level = power(x).mean((1, 2)).view(-1, 1, ports, 1)
    first = level.gather(2, level.bool().byte().argmax(2, keepdim=True))
    port, tone, sharing = torch.arange(ports).unsqueeze(-1), torch.arange(tones), ports // combs
    cycles = (port // combs) * (tone // combs) % sharing
    shifts = phasor(cycles.to(level) * (2 * math.pi / sharing)) * ((port + first_comb - tone) % combs == 0).to(level)
    sends = x.any(-1).unflatten(0, (-1, ports)).mT.unsqueeze(-1)
    return torch.where(sends, (first / level).sqrt() * shifts, 0)


def superposed(alone: Observation, symbols: Tensor, noise: Tensor) -> Observation:
    """One epoch in which noiseless links [B P, A M] send `symbols` [B,P,M] together.

    The receiver's `noise` is its first port's, at the mean of the levels that the ports would have had `alone`.
    """
    assert alone.noise_var is not None
    receivers, ports, tones = symbols.shape
    strength, sending = power(symbols).amax(-1), symbols.any(-1).sum(-1)
    levels = alone.noise_var.view(receivers, ports)
    noise_var = torch.where(sending > 0, (strength * levels).sum(-1) / sending.clamp_min(1), levels[:, 0])
    y = (alone.y.view(receivers, ports, -1, tones) * symbols.unsqueeze(2)).sum(1).flatten(1)
    y = y + noise[::ports] * (noise_var.sqrt() * sending.bool()).unsqueeze(-1)
    y, noise_var, symbols = (part.repeat_interleave(ports, 0) for part in (y, noise_var, symbols))
    return alone._replace(y=y, noise_var=noise_var, symbols=symbols)


def as_first_port_hears(pilots: Observation) -> Observation:
    """Ports share a receiver, so of what was drawn for each link, such as interference, the first's holds for all."""
    if pilots.ports == 1:
        return pilots
    parts = {name: getattr(pilots, name) for name in ("y", "noise_var", "mask")}
    first = torch.arange(len(pilots.y), device=pilots.y.device) // pilots.ports * pilots.ports
    return pilots._replace(**{name: part[first] for name, part in parts.items() if part is not None})
