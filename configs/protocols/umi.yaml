# 3GPP UMi channels from Sionna, like the paper's physical experiment. Needs the `sionna` extra.
format_version: 1
sionna:
  model: umi
  sight: nlos
  grid: [16, 8]
  epochs: 50
  carrier_hz: 28.0e+9
  interval_s: 0.001
  bandwidth_hz: [100.0e+6, 100.0e+6]
  speed_m_s: [1.0, 1.0]
sounding:
  snr_db: 10.0
trajectories: 40
seed: 2000
tuning_trajectories: 24
tuning_seed: 1000
