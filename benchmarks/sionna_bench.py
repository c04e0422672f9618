"""The scenario of the Sionna Bench leaderboard, rebuilt from Sionna alone. These figures are our own run, not an entry.

Four users at 3 km/h send to a 4 x 4 panel in an urban microcell. Every slot is a new draw, so no model can track.
"""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.fec import ldpc
from sionna.phy.mimo import StreamManagement
from sionna.phy.utils import ebnodb2no
from torch import Tensor

import unfolded_et as et
from unfolded_et.analysis.metrics import Interval, interval
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.console import plus_minus, print_table, progress, write_csv
from unfolded_et.sensing.tensors import power

USERS, PANEL, CARRIER_HZ, SPEED_M_S = 4, (4, 4), 2.6e9, 3 / 3.6
BITS_PER_SYMBOL, CODE_RATE, CODE_BLOCKS = 4, 0.6, 3
PILOT_SEED, TEST_SEED, TUNING_SEED = 42, 2026, 7
SLOTS_AT_ONCE = 2
LS = "LS"
# NMSE in dB and block errors by Eb/N0, from NVlabs/sionna-bench, leaderboard/mimo_ofdm_chest/data.json at e4008d2
PUBLISHED = {
    "LS, published": {-10: (-3.2, 0.985), 0: (-13.2, 0.498), 10: (-23.0, 0.038)},
    "LMMSE, published": {-10: (-14.8, 0.935), 0: (-21.7, 0.291), 10: (-29.1, 0.018)},
    "RKHS, the leader": {-10: (-18.7, 0.924), 0: (-26.6, 0.258), 10: (-33.6, 0.015)},
}


class Slots(NamedTuple):
    """One value for each."""

    energy: Tensor
    error: Tensor
    claimed: Tensor
    block_errors: Tensor


class Uplink:
    def __init__(self) -> None:
        config.seed = PILOT_SEED
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = ofdm.ResourceGrid(14, 624, 15e3, USERS, cyclic_prefix_length=44, **pilots)
        user = channel.tr38901.Antenna("single", "V", "omni", CARRIER_HZ)
        panel = channel.tr38901.AntennaArray(*PANEL, "single", "V", "38.901", CARRIER_HZ)
        without_losses = {"enable_pathloss": False, "enable_shadow_fading": False, "spec_version": "19.2"}
        self.cell = channel.tr38901.UMi(CARRIER_HZ, "low", user, panel, "uplink", **without_losses)
        length = self.grid.num_data_symbols * BITS_PER_SYMBOL // CODE_BLOCKS
        self.encoder = ldpc.LDPC5GEncoder(round(CODE_RATE * length), length, BITS_PER_SYMBOL)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder)
        streams = StreamManagement(np.ones((1, USERS), bool), 1)
        self.detector = ofdm.LinearDetector("lmmse", "bit", "maxlog", self.grid, streams, "qam", BITS_PER_SYMBOL)

    def send(self) -> tuple[Tensor, Tensor, Tensor]:
        """The bits, their resource grid and the channel, in new slots."""
        speeds = {"min_ut_velocity": SPEED_M_S, "max_ut_velocity": SPEED_M_S}
        self.cell.set_topology(*channel.gen_single_sector_topology(SLOTS_AT_ONCE, USERS, "umi", **speeds))
        bits = mapping.BinarySource()([SLOTS_AT_ONCE, USERS, 1, CODE_BLOCKS, self.encoder.k])
        symbols = mapping.Mapper("qam", BITS_PER_SYMBOL)(self.encoder(bits).flatten(-2))
        h = channel.GenerateOFDMChannel(self.cell, self.grid)(SLOTS_AT_ONCE)
        return bits, ofdm.ResourceGridMapper(self.grid)(symbols), h

    def receive(self, estimator: Any, y: Tensor, no: Tensor, h: Tensor, bits: Tensor | None) -> Slots:
        """Without the `bits`, nothing is decoded."""
        if isinstance(estimator, et.SionnaEstimator):
            estimator.reset()
        h_hat, err_var = estimator(y, no)
        wrong = torch.full((len(y),), math.nan)
        if bits is not None:
            decoded = self.decoder(self.detector(y, h_hat, err_var, no).unflatten(-1, (CODE_BLOCKS, -1)))
            wrong = (decoded != bits).any(-1).flatten(1).float().mean(1)
        energy, error, claimed = (
            each.flatten(1).sum(1) for each in (power(h), power(h_hat - h), err_var.expand(h.shape))
        )
        return Slots(energy, error, claimed, wrong)


def nmse_db(error: Tensor, energy: Tensor) -> Interval:
    """The total error over the total energy, as the leaderboard has it, with the interval of that ratio over slots."""
    ratio = float(error.sum() / energy.sum())
    return Interval(
        10 * math.log10(ratio), 10 / math.log(10) * interval(error / ratio - energy).ci95 / float(energy.mean())
    )


def run(models: list[str], points: list[float], slots: int, seed: int, decode: bool) -> dict[str, dict[float, Slots]]:
    """By estimator and Eb/N0. All hear the same slots."""
    link = Uplink()
    estimators = {LS: ofdm.LSChannelEstimator(link.grid, "lin")}
    estimators |= {model: et.SionnaEstimator(link.grid, model, array=PANEL) for model in models}
    found: dict[str, dict[float, list[Slots]]] = {name: {point: [] for point in points} for name in estimators}
    config.seed = seed
    with progress("Slots", slots) as advance:
        for _ in range(math.ceil(slots / SLOTS_AT_ONCE)):
            bits, x, h = link.send()
            for point in points:
                no = ebnodb2no(point, BITS_PER_SYMBOL, CODE_RATE, link.grid)
                y = channel.ApplyOFDMChannel()(x, h, no)
                for name, estimator in estimators.items():
                    found[name][point].append(link.receive(estimator, y, no, h, bits if decode else None))
            advance(SLOTS_AT_ONCE)
    return {
        name: {point: Slots(*map(torch.cat, zip(*parts, strict=True))) for point, parts in curve.items()}
        for name, curve in found.items()
    }


def figure_of(found: dict[str, dict[float, Slots]]) -> plots.Figure:
    figure = plots.Figure((10, 4), layout="constrained")
    of_nmse, of_blocks = figure.subplots(1, 2)
    for (name, curve), marker in zip(found.items(), plots.MARKERS, strict=False):
        errors = [nmse_db(each.error, each.energy) for each in curve.values()]
        of_nmse.errorbar(list(curve), *zip(*errors, strict=True), marker=marker, capsize=3, label=name, markersize=4)
        blocks = [interval(each.block_errors) for each in curve.values()]
        of_blocks.errorbar(list(curve), *zip(*blocks, strict=True), marker=marker, capsize=3, markersize=4)
    for (name, published), marker in zip(PUBLISHED.items(), "+x*", strict=True):
        for axes, values in zip((of_nmse, of_blocks), zip(*published.values(), strict=True), strict=True):
            axes.plot(
                list(published), values, "k" + marker, markersize=9, zorder=3, label=name if axes is of_nmse else None
            )
    of_nmse.set(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)")
    of_blocks.set(xlabel="Eb/N0 (dB)", ylabel="Block error rate", yscale="log")
    for axes in (of_nmse, of_blocks):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sionna_bench", description=__doc__)
    parser.add_argument("--models", nargs="*", default=["unrolled", "learned"], help="default: %(default)s")
    parser.add_argument(
        "--ebn0", nargs="+", type=float, default=[-10, -5, 0, 5, 10], help="in dB; default: %(default)s"
    )
    parser.add_argument("--slots", type=int, default=252, help="default: %(default)s, as on the leaderboard")
    parser.add_argument("--no-decoding", action="store_true", help="the NMSE alone, which is quicker")
    parser.add_argument("--tuning", action="store_true", help="draw other slots, on which choices may be made")
    parser.add_argument("--out", type=Path, default=Path("runs/sionna-bench"), help="default: %(default)s")
    given = parser.parse_args(arguments)
    if given.slots < 2:
        parser.error("an interval takes at least two slots")
    torch.set_num_threads(1)
    seed = TUNING_SEED if given.tuning else TEST_SEED
    found = run(given.models, sorted(given.ebn0), given.slots, seed, not given.no_decoding)
    rows = [
        {
            "estimator": name,
            "Eb/N0": f"{point:g}",
            "NMSE": plus_minus(nmse_db(each.error, each.energy), 1),
            "predicted": f"{nmse_db(each.claimed, each.energy).mean:.1f}",
            "block errors": "" if given.no_decoding else plus_minus(interval(each.block_errors), 3),
        }
        for name, curve in found.items()
        for point, each in curve.items()
    ]
    print_table(rows)
    write_csv(given.out / "summary.csv", rows)
    plots.save(figure_of(found), given.out / "sionna_bench.png")
    print(f"Our own run, not an entry of the leaderboard. Wrote summary.csv and sionna_bench.png in {given.out}")


if __name__ == "__main__":
    main()
