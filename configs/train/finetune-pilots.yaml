# Adapts the shipped `learned` to recorded pilots, with no true channel:
#   unfolded-et train fit --config finetune-pilots --data.pilot_files+=pilots.mat
# The result is a specialist in this receiver and its pilots.
format_version: 1
model:
  twin: learned
  learning_rate: 0.002
  truncation: 10
  diagonal_every: 0
  calibration_limit: 10 # interference and unfollowed jumps must not raise every variance
  freeze: [smoother] # only true channels can teach it
data:
  batch_size: 12
  trajectory_epochs: 50
  batches: 25
charts:
  baselines: []
trainer:
  max_epochs: 6
  default_root_dir: runs/finetune-pilots
