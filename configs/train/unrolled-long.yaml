# The second stage of the shipped `unrolled`, after --config unrolled. Most batches come on three grids, and run compiled.
format_version: 1
model:
  twin: runs/unrolled/model.pt
  compile: true
  learning_rate: 0.002
  clip_norm: 1.2
  factor_rate: 1.5
  calibration: 0.18
  calibration_limit: 10
  truncation: 8
  lag: 3
  ahead: 4
  diagonal_every: 0
data:
  batch_size: 20
  trajectory_epochs: 120
  batches: 135
  seed: 2
  wideband:
    - &links
      links: 2000
      cache: runs/links
      weight: 0.5
      tones: [12, 816]
      most_bins: 2304
      batch_bins: 5000
      delay_fill: [0.012, 1.2]
      doppler: [0.003, 0.4]
      event_share: 0.15
      known_range_share: 0.7
      map_share: 0.15
      validation_links: 3
    - &fixed
      <<: *links
      name: array
      weight: 1
      antennas: [16, 16]
      tones: [72, 72]
      most_hops: 8
      doppler: [0.016, 0.35]  # fast links rule a mean error
      known_range_share: 0
      map_share: 0.15
      validation: [{polarisations: 2, columns: 4, rows: 2, tones: 64, hops: 4}]
    - &narrow
      <<: *fixed
      name: narrow
      antennas: [4, 4]
      tones: [80, 80]
      batch_bins: 3840
      validation: [{polarisations: 2, columns: 2, tones: 80, hops: 4}]
    # What grows slowly shows only on long links.
    - <<: *narrow
      name: long
      weight: 0.35
      epochs: 120
      doppler: [0.005, 0.114]
      validation: [{polarisations: 2, columns: 2, tones: 80, comb: 2}]
    - <<: *fixed
      name: wide
      antennas: [4, 4]
      tones: [300, 300]
      most_hops: 17
      weight: 1.3
      validation: [{polarisations: 2, columns: 2, tones: 320, comb: 4, hops: 4}]
  conditions:
    snr_db: [-5, 35]
    nominal_share: 0.35
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 2, 4, 4, 8]
    hops: [1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 8, 17]
    moving_share: 0.1
    repeated_share: 0.08
    reallocated_share: 0.12
    untold_share: 0.2
    fixed_noise_share: 0.85
    radio_share: 0.6
    wifi_share: 0.0
charts:
  baselines: [denoise]
trainer:
  max_epochs: 11
  default_root_dir: runs/unrolled-long
