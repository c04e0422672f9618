"""`SionnaEstimator` against Sionna's LS on PUSCH layers that share a CDM group, with input in frequency or in time."""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from sionna.phy import channel, config, nr, ofdm

import unfolded_et as et
from unfolded_et.analysis.metrics import decibels
from unfolded_et.evaluation.reports.console import print_table, write_csv
from unfolded_et.sensing.tensors import power

PROFILE, DELAY_SPREAD_S, CARRIER_HZ, ANTENNAS = "C", 300e-9, 3.5e9, 2
WARM_UP_SLOTS, SCORED_SLOTS, EDGE_TONES = 6, 2, 2
TEST_SEED, TUNING_SEED = 2000, 1500


class Case(NamedTuple):
    domain: str
    snr_db: float
    km_h: float = 3
    ports: tuple[int, ...] = (0, 1)
    dmrs_type: int = 1
    length: int = 1  # of the DMRS, in symbols
    blocks: int = 4


CASES = (
    Case("time", 30),
    Case("time", 10),
    Case("time", 30, blocks=16),
    Case("freq", 30),
    Case("freq", 10),
    Case("freq", 0),
    Case("freq", 20, 120),
    Case("freq", 20, ports=(0, 1, 2, 3), dmrs_type=2),
    Case("freq", 20, 60, ports=(0, 1, 4, 5), length=2),
)


def run_case(model: str, case: Case, links: int) -> dict[str, str]:
    layers, no = len(case.ports), torch.tensor(10 ** (-case.snr_db / 10))
    pusch = nr.PUSCHConfig(num_layers=layers, num_antenna_ports=layers, n_size_bwp=case.blocks)
    pusch.carrier.subcarrier_spacing, dmrs = 30, pusch.dmrs
    dmrs.config_type, dmrs.length, dmrs.additional_position = case.dmrs_type, case.length, 1
    dmrs.dmrs_port_set = list(case.ports)
    transmitter = nr.PUSCHTransmitter(pusch, output_domain=case.domain)
    grid = transmitter.resource_grid
    twin = et.SionnaEstimator(grid, model)
    ls = nr.PUSCHLSChannelEstimator(grid, case.length, 1, dmrs.num_cdm_groups_without_data, "lin")
    antennas = {"num_rx_ant": ANTENNAS, "num_tx_ant": layers}
    fading = channel.tr38901.TDL(PROFILE, DELAY_SPREAD_S, CARRIER_HZ, min_speed=case.km_h / 3.6, **antennas)
    symbols = grid.num_ofdm_symbols
    gains, delays = fading(links, (WARM_UP_SLOTS + SCORED_SLOTS) * symbols, 1 / grid.ofdm_symbol_duration)
    powers = torch.zeros(3, grid.fft_size)
    for slot, part in enumerate(gains.split(symbols, -1)):
        x = transmitter(links)[0]
        if case.domain == "freq":
            frequencies = channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
            h = channel.cir_to_ofdm_channel(frequencies, part, delays)
            y = channel.ApplyOFDMChannel()(x, h, no)
        else:
            y, h = _in_time(grid, x, part, delays, no)
        h_hat, err_var = twin(y, no)
        if slot >= WARM_UP_SLOTS:
            found = torch.stack([power(ls(y, no)[0] - h), power(h_hat - h), err_var])
            powers += found.flatten(1, -2).mean(1) / SCORED_SLOTS
    whole, edges = powers.mean(-1), powers.roll(EDGE_TONES, -1)[:, : 2 * EDGE_TONES].mean(-1)
    scores = dict(zip(("LS", "twin", "err_var", "at the edges", "err_var there"), (*whole, *edges[1:]), strict=True))
    return {name: str(value) for name, value in case._asdict().items()} | {
        name: f"{decibels(value):.1f}" for name, value in scores.items()
    }


def _in_time(
    grid: ofdm.ResourceGrid, x: torch.Tensor, gains: torch.Tensor, delays: torch.Tensor, no: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The demodulated slot and its channel. Taps stand still within a symbol; those beyond its prefix interfere."""
    first, last = channel.time_lag_discrete_time_channel(grid.bandwidth)
    taps = channel.cir_to_time_channel(grid.bandwidth, gains, delays, first, last)
    symbol = torch.arange(grid.num_time_samples + last - first) // (grid.fft_size + grid.cyclic_prefix_length)
    y = channel.ApplyTimeChannel(grid.num_time_samples, last - first + 1)(
        x, taps[..., symbol.clamp_max(grid.num_ofdm_symbols - 1), :], no
    )
    tones, lags = torch.arange(grid.fft_size) - grid.fft_size // 2, torch.arange(first, last + 1)
    h = taps @ torch.exp(-2j * torch.pi * torch.outer(lags, tones) / grid.fft_size)
    return ofdm.OFDMDemodulator(grid.fft_size, first, grid.cyclic_prefix_length)(y), h


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sionna_ports", description=__doc__)
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--links", type=int, default=8, help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help="use the tuning seed, and keep the test seed unseen")
    parser.add_argument("--out", type=Path, default=Path("runs/sionna_ports.csv"), help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.links < 1:
        parser.error("--links must be 1 or more")
    rows = []
    for case in CASES:
        config.seed = TUNING_SEED if arguments.tuning else TEST_SEED
        rows.append(run_case(arguments.model, case, arguments.links))
    print_table(rows)
    print("Mean squared errors in dB.")
    write_csv(arguments.out, rows)


if __name__ == "__main__":
    main()
