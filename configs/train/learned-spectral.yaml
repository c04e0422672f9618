# Adds the spectral prior to the result of `learned`; `learned-variance` comes next. Needs the `sionna` extra.
format_version: 1
model:
  twin: runs/learned/model.pt
  changes: {spectral: {width: 32}}
  freeze: [prior, update, refresh, smoother]
  learning_rate: 0.008
  factor_rate: 2.0
  calibration: 0.15
  calibration_limit: 2.5
  truncation: 8
  lag: 0
  ahead: 8
  diagonal_every: 0
data:
  batch_size: 6
  trajectory_epochs: 40
  batches: 100
  wideband:
    - links: 2000
      most_bins: 2048
      batch_bins: 1536
      delay_fill: [0.01, 1.6]
      doppler: [0.001, 0.45]
      pilot_kinds: [srs, srs, srs, beams]
      validation_links: 12
    # Prediction on fast links depends on single paths' Doppler shifts, and needs more of them.
    - name: fast
      weight: 0.2
      links: 400
      seed: 1100007
      antennas: [4, 64]
      most_bins: 2048
      batch_bins: 1536
      delay_fill: [0.03, 1.0]
      doppler: [0.08, 0.65]
      most_hops: 1
      validation: [{polarisations: 2, columns: 4, rows: 2, tones: 48}]
    # Flat and nearly still links have very few numbers to estimate, and every spare one shows.
    - name: flat
      weight: 0.15
      links: 400
      seed: 1200007
      panel: [2, 1]
      antennas: [1, 4]
      tones: [24, 96]
      delay_fill: [0.003, 0.1]
      timing_offset: [-0.005, 0.005]
      doppler: [0.0005, 0.2]
      most_hops: 2
      event_share: 0.05
      validation: [{tones: 24, comb: 2}]
  conditions:
    snr_db: [-3, 33]
    nominal_share: 0.0
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 4, 8]
    hops: [1, 1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 8, 17]
    moving_share: 0.2
    fixed_noise_share: 0.8
    wifi_share: 0.04
    radio_share: 0.05
charts:
  baselines: [interpolate, wiener]
trainer:
  max_epochs: 14
  default_root_dir: runs/learned-spectral
