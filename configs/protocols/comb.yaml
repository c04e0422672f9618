# A small wideband case: 3GPP UMa channels on four antennas, sounded on every second tone. Needs the `sionna` extra.
format_version: 1
sionna:
  model: uma
  sight: nlos
  grid: [4, 144]
  array: [2, 2, 1]             # polarisations, columns, rows
  subcarrier_spacing_hz: 30.0e+3
  epochs: 40
  carrier_hz: 3.5e+9
  interval_s: 0.0005
  speed_m_s: [1.0, 15.0]
  distance_m: [50.0, 250.0]
sounding:
  kind: srs
  comb: 2
  snr_db: 10.0
  noise: fixed
score_from: 16
trajectories: 16
seed: 2000
tuning_trajectories: 32
tuning_seed: 1000
