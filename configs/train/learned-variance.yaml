# Fits the spectral prior's variance alone, on the result of `learned-spectral`, which makes the shipped model.
# Its draws are as wide as the survey's.
format_version: 1
model:
  twin: runs/learned-spectral/last.ckpt
  changes: {spectral.audited: true}
  freeze: [prior, update, refresh, smoother, spectral.births, spectral.growth, spectral.kept, spectral.breadth,
           spectral.inference.learner, spectral.inference.fading]
  learning_rate: 0.003
  calibration: 1.0
  calibration_limit: 6.0
  truncation: 8
  lag: 0
  ahead: 8
  diagonal_every: 0
data:
  seed: 1
  batch_size: 6
  trajectory_epochs: 40
  batches: 100
  wideband:
    - links: 1000
      tones: [12, 816]
      most_bins: 2048
      batch_bins: 1536
      delay_fill: [0.01, 1.0]
      doppler: [0.001, 0.45]
      event_share: 0.1
      pilot_kinds: [srs, srs, srs, srs, srs, srs, srs, srs, srs, srs, srs, srs, beams, beams, random]
      validation_links: 3
  conditions:
    snr_db: [-5, 35]
    nominal_share: 0.0
    pilot_share: [0.1, 0.4]
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 4, 8]
    hops: [1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 8, 17]
    moving_share: 0.15
    repeated_share: 0.2
    reallocated_share: 0.15
    untold_share: 0.2
    fixed_noise_share: 0.9
    jumpy_share: 0.0
    radio_share: 0.7
    lossy_share: 0.0
charts:
  baselines: []
trainer:
  max_epochs: 6
  check_val_every_n_epoch: 6 # the NMSE cannot choose among variances, so model.pt is to be the last
  default_root_dir: runs/learned-variance
