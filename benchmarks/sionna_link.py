"""`SionnaEstimator` against Sionna's LS, and its LMMSE told the true covariances, on one uncoded link."""

import argparse
from pathlib import Path
from typing import Any

import torch
from sionna.phy import config, ofdm
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement

import unfolded_et as et
from benchmarks.sweep import TEST_SEED, TUNING_SEED
from unfolded_et.evaluation.reports.console import print_table, progress, write_csv
from unfolded_et.sensing.tensors import power

CASES = ((3, 5), (3, 10), (120, 5), (120, 10))  # km/h, and SNR in dB
PROFILE, DELAY_SPREAD_S, CARRIER_HZ, ANTENNAS, BITS_PER_SYMBOL = "C", 300e-9, 3.5e9, 4, 4
WARM_UP_SLOTS, SCORED_SLOTS = 12, 4


def resource_grid() -> Any:
    return ofdm.ResourceGrid(
        num_ofdm_symbols=14,
        fft_size=76,
        subcarrier_spacing=30e3,
        cyclic_prefix_length=6,
        num_guard_carriers=(5, 6),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )


def sionna_estimators(grid: Any, speed: float) -> dict[str, Any]:
    """TDL's antennas are uncorrelated, so a spatial pass has nothing to add."""
    used = grid.effective_subcarrier_ind
    over_time = ofdm.tdl_time_cov_mat(PROFILE, speed, CARRIER_HZ, grid.ofdm_symbol_duration, grid.num_ofdm_symbols)
    over_band = ofdm.tdl_freq_cov_mat(PROFILE, grid.subcarrier_spacing, grid.fft_size, DELAY_SPREAD_S)[used][:, used]
    lmmse = {f"LMMSE {o}": ofdm.LMMSEChannelEstimator(grid, over_time, over_band, order=o) for o in ("t-f", "f-t")}
    return {"LS": ofdm.LSChannelEstimator(grid, "lin"), **lmmse}


def run_case(model: str, km_h: float, snr_db: float, links: int) -> list[dict[str, Any]]:
    """One row per estimator. All hear the same slots."""
    grid, speed, no = resource_grid(), km_h / 3.6, torch.tensor(10 ** (-snr_db / 10))
    twin = et.SionnaEstimator(grid, model)
    estimators = sionna_estimators(grid, speed) | {twin.tracker.name: twin}
    streams = StreamManagement(torch.ones(1, 1).numpy(), 1)
    detector = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", BITS_PER_SYMBOL, hard_out=True)
    fading = TDL(PROFILE, DELAY_SPREAD_S, CARRIER_HZ, min_speed=speed, num_rx_ant=ANTENNAS)
    gains, delays = fading(links, (WARM_UP_SLOTS + SCORED_SLOTS) * grid.num_ofdm_symbols, 1 / grid.ofdm_symbol_duration)
    frequencies = subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    totals = {name: torch.zeros(3) for name in estimators}
    for slot, part in enumerate(gains.split(grid.num_ofdm_symbols, -1)):
        h = cir_to_ofdm_channel(frequencies, part, delays)
        bits = BinarySource()([links, 1, 1, grid.num_data_symbols * BITS_PER_SYMBOL])
        y = ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(Mapper("qam", BITS_PER_SYMBOL)(bits)), h, no)
        if slot < WARM_UP_SLOTS:
            twin(y, no)
            continue
        for name, estimator in estimators.items():
            h_hat, err_var = estimator(y, no)
            mse = power(h_hat - h[..., grid.effective_subcarrier_ind]).mean()
            totals[name] += torch.stack([mse, err_var.mean(), (detector(y, h_hat, err_var, no) != bits).sum()])
    rows = []
    for name, total in totals.items():
        mse_db, claimed_db = (10 * (total[:2] / SCORED_SLOTS).log10()).tolist()
        scores = {"mse_db": mse_db, "err_var_db": claimed_db, "bit_errors": int(total[2])}
        rows.append({"km_h": km_h, "snr_db": snr_db, "estimator": name, **scores, "bits": SCORED_SLOTS * bits.numel()})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sionna_link", description=__doc__)
    parser.add_argument("--model", default="learned", help="default: %(default)s")
    parser.add_argument("--links", type=int, default=16, help="default: %(default)s")
    parser.add_argument("--tuning", action="store_true", help="use the tuning seed, and keep the test seed unseen")
    parser.add_argument("--out", type=Path, default=Path("runs/sionna_link.csv"), help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.links < 1:
        parser.error("--links must be 1 or more")
    config.seed, rows = TUNING_SEED if arguments.tuning else TEST_SEED, []
    try:
        with progress("cases", len(CASES)) as advance:
            for case in CASES:
                rows += run_case(arguments.model, *case, arguments.links)
                advance(1)
    except et.InputError as error:
        parser.error(str(error))
    print_table([{key: f"{x:.1f}" if isinstance(x, float) else str(x) for key, x in row.items()} for row in rows])
    write_csv(arguments.out, rows)


if __name__ == "__main__":
    main()
