"""Sound training trajectories under random receiver conditions."""

import math
from collections.abc import Callable, Sequence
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
from unfolded_et.channels.simulator import complex_normal, log_uniform
from unfolded_et.channels.sounding import BEAM_KINDS, PAPER_PILOT_SHARE, PilotKind, Sounding, whole
from unfolded_et.sensing.grid import Grid
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import require, require_within
from unfolded_et.training.pilot_source import PilotBatch, PilotSource
from unfolded_et.training.radios import as_wifi_card, draw_radio, wander_of
from unfolded_et.training.sources import SEED_RANGE, ChannelSource
from unfolded_et.training.variations import varied
from unfolded_et.training.wideband import WidebandSource
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.layout import LinkLayout

LEAST_SRS_TONES, LEAST_BEAM_TONES = 4, 16  # per epoch
SWEEP_EPOCHS = (2, 8)  # the shortest and the longest
LEAST_BEAM_ANTENNAS = 8  # smaller arrays get srs pilots in place of beams
RANGE_OVERHEAD = 0.25  # the share of an epoch's work that no delay_range saves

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
    combs: tuple[int, ...] = (1, 2, 2, 4, 4, 8)
    hops: tuple[int, ...] = (1, 1, 1, 1, 2, 3, 4, 4, 8, 17)
    moving_share: float = 0.25  # srs batches whose comb moves
    nominal_comb: int = 2
    nominal_hops: int = 1
    radio: str = "ideal"  # of every trajectory: a shipped name or a YAML file
    radio_share: float = 0.0  # training trajectories that get a radio drawn at random instead
    wifi_share: float = 0.12  # and those whose radio then jumps as a Wi-Fi card does
    repeated_share: float = 0.0  # batches on hops that send each two or four times
    reallocated_share: float = 0.0  # batches on a fixed comb that get a new part of the band in every epoch
    untold_share: float = 0.0  # batches without a noise_var
    ports: int = 1  # so many trajectories share their srs pilots, on cyclic shifts

    def __post_init__(self) -> None:
        require_within(self, 0, 1, "nominal_share", "fixed_noise_share", "cold_share", "wifi_share")
        for share in (*self.pilot_share, self.nominal_pilot_share):
            require(0 < share <= 1, f"a pilot share is {share}; give pilots over bins, above 0 and at most 1")
        require(len(self.pilot_kinds) > 0, "pilot_kinds is empty; name gaussian, random, comb, srs or beams")
        require_within(self, 0, 1, "moving_share", "radio_share", "repeated_share", "reallocated_share", "untold_share")
        require_within(self, 1, math.inf, "nominal_comb", "nominal_hops", "ports")
        for name in ("combs", "hops"):
            require(min(getattr(self, name), default=0) >= 1, f"{name} must list whole numbers of 1 or more")

    @cached_property
    def nominal_radio(self) -> Radio:
        return read_radio(self.radio)

    def radio_for(self, sounding: Sounding, tones: int, epochs: int, rng: np.random.Generator) -> Radio:
        resolved_bins = tones / (sounding.comb * sounding.ports)
        radio = draw_radio(resolved_bins, epochs, rng) if rng.random() < self.radio_share else self.nominal_radio
        if rng.random() >= self.wifi_share:
            return radio
        card = as_wifi_card(radio, resolved_bins, rng)
        # Nothing can follow the chains' turns through pilots that mix the antennas.
        return replace(card, chain_turns="none") if sounding.kind in ("gaussian", *BEAM_KINDS) else card

    def nominal(self, bins: int) -> Sounding:
        if self.pilot_kinds[0] in ("srs", *BEAM_KINDS):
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
        if kind in BEAM_KINDS and grid[0] >= LEAST_BEAM_ANTENNAS:
            combs = [comb for comb in self.combs if LEAST_BEAM_TONES * comb <= grid[1]] or [1]
            beams = math.ceil(grid[0] / rng.integers(*SWEEP_EPOCHS, endpoint=True))
            sounding = replace(sounding, kind=kind, beams=beams, comb=combs[rng.integers(len(combs))])
        elif kind in ("srs", *BEAM_KINDS):
            pairs = [(comb, hops) for comb in self.combs for hops in self.hops]
            fitting = [pair for pair in pairs if LEAST_SRS_TONES * self.ports * math.prod(pair) <= grid[1]] or [(1, 1)]
            comb, hops = fitting[rng.integers(len(fitting))]
            moving = bool(rng.random() < self.moving_share)
            sounding = replace(sounding, kind="srs", comb=comb, hops=hops, moving=moving, ports=self.ports)
            if hops > 1 and rng.random() < self.repeated_share:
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
    chooses: bool = False  # a twin that can may put its own beams in place of the sweep's

    def later(self, t: int, ahead: int, predicted: Tensor) -> Tensor:
        """[B,N]: the truth for what was `predicted` at t, which is x at t + `ahead` up to the radio's random steps."""
        return foreseeable(self.x, self.steps, t, ahead, predicted)


class _Links(NamedTuple):
    """A batch's channels, before their radios."""

    x: Tensor  # [B, T, N]
    x0: Tensor  # [B, N]
    layout: LinkLayout  # as the model is told it
    sounding: Sounding
    snr_db: Tensor  # [B]
    another: Callable[[], Tensor]  # [1, T, N] one more like the first


def _choose(among: Sequence[tuple[Chosen, float]], rng: np.random.Generator) -> Chosen:
    weights = np.array([weight for _, weight in among])
    return among[rng.choice(len(among), p=weights / weights.sum())][0]


def _wideband_links(source: WidebandSource, most: int, epochs: int, c: Conditions, rng: np.random.Generator) -> _Links:
    part, epochs, delay_range, fill, kept = source.draw_layout(rng), min(epochs, source.epochs), None, None, 1.0
    # The tone spacing suits the pilots, so they come first.
    hops = tuple(count for count in c.hops if count <= (source.most_hops or count)) or (1,)
    sounding, snr_db = replace(c, pilot_kinds=source.pilot_kinds, hops=hops).draw(part.grid, max(most, c.ports), rng)
    sounding = replace(sounding, beams=source.beams) if source.beams and sounding.through_beams else sounding
    bins = math.prod(part.grid)
    stride = sounding.comb * sounding.ports if sounding.pilots is None else bins / sounding.rows(part.grid)
    if rng.random() < source.known_range_share:
        delay_range, fill = source.draw_range(stride, rng)
        kept = min(1, RANGE_OVERHEAD + delay_range[1] - delay_range[0] + 6 / part.tones)
    size = c.ports * max(1, min(most, int(source.batch_bins / (kept * bins))) // c.ports)
    x = source.sample(part, stride, size, epochs, rng, fill)
    x0 = _rough_maps(x, rng) if rng.random() < source.map_share else torch.zeros_like(x[:, 0])
    is_told = rng.random() < source.known_array_share or sounding.through_beams
    layout = LinkLayout(part.grid, part.array if is_told else None, None, delay_range)
    return _Links(x, x0, layout, sounding, snr_db[:size], lambda: source.sample(part, stride, 1, epochs, rng))


def _links_on_one_grid(chosen: Sequence[ChannelSource], epochs: int, c: Conditions, rng: np.random.Generator) -> _Links:
    """One from each of the `chosen`."""
    epochs, layouts = int(min(epochs, *(source.longest for source in chosen))), {source.layout for source in chosen}
    channels, maps = zip(*(source.sample(epochs, rng) for source in chosen), strict=True)
    x0 = torch.stack([known * float(rng.random() >= c.cold_share) for known in maps])
    layout = LinkLayout(chosen[0].grid, *(layouts.pop() if len(layouts) == 1 else (None, None)))
    sounding, snr_db = c.draw(chosen[0].grid, len(chosen), rng)
    return _Links(torch.stack(channels), x0, layout, sounding, snr_db, lambda: chosen[0].sample(epochs, rng)[0][None])


def draw_batch(
    sources: Sequence[tuple[AnySource, float]], size: int, epochs: int, c: Conditions, rng: np.random.Generator
) -> Batch | PilotBatch:
    """At most `size` trajectories, in whole receivers, from weighted `sources`. A batch shares one grid and pattern."""
    source = _choose(sources, rng)
    if isinstance(source, PilotSource):
        return source.draw(size, epochs, rng)
    if isinstance(source, WidebandSource):
        own = {name: value for name in ("radio_share", "wifi_share") if (value := getattr(source, name)) is not None}
        c = replace(c, ports=int(rng.choice(source.ports or (c.ports,))), **own)
        links, varied_share = _wideband_links(source, size, epochs, c, rng), source.varied_share
    else:
        alike = [
            (s, w) for s, w in sources if not isinstance(s, WidebandSource | PilotSource) and s.grid == source.grid
        ]
        links, varied_share = _links_on_one_grid([_choose(alike, rng) for _ in range(size)], epochs, c, rng), 0.0

    x, x0, (grid, array, tones, delay_range), sounding, snr_db, another = links
    assert grid is not None
    seed, neighbours = int(rng.integers(*SEED_RANGE)), None
    radios = [c.radio_for(sounding, grid[1], x.shape[1], rng) for _ in x]
    if any(radio.neighbour_db is not None for radio in radios):
        neighbours = neighbours_of(x, grid) if len(x) > 1 else another()
    x, steps = receive(x, grid, tones, radios, seed)
    place = {"array": array, "subcarrier_index": tones, "sounded_before": seed}
    pilots = whole(sounding.epochs(x, grid, seed, snr_db=snr_db, **place))  # type: ignore[arg-type]
    on_one_comb = sounding.kind == "srs" and sounding.hops == sounding.ports == 1 and not sounding.moving
    if sounding.kind in ("srs", "beams") and rng.random() < varied_share:
        pilots = varied(pilots, x, rng)
    elif on_one_comb and rng.random() < c.reallocated_share:
        pilots = reallocated(pilots, rng)
    pilots = interfere(pilots, x, steps, neighbours, radios, seed)[0]._replace(delay_range=delay_range)
    pilots = pilots._replace(noise_var=None) if rng.random() < c.untold_share else pilots
    wander = torch.tensor([wander_of(radio) for radio in radios]) if isinstance(source, WidebandSource) else None
    recurs = source.grid is not None and delay_range is None
    return Batch(x, x0, as_first_port_hears(pilots), steps, wander, recurs, sounding.kind == "chosen-beams")


def _rough_maps(x: Tensor, rng: np.random.Generator) -> Tensor:
    """[B,N] for trajectories x [B,T,N]: the first epoch, a later one or another link's, each with white errors."""
    links, epochs = np.arange(len(x)), rng.integers(x.shape[1], size=len(x)) * (rng.random(len(x)) < 0.6)
    maps = x[np.where(rng.random(len(x)) < 0.15, np.roll(links, 1), links), epochs]
    error = power(maps).mean(-1, keepdim=True) * torch.from_numpy(10 ** rng.uniform(-3, 0.3, (len(x), 1))).float()
    return maps + error.sqrt() * torch.from_numpy(complex_normal(rng, maps.numel())).view(maps.shape).to(maps)
