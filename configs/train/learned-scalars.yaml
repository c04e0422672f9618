# Makes the shipped `learned-scalars`. Constants cannot adapt to a link, so it trains near the tracking protocol.
format_version: 1
model:
  twin: learned-scalars-untrained
  learning_rate: 0.03
  truncation: 10
  calibration: 0.1
data:
  batch_size: 16
  trajectory_epochs: 40
  batches: 50
  simulator:
    - {name: sparse}
  conditions:
    snr_db: [6, 14]
    pilot_share: [0.22, 0.33]
    nominal_share: 0.5
    pilot_kinds: [gaussian, gaussian, gaussian, gaussian, random]
    cold_share: 0.1
    wifi_share: 0.0
trainer:
  max_epochs: 5
  default_root_dir: runs/learned-scalars
