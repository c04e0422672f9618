"""Prediction on the TDD protocol of CSI-4CAST (AI4OPT/CSI-4CAST at 8b3ddd2). The samples are ours, not theirs.

The draws differ in how the user moves. `min_speed` sets only that argument of CDL, as their code does; Sionna 2.2
then takes a random direction in space, and any speed from zero up to the one named. `full_speed` keeps the named
speed. `level` also keeps to the ground. The error of holding the last snapshot shows how hard each draw is.
"""

import argparse
import math
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import unfolded_et as et
from unfolded_et.channels.paths import Paths
from unfolded_et.channels.sionna_channels import SionnaScenario, _own_sionna_settings
from unfolded_et.evaluation.reports.console import print_table, progress, write_csv
from unfolded_et.sensing.tensors import energy
from unfolded_et.twin.tracker import Tracker

TEST_SEED, TUNING_SEED = 2000, 1500
PROFILES, DELAY_SPREADS_S = "ACD", (30e-9, 100e-9, 300e-9)
DRAWS, SPEEDS_M_S, STEPS_AHEAD = ("min_speed", "full_speed", "level"), (1, 10, 30), (1, 4)
SNAPSHOTS, SNR_DB = 16, 10
ARRAY, TONES, SPACING_HZ, CARRIER_HZ, INTERVAL_S = (2, 4, 4), 300, 30e3, 2.4e9, 2.352e-3
GRID = (math.prod(ARRAY), TONES)
PUBLISHED = {  # NMSE in dB, by speed and steps ahead
    "hold last": ((-7.6, -6.4), (-2.7, 3.9), (3.4, 4.8)),
    "RNN, 156 M parameters": ((-18.4, -16.5), (-14.3, -7.8), (-7.2, -2.6)),
}


def draw_sample(draw: str, speed: float, profile: str, delay_spread: float, seed: int) -> tuple[Tensor, Tensor]:
    """Noisy snapshots [T,A,K] of a channel of unit mean power, and the truth at each of the steps ahead."""
    with _own_sionna_settings(seed):
        from sionna.phy.channel.tr38901 import CDL

        generator = torch.Generator().manual_seed(seed)
        heading = 2 * math.pi * float(torch.rand((), generator=generator))
        motion: dict[str, Any] = {"min_speed": speed}
        if draw == "full_speed":
            motion["max_speed"] = speed
        elif draw == "level":
            motion = {"ut_velocity": speed * torch.tensor([math.cos(heading), math.sin(heading), 0])}
        uplink = SionnaScenario(grid=GRID, array=ARRAY, carrier_hz=CARRIER_HZ)._uplink()
        gains, delays = CDL(profile, delay_spread, **uplink, **motion)(1, SNAPSHOTS + max(STEPS_AHEAD), 1 / INTERVAL_S)
    frequency = (torch.arange(TONES) - TONES // 2) * SPACING_HZ
    channel = Paths(gains[:, 0, :, 0, 0], delays[:, 0, 0]).on_tones(frequency)[0] * math.sqrt(math.prod(GRID))
    noise = torch.randn(SNAPSHOTS, *GRID, dtype=channel.dtype, generator=generator) * 10 ** (-SNR_DB / 20)
    return channel[:SNAPSHOTS] + noise, channel[[SNAPSHOTS - 1 + steps for steps in STEPS_AHEAD]]


def predictions(tracker: Tracker, snapshots: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and its variance [steps ahead, A, K]."""
    everywhere = torch.arange(math.prod(GRID))
    track = tracker(
        snapshots.flatten(1)[None], None, 10 ** (-SNR_DB / 10), pilot_index=everywhere, grid=GRID, array=ARRAY
    )
    channels, variances = zip(*(tracker.predict(track.state, steps) for steps in STEPS_AHEAD), strict=True)
    return torch.cat(channels), torch.cat(variances)


def nmse(error_energy: Tensor, truth: Tensor) -> Tensor:
    """Per antenna, then averaged: [steps ahead], from `error_energy` [steps ahead, A]."""
    return (error_energy / energy(truth)).mean(-1)


def sample_errors(tracker: Tracker, snapshots: Tensor, truth: Tensor) -> Tensor:
    """NMSE [3, steps ahead]: of holding the last snapshot, of the tracker, and as its variance predicts."""
    channel, variance = predictions(tracker, snapshots)
    errors = energy(snapshots[-1] - truth), energy(channel - truth), variance.sum(-1)
    return torch.stack([nmse(error, truth) for error in errors])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.forecast", description=__doc__)
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--samples", type=int, default=2, help="per profile and delay spread (default: %(default)s)")
    parser.add_argument("--draws", choices=DRAWS, nargs="+", default=DRAWS)
    parser.add_argument("--tuning", action="store_true", help="use the tuning seed, and keep the test seed unseen")
    parser.add_argument("--out", type=Path, default=Path("runs/forecast.csv"), help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.samples < 1:
        parser.error("--samples must be 1 or more")
    try:
        tracker = et.load(arguments.model)
    except et.InputError as error:
        parser.error(str(error))
    cases = list(product(range(arguments.samples), PROFILES, DELAY_SPREADS_S))
    first_seed = 10**6 * (TUNING_SEED if arguments.tuning else TEST_SEED)
    results = {("theirs, as published", name): torch.tensor(cells) for name, cells in PUBLISHED.items()}
    with progress("samples", len(arguments.draws) * len(SPEEDS_M_S) * len(cases)) as advance:
        for draw in arguments.draws:
            errors = torch.zeros(3, len(SPEEDS_M_S), len(STEPS_AHEAD))
            for (column, speed), (number, (_, profile, spread)) in product(enumerate(SPEEDS_M_S), enumerate(cases)):
                sample = draw_sample(draw, speed, profile, spread, first_seed + len(SPEEDS_M_S) * number + column)
                errors[:, column] += sample_errors(tracker, *sample) / len(cases)
                advance(1)
            names = "hold last", tracker.name, "what its variance predicts"
            results |= {(f"ours, {draw}", name): 10 * row.log10() for name, row in zip(names, errors, strict=True)}
    report(results, arguments.out)


def report(results: dict[tuple[str, str], Tensor], out: Path) -> None:
    """`results` holds NMSE in dB [speed, steps ahead], by samples and method."""
    table, rows = [], []
    for (samples, method), cells in results.items():
        label, by_speed = {"samples": samples, "method": method}, dict(zip(SPEEDS_M_S, cells.tolist(), strict=True))
        table.append(label | {f"{v} m/s": " / ".join(f"{x:.1f}" for x in cell) for v, cell in by_speed.items()})
        for speed, cell in by_speed.items():
            rows += [label | {"m_s": speed, "ahead": k, "nmse_db": x} for k, x in zip(STEPS_AHEAD, cell, strict=True)]
    print(f"NMSE in dB, {' / '.join(map(str, STEPS_AHEAD))} steps ahead")
    print_table(table)
    write_csv(out, rows)


if __name__ == "__main__":
    main()
