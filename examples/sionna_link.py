"""Coded block error rate of a 5G uplink in Sionna, with LS, LMMSE, the twin and perfect channel knowledge."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from rich.progress import track
from sionna.phy import config, nr
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import tdl_freq_cov_mat, tdl_time_cov_mat

import unfolded_et as et

PROFILE, DELAY_SPREAD_S, CARRIER_HZ, SPEED_M_S, ANTENNAS = "C", 300e-9, 3.5e9, 3 / 3.6, 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="learned")
parser.add_argument("--snr", type=float, nargs="+", default=[-4, -3, -2, -1, 0, 1, 2], help="dB per layer")
parser.add_argument("--links", type=int, default=24)
parser.add_argument("--slots", type=int, default=8, help="scored, after the warm-up")
parser.add_argument("--warm-up", type=int, default=8, help="slots that the twin hears first")
parser.add_argument("--out", type=Path, default=Path("runs/sionna_bler.png"))
args = parser.parse_args()
config.seed = 1

# Two layers on four resource blocks. Their DMRS ports share a CDM group, in two symbols of each slot.
pusch = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2, n_size_bwp=4)
pusch.carrier.subcarrier_spacing, pusch.dmrs.additional_position, pusch.tb.mcs_index = 30, 1, 8
transmitter = nr.PUSCHTransmitter(pusch)
grid = transmitter.resource_grid
symbols, symbol_s = grid.num_ofdm_symbols, grid.ofdm_symbol_duration

twin = et.SionnaEstimator(grid, model=args.model)
lmmse = nr.PUSCHLMMSEChannelEstimator(
    grid,
    pusch.dmrs.length,
    pusch.dmrs.additional_position,
    pusch.dmrs.num_cdm_groups_without_data,
    tdl_time_cov_mat(PROFILE, SPEED_M_S, CARRIER_HZ, symbol_s, symbols),
    tdl_freq_cov_mat(PROFILE, grid.subcarrier_spacing, grid.fft_size, DELAY_SPREAD_S),
)
estimators = {"LS": None, "LMMSE, true covariances": lmmse, "twin": twin, "perfect CSI": "perfect"}
receivers = {name: nr.PUSCHReceiver(transmitter, channel_estimator=each) for name, each in estimators.items()}

# One long draw, cut into slots: every call of a channel model would draw unrelated links.
model = TDL(PROFILE, DELAY_SPREAD_S, CARRIER_HZ, min_speed=SPEED_M_S, num_rx_ant=ANTENNAS, num_tx_ant=2)
gains, delays = model(args.links, (args.warm_up + args.slots) * symbols, 1 / symbol_s)
frequencies = subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
slots = [cir_to_ofdm_channel(frequencies, part, delays) for part in gains.split(symbols, -1)]
channel = ApplyOFDMChannel()

bler = {name: torch.zeros(len(args.snr)) for name in receivers}
for point, snr_db in enumerate(track(args.snr, "SNR points")):
    no = torch.tensor(10 ** (-snr_db / 10))
    twin.reset()
    for slot, h in enumerate(slots):
        x, bits = transmitter(args.links)
        y = channel(x, h, no)
        if slot < args.warm_up:
            twin(y, no)
            continue
        for name, receiver in receivers.items():
            decoded = receiver(y, no, h) if name == "perfect CSI" else receiver(y, no)
            bler[name][point] += (decoded != bits).any(-1).float().mean() / args.slots

figure = Figure((6.4, 4.2), layout="constrained")
axes = figure.subplots()
print(f"{'SNR (dB)':24}", *(f"{snr_db:6g}" for snr_db in args.snr))
for (name, rates), marker in zip(bler.items(), "sDo^", strict=True):
    print(f"{name:24}", *(f"{rate:6.3f}" for rate in rates))
    axes.plot(args.snr, rates.where(rates > 0, torch.nan), marker=marker, label=name)
axes.set(xlabel="SNR per layer and antenna (dB)", ylabel="block error rate", yscale="log")
axes.set(ylim=(0.7 / (args.links * args.slots), 1.2), title=f"PUSCH, 2 layers, {ANTENNAS} antennas, TDL-{PROFILE}")
axes.grid(alpha=0.3, which="both")
axes.legend()
args.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out, dpi=120)
print(f"wrote {args.out}")
