# Trains your own estimator, which only the command line can name:
#   unfolded-et train fit --config network --model.twin mine.py:Network --data.files+=channels.mat --data.axes ...
# Set the conditions to your receiver's.
format_version: 1
model:
  learning_rate: 0.01
  calibration_limit: 10
data:
  batch_size: 4
  trajectory_epochs: 24
  batches: 100
  conditions:
    pilot_kinds: [srs]
    cold_share: 1.0
    wifi_share: 0.0
charts:
  baselines: []
trainer:
  max_epochs: 10
  default_root_dir: runs/network
