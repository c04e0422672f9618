"""What a receiver's faults cost `learned`, with and without mending, and what watching for them costs a clean link."""

import argparse
from collections.abc import Iterator

import numpy as np
import torch

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.evaluation.reports.console import print_table
from unfolded_et.sensing.grid import to_bins

EPOCHS, SEED = 40, 2000
UNMENDED: dict[str, object] = {"mend_faults": False}
UNWATCHED = UNMENDED | {"predictor.common": "identity", "predictor.timing": False}
SOUNDINGS = {"random": Sounding(kind="random"), "comb 2": Sounding(kind="srs", comb=2)}


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def off_grid_links(
    rng: np.random.Generator, links: int, antennas: int, paths: int, doppler: float, delay_bins: float
) -> np.ndarray:
    """[B,T,A,32] of unit power."""

    def waves(low: float, high: float, size: int) -> np.ndarray:
        return np.exp(2j * np.pi * rng.uniform(low, high, (links, paths, 1)) * np.arange(size))

    gains = normal(rng, links, paths) * np.exp(-np.arange(paths) / 4)
    axes = waves(-doppler, doppler, EPOCHS), waves(0, 1, antennas), waves(-delay_bins / 32, 0, 32)
    return np.einsum("bp,bpt,bpa,bpk->btak", gains / np.linalg.norm(gains, axis=1, keepdims=True), *axes)


def error_db(changes: dict[str, object], channel: np.ndarray, sounding: Sounding, added: np.ndarray | None) -> str:
    x = to_bins(torch.from_numpy(channel).to(torch.cfloat))
    pilots = whole(sounding.epochs(x, channel.shape[2:], SEED))._asdict()
    if added is not None:
        pilots["y"] += torch.from_numpy(added).to(torch.cfloat).flatten(2).gather(-1, pilots["pilot_index"])
    return f"{interval_db(nmse(et.load('learned', changes=changes)(**pilots).x_hat, x)).mean:.2f}"


def faults(links: int) -> Iterator[dict[str, str]]:
    rng = np.random.default_rng(SEED)
    channel = off_grid_links(rng, links, 4, 6, 0.01, 6)
    packets, chains, tones = (links, EPOCHS, 1, 1), (links, EPOCHS, 4, 1), channel.shape[-1]
    one_bin = 2j * np.pi * rng.uniform(-1, 1, packets) * np.arange(tones) / tones
    burst = 10**0.5 * normal(rng, *channel.shape) * (np.arange(EPOCHS) % 10 == 7)[:, None, None]
    four_tones = rng.random((links, EPOCHS, 1, tones)).argsort(-1) < 4
    cases = {
        "none": (1, None),
        "quarter turns": (1j ** rng.integers(4, size=chains), None),
        "any turns": (np.exp(2j * np.pi * rng.random(chains)), None),
        "common gain": (10 ** (3 * rng.standard_normal(packets) / 20), None),
        "chains' gains": (10 ** (3 * rng.standard_normal(chains) / 20), None),
        "timing, 4 bins": (np.exp(4 * one_bin), None),
        "timing, 6 bins": (np.exp(6 * one_bin), None),
        "timing, 16 bins": (np.exp(16 * one_bin), None),
        "bursts": (1, burst),
        "bursts on four tones": (1, burst * four_tones * (tones / 4) ** 0.5),
    }
    for name, (factor, added) in cases.items():
        errors = {
            pilots + label: error_db(changes, channel * factor, sounding, added)
            for pilots, sounding in SOUNDINGS.items()
            for label, changes in (("", {}), (", unmended", UNMENDED))
        }
        yield {"fault": name, **errors}


def false_alarms(links: int) -> Iterator[dict[str, str]]:
    """Fast fading that is flat over the band looks most like a receiver's jumps."""
    rng = np.random.default_rng(SEED)
    for antennas in (1, 2, 4):
        for fading, delay_bins in (("flat", 0.2), ("selective", 6)):
            channel = off_grid_links(rng, links, antennas, 20, 0.2, delay_bins)
            errors = {
                pilots + label: error_db(changes, channel, sounding, None)
                for pilots, sounding in SOUNDINGS.items()
                for label, changes in (("", {}), (", unmended", UNMENDED), (", unwatched", UNWATCHED))
            }
            yield {"antennas": str(antennas), "fading": fading, **errors}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    parser.add_argument("--links", type=int, default=16, help="default: %(default)s")
    links = parser.parse_args().links
    for table in (faults, false_alarms):
        print_table(list(table(links)))


if __name__ == "__main__":
    main()
