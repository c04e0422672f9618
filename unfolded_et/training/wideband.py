"""A pool of Sionna links, rendered on a new array, band and speed for every batch."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_et.atomic import check_writable, replacing
from unfolded_et.channels.paths import Paths
from unfolded_et.channels.simulator import Trajectories, complex_normal, log_uniform
from unfolded_et.channels.sionna_channels import LINKS_PER_CALL, SPEC_VERSION, SionnaModel, SionnaScenario
from unfolded_et.channels.sounding import PilotKind, Sounding
from unfolded_et.memory import require_memory
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.settings import require, require_within
from unfolded_et.training.sources import SEED_RANGE

CARRIER_HZ, LIGHT_M_S = 3.5e9, 299_792_458.0
DISTANCE_M = {"uma": (40.0, 400.0), "umi": (12.0, 150.0), "indoor": (2.0, 40.0)}
# Gains are stored at this largest Doppler shift, in cycles per sample, and resampled to any other.
STORED_DOPPLER = 1 / 3
MARGIN = 8  # samples at either end, which keep the resampling error below -60 dB
NEGLECTED_ENERGY = 1e-3  # may lie beyond a link's longest delay
SHORTEST_SPREAD_S = 20e-9
MOST_PATHS = 25
RIPPLE, DIFFUSE = (3e-4, 0.03), (0.03, 30.0)  # power at all delays alike, over that of the paths


@dataclass(frozen=True)
class Layout:
    """The part of the panel and the band that a batch uses."""

    polarisations: int = 1
    columns: int = 1
    rows: int = 1
    tones: int = 24
    polarisation_last: bool = False

    @property
    def array(self) -> tuple[int, ...]:
        """The antenna axis's shape, last fastest, without axes of one."""
        plane = (self.columns, self.rows)
        shape = (*plane, self.polarisations) if self.polarisation_last else (self.polarisations, *plane)
        return tuple(size for size in shape if size > 1) or (1,)

    @property
    def grid(self) -> tuple[int, int]:
        return math.prod(self.array), self.tones


@dataclass(frozen=True)
class ValidationCase(Layout):
    """A fixed layout with its own srs pilots, or a sweep of so many `beams`."""

    comb: int = 1
    hops: int = 1
    moving: bool = False
    beams: int | None = None


USUAL_CASES = (
    ValidationCase(2, 2, 1, 288, True, comb=2),
    ValidationCase(2, 4, 2, 64, hops=4),
    ValidationCase(1, 2, 1, 96, comb=4, moving=True),
)


@dataclass(frozen=True)
class WidebandSource:
    """Ranges are [lowest, highest], drawn log-uniformly unless noted; a share is a probability."""

    name: str = "wideband"
    weight: float = 1.0
    links: int = 1000
    seed: int = SEED_RANGE[0]
    cache: str | None = None  # a folder that keeps the pool between runs
    models: tuple[SionnaModel, ...] = ("uma", "uma", "umi", "umi", "indoor", "cdl")
    panel: tuple[int, int] = (16, 4)  # columns and rows, each in two polarisations
    epochs: int = 40  # the most that a batch can have
    antennas: tuple[int, int] = (1, 64)
    tones: tuple[int, int] = (24, 816)
    most_bins: int = 4096  # antennas x tones
    batch_bins: int = 8192  # a batch has as many trajectories as fit in this, from 1 to data.batch_size
    delay_fill: tuple[float, float] = (0.03, 1.0)  # the longest delay, over the range that the pilots resolve
    timing_offset: tuple[float, float] = (-0.02, 0.02)  # over the same range; uniform
    doppler: tuple[float, float] = (0.001, 0.4)  # the largest shift, in cycles per epoch
    most_hops: int | None = None  # leaves out the longer ones of the conditions' list
    event_share: float = 0.15  # training trajectories in which some paths are blocked, or appear
    rough_share: float = 0.0  # those with a radio's ripple along the band, or with antennas at delays of their own
    pilot_kinds: tuple[PilotKind, ...] = ("srs",)  # in place of the conditions' list
    ports: tuple[int, ...] = ()  # a batch draws one of these, in place of the conditions' number
    beams: int | None = None  # in each epoch, in place of a draw
    radio_share: float | None = None  # likewise
    wifi_share: float | None = None
    varied_share: float = 0.0  # batches with other beams, other codes on the ports, or gaps in the pilots
    known_array_share: float = 0.5  # batches whose model is told the array's shape; with beams, all
    known_range_share: float = (
        0.0  # batches that are told a `delay_range`; the narrower it is, the more links they hold
    )
    map_share: float = 0.0  # batches that start from maps, of any quality
    validation_links: int = 6
    validation: tuple[ValidationCase, ...] = ()  # empty: a comb, hops and a moving comb

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "links", "epochs", "batch_bins", "validation_links")
        require_within(self, 0, 1, "known_array_share", "known_range_share", "map_share", "varied_share", "rough_share")
        require(min(self.ports, default=1) >= 1, "ports must list whole numbers of 1 or more")
        for name in ("panel", "antennas", "tones", "delay_fill", "doppler"):
            require(min(getattr(self, name)) > 0, f"{name} is {list(getattr(self, name))}; both must be above 0")
        require(self.timing_offset[0] <= self.timing_offset[1], "timing_offset must be [lowest, highest]")
        for name in ("models", "pilot_kinds"):
            require(len(getattr(self, name)) > 0, f"{name} is empty; give at least one")
        require(len(self._arrays) > 0, "no part of the panel suits antennas, tones and most_bins; widen one of them")
        for case in self.validation or USUAL_CASES:
            fits = case.polarisations <= 2 and case.columns <= self.panel[0] and case.rows <= self.panel[1]
            require(fits, f"a validation array is larger than the panel {list(self.panel)}; shrink it")

    @cached_property
    def _arrays(self) -> dict[int, list[tuple[int, int, int]]]:
        """The usable parts of the panel, by their number of antennas."""
        most = min(max(self.antennas), self.most_bins // min(self.tones))
        columns, rows = ([n for n in (1, 2, 3, 4, 6, 8, 12, 16, 32, 64) if n <= size] for size in self.panel)
        arrays: dict[int, list[tuple[int, int, int]]] = {}
        for shape in ((p, c, r) for p in (1, 2) for c in columns for r in rows if r <= c):
            if min(self.antennas) <= math.prod(shape) <= most:
                arrays.setdefault(math.prod(shape), []).append(shape)
        return arrays

    @property
    def grid(self) -> tuple[int, int] | None:
        """If it is the same in every batch."""
        is_fixed = len(self._arrays) == 1 and min(self.tones) == max(self.tones)
        return (min(self._arrays), min(self.tones)) if is_fixed else None

    def draw_layout(self, rng: np.random.Generator) -> Layout:
        wanted = log_uniform(rng, (min(self._arrays) / 1.3, max(self._arrays) * 1.3))
        antennas = min(self._arrays, key=lambda count: abs(math.log(count / wanted)))
        shapes = self._arrays[antennas]
        tones = round(log_uniform(rng, (min(self.tones), min(max(self.tones), self.most_bins // antennas))))
        return Layout(*shapes[rng.integers(len(shapes))], tones, bool(rng.random() < 0.5))

    def draw_range(self, stride: float, rng: np.random.Generator) -> tuple[tuple[float, float], tuple[float, float]]:
        """A `delay_range` for pilots that are `stride` tones apart, and a `delay_fill` that keeps within it."""
        (earliest, latest), lowest = self.timing_offset, min(self.delay_fill)
        fill = min(log_uniform(rng, (math.sqrt(lowest * max(self.delay_fill)), max(self.delay_fill))), 0.8 * stride)
        return (earliest / stride, (latest + fill) / stride), (max(lowest, fill / 4), fill)

    def sample(
        self,
        layout: Layout,
        stride: float,
        count: int,
        epochs: int,
        rng: np.random.Generator,
        delay_fill: tuple[float, float] | None = None,
    ) -> Tensor:
        """Training trajectories [B,T,N], for pilots that are `stride` tones apart."""
        links = (self.pool[link] for link in rng.integers(self.links, size=count))
        drawn = (self.render(link, layout, stride, epochs, rng, self.event_share, delay_fill) for link in links)
        spread = 0.0 if delay_fill else 1 / stride  # a delay range that is told stays true
        return torch.cat([_rough(x, layout.grid, spread, rng) if rng.random() < self.rough_share else x for x in drawn])

    def held_back(self, count: int, snr_db: float, rng: np.random.Generator, ports: int = 1) -> dict[str, Trajectories]:
        """Links outside the pool, on each validation case. The first case has the source's own name."""
        ports = max(self.ports, default=ports)
        links = self._draw_links(min(count, self.validation_links), int(rng.integers(*SEED_RANGE)), 1)
        cases = {}
        for number, case in enumerate(self.validation or USUAL_CASES, 1):
            x = torch.cat([self.render(link, case, case.comb * ports, self.epochs, rng) for link in links])
            pilots = Sounding(None, snr_db, "srs", "fixed", case.comb, case.hops, case.moving, ports=ports)
            pilots = pilots if case.beams is None else Sounding(None, snr_db, "beams", "fixed", beams=case.beams)
            name = self.name if number == 1 else f"{self.name}-{number}"
            cases[name] = Trajectories(x, None, case.grid, case.array, sounding=pilots)
        return cases

    def render(
        self,
        link: Paths,
        layout: Layout,
        stride: float,
        epochs: int,
        rng: np.random.Generator,
        event_share: float = 0.0,
        delay_fill: tuple[float, float] | None = None,
    ) -> Tensor:
        """[1,T,N]: one link on a random part of the panel, at a random speed, tone spacing and timing."""
        gains = link.gains.unflatten(1, (2, *self.panel))
        for axis, size in enumerate((layout.polarisations, layout.columns, layout.rows), 1):
            gains = gains.narrow(axis, int(rng.integers(gains.shape[axis] - size + 1)), size)
        gains = (gains.movedim(1, 3) if layout.polarisation_last else gains).flatten(1, 3)
        times = torch.arange(epochs, dtype=torch.float64) * log_uniform(rng, self.doppler) / STORED_DOPPLER
        times = times + rng.uniform(MARGIN, self._samples - 1 - MARGIN - float(times[-1]))
        link = Paths(resampled(gains, times.flip(0) if rng.random() < 0.5 else times), link.delays)
        if rng.random() < event_share:
            link = link._replace(gains=_with_event(link.gains, rng))
        longest = max(float(link.longest_delay(NEGLECTED_ENERGY)), SHORTEST_SPREAD_S)
        resolved_s = longest / log_uniform(rng, delay_fill or self.delay_fill)
        link = link._replace(delays=link.delays + resolved_s * rng.uniform(*self.timing_offset))
        tones = torch.arange(layout.tones, dtype=torch.float32) - layout.tones / 2
        return to_bins(link.on_tones(tones / (stride * resolved_s)))

    @property
    def _samples(self) -> int:
        return math.floor((self.epochs - 1) * max(self.doppler) / STORED_DOPPLER) + 2 * MARGIN + 2

    @cached_property
    def pool(self) -> list[Paths]:
        size = 8 * self.links * 2 * math.prod(self.panel) * MOST_PATHS * self._samples
        require_memory(size, f"a pool of {self.links:,} links", "use fewer links or a smaller panel")
        if self.cache is None:
            return self._draw_links(self.links, self.seed)
        recipe = repr((SPEC_VERSION, self.links, self.seed, [self._scenario(model) for model in self.models]))
        path = Path(self.cache) / f"links-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.pt"
        if not path.exists():
            check_writable(path)
            with replacing(path) as scratch:
                torch.save([tuple(link) for link in self._draw_links(self.links, self.seed)], scratch)
        return [Paths(*link) for link in torch.load(path, weights_only=True, mmap=True)]

    def _draw_links(self, count: int, seed: int, per_draw: int = LINKS_PER_CALL) -> list[Paths]:
        """`per_draw` links of each model in turn."""
        seeds = np.random.default_rng(seed).integers(*SEED_RANGE, size=math.ceil(count / per_draw)).tolist()
        scenarios = [self._scenario(model) for model in self.models]
        groups = (scenarios[n % len(scenarios)].draw_paths(per_draw, own) for n, own in enumerate(seeds))
        return [Paths(link.gains.contiguous(), link.delays) for group in groups for link in group][:count]

    def _scenario(self, model: SionnaModel) -> SionnaScenario:
        return SionnaScenario(
            model,
            grid=(2 * math.prod(self.panel), 1),
            epochs=self._samples,
            carrier_hz=CARRIER_HZ,
            interval_s=STORED_DOPPLER * LIGHT_M_S / CARRIER_HZ,  # at 1 m/s
            distance_m=DISTANCE_M.get(model, SionnaScenario.distance_m),
            delay_spread_s=(100e-9, 300e-9),
            array=(2, *self.panel),
        )


def _rough(x: Tensor, grid: tuple[int, int], spread: float, rng: np.random.Generator) -> Tensor:
    """x [1,T,N] with a fixed ripple, or as streams with cyclic delays within ±`spread` cycles per tone."""
    antennas, tones = grid
    if rng.random() < 0.65 or not spread:
        rows = antennas if rng.random() < 0.5 else 1
        size = log_uniform(rng, DIFFUSE if rng.random() < 0.15 else RIPPLE)
        factor = (1 + complex_normal(rng, rows * tones, size).reshape(rows, tones)) / math.sqrt(1 + size)
    else:
        streams = rng.uniform(-1, 1, rng.integers(2, 5)) * spread * log_uniform(rng, (0.1, 1.0))
        factor = np.exp(-1j * math.tau * np.outer(np.resize(streams, antennas), np.arange(tones)))
    return to_bins(to_channel(x, grid) * torch.from_numpy(factor).to(x))


def _with_event(gains: Tensor, rng: np.random.Generator) -> Tensor:
    """Gains [...,P,T] with some paths weakened from a random epoch on, and some until then."""
    paths, epochs = gains.shape[-2:]
    later = np.arange(epochs) >= rng.integers(epochs)
    affected, blocked = rng.random((2, paths, 1)) < [[[rng.uniform(0.1, 0.5)]], [[0.5]]]
    return gains * torch.from_numpy(np.where(affected & (later == blocked), rng.uniform(0, 0.3), 1)).float()


def resampled(gains: Tensor, times: Tensor) -> Tensor:
    """Gains [..., S] with no Doppler shift above STORED_DOPPLER, at `times` [T] in samples."""
    stored = torch.arange(gains.shape[-1], dtype=torch.float64)
    among, towards = (torch.sinc(2 * STORED_DOPPLER * (stored[:, None] - other)) for other in (stored, times))
    return gains @ torch.linalg.solve(among + 1e-9 * torch.eye(len(stored)), towards).to(gains.dtype)
