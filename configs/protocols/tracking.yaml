# The paper's 50-epoch tracking protocol. Epochs count from 1.
format_version: 1
sparse:
  grid:
  - 16
  - 8
  epochs: 50
  paths: 10
  changing_paths: 3
  change_std: 0.06
  swap_epochs:
  - 15
  - 39
  swapped_paths: 2
  birth_variance: 0.1
  blockage_epochs:
  - 28
  blocked_paths: 5
  blockage_gain: 0.25
  blockage_turn: 1.5707963267948966
  start_error_db: -20.0
sounding:
  pilots: 34
  snr_db: 10.0
  kind: gaussian
  noise: per-epoch
trajectories: 200
seed: 2000
tuning_trajectories: 48
tuning_seed: 1000
