# Small 3GPP UMa links on four hops, for the examples. Needs the `sionna` extra.
format_version: 1
sionna:
  model: uma
  sight: nlos
  grid: [8, 32]
  array: [2, 4, 1]
  subcarrier_spacing_hz: 360.0e+3
  epochs: 24
  carrier_hz: 3.5e+9
  interval_s: 0.005
  speed_m_s: [0.3, 2.0]
  distance_m: [50.0, 250.0]
sounding: {kind: srs, hops: 4, snr_db: 10.0, noise: fixed}
score_from: 12
trajectories: 32
