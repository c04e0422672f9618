"""Draw one case: a Sionna link, its pilots and its radio."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from unfolded_et.channels.allocations import reallocated
from unfolded_et.channels.impairments import interfere, receive
from unfolded_et.channels.radio import IDEAL, Radio
from unfolded_et.channels.simulator import log_uniform
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training.radios import draw_radio
from unfolded_et.training.wideband import Layout, ValidationCase, WidebandSource
from unfolded_et.twin.inputs import Observation

SEEDS = {"tune": 1, "tune-more": 2, "report": 3}
EPOCHS = 40
POOL_SEEDS = 500_000  # and up; training draws its links from a million on
LINKS = WidebandSource(links=2, epochs=EPOCHS, tones=(12, 816), most_bins=4096, event_share=0.2)
MODELS = "uma", "uma", "umi", "umi", "indoor", "cdl"
PATTERNS = "comb", "comb", "comb", "moving comb", "hops", "hops", "repeated hops", "allocations", "beams", "scattered"
COMBS, HOPS, FEWEST_TONES, FEWEST_BEAM_ANTENNAS = (1, 2, 2, 4, 4, 8), (2, 3, 4, 4, 8, 17), 4, 8
IDEAL_SHARE, UNTOLD_SHARE = 0.1, 0.25


class Sounded(NamedTuple):
    pilots: Observation
    truth: Tensor  # [1, T, A, K] as received


class Case(NamedTuple):
    description: dict[str, str]
    real: Sounded
    ideal: Sounded  # the same link and pilots with an ideal radio, in white noise of the same mean power


def draw_case(seed: int, number: int, cache: str | None = None, links: WidebandSource = LINKS) -> Case:
    """It depends on the `seed` and its `number` alone. A `cache` folder keeps Sionna's draws."""
    of_link, of_pilots, of_radio, of_neighbour = np.random.default_rng([seed, number]).spawn(4)
    layout, model = links.draw_layout(of_link), MODELS[of_link.integers(len(MODELS))]
    own_seed = int(of_link.integers(POOL_SEEDS, 2 * POOL_SEEDS))
    panel, grid = (layout.columns, layout.rows), layout.grid
    case = {"panel": panel, "validation": (ValidationCase(),), "antennas": (1, 2)}
    links = replace(links, seed=own_seed, models=(model,), cache=cache, **case)  # type: ignore[arg-type]
    pattern, sounding = _draw_pilots(layout, of_pilots)
    stride = sounding.comb if sounding.pilots is None else math.prod(grid) / sounding.pilots
    own, other = links.pool
    x = links.render(own, layout, stride, links.epochs, of_link, links.event_share)
    neighbour = links.render(other, layout, stride, links.epochs, of_neighbour)
    radio = IDEAL if of_radio.random() < IDEAL_SHARE else draw_radio(grid[1] / stride, links.epochs, of_radio)
    is_told, array = of_radio.random() >= UNTOLD_SHARE, layout.array if of_radio.random() < 0.5 else None

    def sounded(radio: Radio, sounding: Sounding) -> Sounded:
        received, steps = receive(x, grid, None, [radio], own_seed)
        told_array = layout.array if sounding.through_beams else array
        pilots = whole(sounding.epochs(received, grid, own_seed, array=told_array))
        if pattern == "allocations":
            pilots = reallocated(pilots, np.random.default_rng(own_seed))
        return Sounded(interfere(pilots, received, steps, neighbour, [radio], own_seed)[0], to_channel(received, grid))

    real = sounded(radio, sounding)
    louder = 0 if radio.neighbour_db is None else 10 * math.log10(1 + 10 ** (radio.neighbour_db / 10))
    description = {
        "link": f"{model} {grid[0]} x {grid[1]}",
        "pattern": pattern,
        "pilots": str(sounding),
        "radio": f"{radio}{'; no noise_var' * (not is_told)}",
    }
    return Case(
        description,
        real if is_told else real._replace(pilots=real.pilots._replace(noise_var=None)),
        sounded(IDEAL, replace(sounding, snr_db=sounding.snr_db - louder)),
    )


def _draw_pilots(layout: Layout, rng: np.random.Generator) -> tuple[str, Sounding]:
    """The pattern's name, and its pilots."""
    antennas, tones = layout.grid
    patterns = [name for name in PATTERNS if name != "beams" or antennas >= FEWEST_BEAM_ANTENNAS]
    pattern, snr_db = str(rng.choice(patterns)), round(rng.uniform(-5, 35))
    if pattern == "scattered":
        count = max(round(antennas * tones * log_uniform(rng, (0.1, 0.5))), FEWEST_TONES)
        return pattern, Sounding(count, snr_db, "random", "fixed")
    repeats = int(rng.choice((2, 4))) if pattern == "repeated hops" else 1
    choices = [(comb, hops) for comb in COMBS for hops in (HOPS if "hops" in pattern else (1,))]
    # Every tone that will be sounded has been by the first epoch that is scored.
    fitting = [(comb, hops) for comb, hops in choices if comb * hops * FEWEST_TONES <= tones and hops * repeats <= 17]
    fitting = [pair for pair in fitting if pair[0] > 1 or pattern != "moving comb"]
    comb, hops = fitting[rng.integers(len(fitting))]
    if pattern == "beams":
        beams = math.ceil(antennas / rng.integers(2, 9))
        return pattern, Sounding(None, snr_db, "beams", "fixed", comb, beams=beams)
    return pattern, Sounding(None, snr_db, "srs", "fixed", comb, hops, pattern == "moving comb", repetition=repeats)
