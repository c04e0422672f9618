# A full NR band: 3GPP UMa channels on a dual-polarised panel, sounded in 17 hops. Needs the `sionna` extra.
format_version: 1
sionna:
  model: uma
  sight: nlos
  grid: [32, 816]              # every fourth tone of 272 resource blocks at 30 kHz
  array: [2, 8, 2]             # polarisations, columns, rows
  subcarrier_spacing_hz: 120.0e+3
  epochs: 51
  carrier_hz: 3.5e+9
  interval_s: 0.0025
  speed_m_s: [0.2, 1.0]
  distance_m: [50.0, 250.0]
sounding:
  kind: srs
  comb: 1
  hops: 17
  snr_db: 10.0
  noise: fixed
score_from: 34
trajectories: 4
seed: 2000
tuning_trajectories: 12
tuning_seed: 1000
