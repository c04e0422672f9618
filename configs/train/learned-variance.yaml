# Fits the spectral prior's variance alone, on the result of `learned-spectral`. The shipped model is this with its calibration.
# That run's jumps and events teach the estimate to cope, but would leave an ordinary link's variance too high.
format_version: 1
model:
  twin: runs/learned-spectral/last.ckpt
  freeze: [prior, update, refresh, smoother, spectral.births, spectral.growth, spectral.kept, spectral.breadth,
           spectral.inference.learner, spectral.inference.fading]
  learning_rate: 0.005
  calibration: 1.0
  calibration_limit: 4.0
  truncation: 8
  lag: 0
  ahead: 8
  diagonal_every: 0
data:
  seed: 1
  batch_size: 6
  trajectory_epochs: 40
  batches: 250
  wideband:
    - links: 2000
      most_bins: 2048
      batch_bins: 1536
      delay_fill: [0.003, 1.0]
      doppler: [0.001, 0.45]
      event_share: 0.0
      pilot_kinds: [srs, srs, srs, beams]
  conditions:
    snr_db: [-3, 33]
    nominal_share: 0.0
    pilot_kinds: [srs]
    combs: [1, 1, 2, 2, 4, 8]
    hops: [1, 1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 8, 17]
    moving_share: 0.2
    fixed_noise_share: 0.8
    wifi_share: 0.0
    radio_share: 0.05
charts:
  baselines: [interpolate, wiener]
trainer:
  max_epochs: 1
  default_root_dir: runs/learned-variance
