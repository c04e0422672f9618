"""Sound training trajectories under random receiver conditions."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.allocations import reallocated
from unfolded_et.channels.cyclic_shifts import as_first_port_hears
from unfolded_et.channels.impairments import Steps, foreseeable, interfere, neighbours_of, receive
from unfolded_et.channels.radio import Radio, read_radio
from unfolded_et.channels.simulator import log_uniform
from unfolded_et.channels.sounding import PAPER_PILOT_SHARE, PilotKind, Sounding, whole
from unfolded_et.sensing.grid import Grid, delay_ramp, delayed
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.settings import require, require_within
from unfolded_et.tracking.inputs import Observation
from unfolded_et.training.pilot_source import PilotBatch, PilotSource
from unfolded_et.training.radios import as_wifi_card, draw_radio, wander_of
from unfolded_et.training.sources import SEED_RANGE, ChannelSource
from unfolded_et.training.variations import varied
from unfolded_et.training.wideband import WidebandSource

LOST_PACKETS = 0.15
LEAST_SRS_TONES, LEAST_BEAM_TONES = 4, 16  # per epoch
SWEEP_EPOCHS = (2, 8)  # the shortest and the longest
LEAST_BEAM_ANTENNAS = 8  # smaller arrays get srs pilots in place of beams
RANGE_OVERHEAD = 0.25  # the share of an epoch's work that no delay_range saves
RADIO_STREAM = 10  # radios have their own random numbers, so that they change no channel and no pilot

AnySource = ChannelSource | WidebandSource | PilotSource
Chosen = TypeVar("Chosen")


@dataclass(frozen=True)
class Conditions:
    """What training draws from. Ranges are [lowest, highest]; a share is a probability.

    `nominal_share` of the trajectories get the nominal SNR, and of the batches the nominal pilot
    count, in place of a draw. `srs` pilots draw a comb and hops that fit the grid instead, and `beams`
    a comb and the length of their sweep. Validation is at the nominal values, with the first pilot kind,
    or srs if that is beams, and through `radio`.
    """

    snr_db: tuple[float, float] = (-3.0, 33.0)
    pilot_share: tuple[float, float] = (0.1, 0.6)  # M / N
    nominal_snr_db: float = 10.0
    nominal_pilot_share: float = PAPER_PILOT_SHARE
    nominal_share: float = 0.4
    pilot_kinds: tuple[PilotKind, ...] = ("gaussian", "gaussian", "gaussian", "gaussian", "random", "comb")
    fixed_noise_share: float = 0.3
    cold_share: float = 0.6
    lossy_share: float = 0.08  # batches that lose packets
    jumpy_share: float = 0.12  # trajectories whose phase, timing and gain jump from packet to packet
    combs: tuple[int, ...] = (1, 2, 2, 4, 4, 8)
    hops: tuple[int, ...] = (1, 1, 1, 1, 2, 3, 4, 4, 8, 17)
    moving_share: float = 0.25  # srs batches whose comb moves
    nominal_comb: int = 2
    nominal_hops: int = 1
    radio: str = "ideal"  # of every trajectory: a shipped name or a YAML file
    radio_share: float = 0.0  # training trajectories that get a radio drawn at random instead
    wifi_share: float = 0.0  # and those whose radio then jumps as a Wi-Fi card does
    repeated_share: float = 0.0  # batches on hops that send each two or four times
    reallocated_share: float = 0.0  # batches on a fixed comb that get a new part of the band in every epoch
    untold_share: float = 0.0  # batches without a noise_var
    ports: int = 1  # so many trajectories share their srs pilots, on cyclic shifts

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "nominal_share", "fixed_noise_share", "cold_share", "lossy_share", "jumpy_share")
        for share in (*self.pilot_share, self.nominal_pilot_share):
            require(0 < share <= 1, f"a pilot share is {share}; give pilots over bins, above 0 and at most 1")
        require(len(self.pilot_kinds) > 0, "pilot_kinds is empty; name gaussian, random, comb, srs or beams")
        require_within(self, 0, 1, "moving_share", "radio_share", "repeated_share", "reallocated_share", "untold_share")
        require_within(self, 1, math.inf, "nominal_comb", "nominal_hops", "ports")
        require_within(self, 0, 1, "wifi_share")
        for name in ("combs", "hops"):
            require(min(getattr(self, name), default=0) >= 1, f"{name} must list whole numbers of 1 or more")

    @cached_property
    def nominal_radio(self) -> Radio:
        return read_radio(self.radio)

    def draw_radios(self, resolved_bins: float, size: int, epochs: int, rng: np.random.Generator) -> list[Radio]:
        drawn = rng.random(size) < self.radio_share
        radios = [draw_radio(resolved_bins, epochs, rng) if is_drawn else self.nominal_radio for is_drawn in drawn]
        return [as_wifi_card(each, resolved_bins, rng) if rng.random() < self.wifi_share else each for each in radios]

    def nominal(self, bins: int) -> Sounding:
        if self.pilot_kinds[0] in ("srs", "beams"):
            pattern = self.nominal_comb, self.nominal_hops
            return Sounding(None, self.nominal_snr_db, "srs", "per-epoch", *pattern, ports=self.ports)
        return Sounding(max(1, round(self.nominal_pilot_share * bins)), self.nominal_snr_db, self.pilot_kinds[0])

    def draw(self, grid: Grid, size: int, rng: np.random.Generator) -> tuple[Sounding, Tensor]:
        """A batch's pilots, and its trajectories' SNRs [B] in dB."""
        nominal = rng.random() < self.nominal_share
        share = self.nominal_pilot_share if nominal else log_uniform(rng, self.pilot_share)
        at_nominal = rng.random(size) < self.nominal_share
        snr_db = np.where(at_nominal, self.nominal_snr_db, rng.uniform(min(self.snr_db), max(self.snr_db), size))
        kind = self.pilot_kinds[rng.integers(len(self.pilot_kinds))]
        sounding = Sounding(noise="fixed" if rng.random() < self.fixed_noise_share else "per-epoch")
        if kind == "beams" and grid[0] >= LEAST_BEAM_ANTENNAS:
            combs = [comb for comb in self.combs if LEAST_BEAM_TONES * comb <= grid[1]] or [1]
            beams = math.ceil(grid[0] / rng.integers(*SWEEP_EPOCHS, endpoint=True))
            sounding = replace(sounding, kind=kind, beams=beams, comb=combs[rng.integers(len(combs))])
        elif kind in ("srs", "beams"):
            pairs = [(comb, hops) for comb in self.combs for hops in self.hops]
            fitting = [pair for pair in pairs if LEAST_SRS_TONES * self.ports * math.prod(pair) <= grid[1]] or [(1, 1)]
            comb, hops = fitting[rng.integers(len(fitting))]
            moving = bool(rng.random() < self.moving_share)
            sounding = replace(sounding, kind="srs", comb=comb, hops=hops, moving=moving, ports=self.ports)
            if hops > 1 and _happens(self.repeated_share, rng):
                sounding = replace(sounding, repetition=int(rng.choice((2, 4))))
        else:
            sounding = replace(sounding, kind=kind, pilots=max(1, round(share * math.prod(grid))))
        return sounding, torch.from_numpy(snr_db).float()


class Batch(NamedTuple):
    x: Tensor  # [B, T, N] as received
    x0: Tensor  # [B, N]; zeros start cold
    pilots: Observation
    steps: Steps | None = None
    wander: Tensor | None = None  # [B, 5] of the radios, where the channels have none of their own
    recurs: bool = False  # its source gives these shapes again and again

    def later(self, t: int, ahead: int, predicted: Tensor) -> Tensor:
        """[B,N]: the truth for what was `predicted` at t, which is x at t + `ahead` up to the radio's random steps."""
        return foreseeable(self.x, self.steps, t, ahead, predicted)


def draw_batch(
    sources: Sequence[tuple[AnySource, float]], size: int, epochs: int, c: Conditions, rng: np.random.Generator
) -> Batch | PilotBatch:
    """At most `size` trajectories, in whole receivers, from weighted `sources`. A batch shares one grid and pattern."""

    def choose(among: Sequence[tuple[Chosen, float]]) -> Chosen:
        weights = np.array([weight for _, weight in among])
        return among[rng.choice(len(among), p=weights / weights.sum())][0]

    def captured(channels: Iterable[Tensor]) -> tuple[Tensor, Steps | None]:
        links = [_with_jumps(x, grid, rng, generator) if rng.random() < c.jumpy_share else (x, None) for x in channels]
        x = torch.stack([x for x, _ in links])
        if all(jumps is None for _, jumps in links):
            return x, None
        steady = Steps(x.new_ones(1, epochs, grid[1]), x.new_ones(1, epochs, grid[0]))
        return x, Steps(*map(torch.cat, zip(*(jumps or steady for _, jumps in links), strict=True)))

    def fresh(rng: np.random.Generator) -> Tensor:
        """[1,T,N]: one more trajectory like the batch's first."""
        if isinstance(first, WidebandSource):
            return first.sample(layout, stride, 1, epochs, rng)
        return chosen[0].sample(epochs, rng)[0].unsqueeze(0)

    first, delay_range, fill = choose(sources), None, None
    if isinstance(first, PilotSource):
        return first.draw(size, epochs, rng)
    if isinstance(first, WidebandSource):
        layout = first.draw_layout(rng)
        grid, bins, epochs = layout.grid, math.prod(layout.grid), min(epochs, first.epochs)
        c = replace(c, ports=int(rng.choice(first.ports or (c.ports,))), **first.conditions)
        size = max(size, c.ports)
        is_ranged, most = _happens(first.known_range_share, rng), size
        size = size if is_ranged else c.ports * max(1, min(size, first.batch_bins // bins) // c.ports)
        generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
        # The tone spacing suits the pilots, so they come first.
        hops = tuple(count for count in c.hops if count <= (first.most_hops or count)) or (1,)
        sounding, snr_db = replace(c, pilot_kinds=first.pilot_kinds, hops=hops).draw(grid, size, rng)
        sounding = replace(sounding, beams=first.beams) if first.beams and sounding.through_beams else sounding
        stride = sounding.comb * sounding.ports if sounding.pilots is None else bins / sounding.rows(grid)
        if is_ranged:
            delay_range, fill = first.draw_range(stride, rng)
            kept = min(1, RANGE_OVERHEAD + delay_range[1] - delay_range[0] + 6 / grid[1])
            size = c.ports * max(1, min(most, int(first.batch_bins / (kept * bins))) // c.ports)
            snr_db = snr_db[:size]
        x, jumps = captured(first.sample(layout, stride, size, epochs, rng, fill))
        x0 = _rough_maps(x, rng, generator) if _happens(first.map_share, rng) else torch.zeros_like(x[:, 0])
        is_told = rng.random() < first.known_array_share or sounding.through_beams
        array, tones = layout.array if is_told else None, None
    else:
        grid = first.grid
        alike = [(s, w) for s, w in sources if not isinstance(s, WidebandSource | PilotSource) and s.grid == grid]
        chosen = [choose(alike) for _ in range(size)]
        epochs = int(min(epochs, *(source.longest for source in chosen)))
        generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
        samples = [source.sample(epochs, rng) for source in chosen]
        x, jumps = captured(x for x, _ in samples)
        x0 = torch.stack([known * float(rng.random() >= c.cold_share) for _, known in samples])
        sounding, snr_db = c.draw(grid, size, rng)
        layouts = {source.layout for source in chosen}
        array, tones = layouts.pop() if len(layouts) == 1 else (None, None)

    seed = int(rng.integers(*SEED_RANGE))
    radio_rng = np.random.default_rng([seed, 0, RADIO_STREAM])
    radios, neighbours = c.draw_radios(grid[1] / (sounding.comb * sounding.ports), size, epochs, radio_rng), None
    if any(radio.neighbour_db is not None for radio in radios):
        neighbours = neighbours_of(x, grid) if size > 1 else fresh(radio_rng)
    x, steps = receive(x, grid, tones, radios, seed)
    steps = steps if jumps is None else jumps.then(steps)
    pilots = whole(
        sounding.epochs(x, grid, seed, snr_db=snr_db, array=array, subcarrier_index=tones, sounded_before=seed)
    )
    on_one_comb = sounding.kind == "srs" and sounding.hops == sounding.ports == 1 and not sounding.moving
    if isinstance(first, WidebandSource) and sounding.pilots is None and _happens(first.varied_share, rng):
        pilots = varied(pilots, x, rng)
    elif on_one_comb and _happens(c.reallocated_share, rng):
        pilots = reallocated(pilots, rng)
    pilots, _ = interfere(pilots, x, steps, neighbours, radios, seed)
    if _happens(c.untold_share, rng):
        pilots = pilots._replace(noise_var=None)
    if rng.random() < c.lossy_share:
        arrived = torch.rand(size, epochs, 1, generator=generator) >= LOST_PACKETS
        arrived[:, 0] = True
        pilots = pilots._replace(y=pilots.y * arrived)
    is_clean = isinstance(first, WidebandSource) and jumps is None
    wander = torch.tensor([wander_of(radio) for radio in radios]) if is_clean else None
    recurs = first.grid is not None and delay_range is None
    return Batch(x, x0, as_first_port_hears(pilots._replace(delay_range=delay_range)), steps, wander, recurs)


def _rough_maps(x: Tensor, rng: np.random.Generator, generator: torch.Generator) -> Tensor:
    """[B,N] for trajectories x [B,T,N]: the first epoch, a later one or another link's, each with white errors."""
    links, epochs = np.arange(len(x)), rng.integers(x.shape[1], size=len(x)) * (rng.random(len(x)) < 0.6)
    maps = x[np.where(rng.random(len(x)) < 0.15, np.roll(links, 1), links), epochs]
    error = power(maps).mean(-1, keepdim=True) * torch.from_numpy(10 ** rng.uniform(-3, 0.3, (len(x), 1))).float()
    return maps + error.sqrt() * torch.randn(maps.shape, dtype=maps.dtype, generator=generator)


def _happens(share: float, rng: np.random.Generator) -> bool:
    """A share of zero takes no random number, and so leaves all other draws as they are."""
    return share > 0 and bool(rng.random() < share)


def _with_jumps(x: Tensor, grid: Grid, rng: np.random.Generator, generator: torch.Generator) -> tuple[Tensor, Steps]:
    """x [T,N] as a receiver without a shared clock would capture it, and those jumps as a batch of one.

    Unlike a `Radio`, this leaves the capture's own noise in the truth, as a measured channel file does.
    """

    def normal(scale: float, *shape: int) -> Tensor:
        return scale * torch.randn(shape, generator=generator)

    epochs = len(x)
    x = (
        x
        + torch.randn(x.shape, dtype=x.dtype, generator=generator)
        * (power(x).mean() * log_uniform(rng, (1e-3, 0.05))).sqrt()
    )
    # Each receive chain has its own gain control.
    chain_gain = normal(log_uniform(rng, (0.003, 0.15)), epochs, grid[0], 1).exp()
    x = torch.fft.fft(torch.fft.ifft(x.unflatten(-1, grid), dim=-2) * chain_gain, dim=-2).flatten(-2)
    gain = normal(log_uniform(rng, (0.01, 0.2)), epochs, 1).exp() * phasor(normal(math.pi, epochs, 1))
    delay = normal(rng.uniform(0, 0.5), epochs)
    jumps = Steps((gain * delay_ramp(delay, grid[1]))[None], chain_gain[None, ..., 0].to(x))
    return delayed(x * gain, delay, grid), jumps
