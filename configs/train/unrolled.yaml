# The first stage of the shipped `unrolled`, from `unrolled-analytic`. `unrolled-long` comes next. Needs the `sionna` extra.
format_version: 1
model:
  twin: unrolled-analytic
  learning_rate: 0.0035
  clip_norm: 1.2
  factor_rate: 1.5
  calibration: 0.12
  calibration_limit: 10
  truncation: 8
  lag: 3
  ahead: 4
  diagonal_every: 0
data:
  batch_size: 20
  trajectory_epochs: 32
  batches: 60
  wideband:
    - &links
      links: 2000
      cache: runs/links
      tones: [12, 816]
      most_bins: 2304
      batch_bins: 5000
      delay_fill: [0.02, 1.2]
      doppler: [0.003, 0.4]
      event_share: 0.15
      known_range_share: 0.55
      map_share: 0.08
      validation_links: 3
    # Fast links rule a mean error, and only they teach a Doppler shift under hops.
    - <<: *links
      name: fast
      weight: 0.6
      antennas: [2, 64]
      doppler: [0.03, 0.4]
      validation: [{polarisations: 2, columns: 4, rows: 2, tones: 64, hops: 4}]
  conditions:
    snr_db: [-5, 35]
    nominal_share: 0.35
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 2, 4, 4, 8]
    hops: [1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 8, 17]
    moving_share: 0.12
    repeated_share: 0.1
    reallocated_share: 0.15
    untold_share: 0.2
    fixed_noise_share: 0.85
    radio_share: 0.6
    wifi_share: 0.0
charts:
  baselines: [denoise]
trainer:
  max_epochs: 20
  default_root_dir: runs/unrolled
