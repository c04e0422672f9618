# Adapts the shipped `learned` to your own channels:
#   unfolded-et train fit --config finetune --data.files+=channels.mat --data.axes antenna,subcarrier,epoch,trajectory
# Set the conditions to your receiver's. The result is a specialist; add a simulator or Sionna source to keep it general.
format_version: 1
model:
  twin: learned
  learning_rate: 0.002
  truncation: 10
  diagonal_every: 0
data:
  batch_size: 12
  trajectory_epochs: 50
  batches: 25
  conditions:
    snr_db: [5, 15]
    pilot_share: [0.2, 0.35]
    nominal_share: 0.7
    pilot_kinds: [gaussian]
    fixed_noise_share: 0.1
    cold_share: 0.9
    wifi_share: 0.0
trainer:
  max_epochs: 6
  default_root_dir: runs/finetune
