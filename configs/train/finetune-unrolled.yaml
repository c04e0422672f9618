# Adapts the shipped `unrolled` to your own channels, or to recorded pilots:
#   unfolded-et train fit --config finetune-unrolled --data.files+=channels.mat --data.axes antenna,subcarrier,epoch,trajectory
# Set the combs, hops and radio to your receiver's. The result is a specialist.
format_version: 1
model:
  twin: unrolled
  freeze: [smoother]
  learning_rate: 0.001
  clip_norm: 1.2
  calibration: 0.12
  calibration_limit: 10
  truncation: 8
  lag: 0
data:
  batch_size: 4
  trajectory_epochs: 32
  batches: 20
  file_held_share: 0.15
  held_trajectories: 6
  conditions:
    snr_db: [5, 15]
    nominal_share: 0.7
    pilot_kinds: [srs]
    combs: [2]
    hops: [1]
    moving_share: 0.0
    fixed_noise_share: 0.85
    cold_share: 1.0
    wifi_share: 0.0
charts:
  baselines: []
trainer:
  max_epochs: 4
  max_time: "00:00:08:30"
  default_root_dir: runs/finetune-unrolled
