# Sizes and sweeps of `unfolded-et reproduce`. The grid, the SNR and both seeds come from the protocol.
format_version: 1
protocol: tracking
trajectories: 200
lag: 3
recovery_epochs: 2 # "settled" leaves out this many epochs after each event
calibration_trajectories: 2000 # on the tuning seed, for the two sizes that the stale rows set
single_update:
  trials: 500
  changing_paths: 4
  pilot_ratio: 0.2 # where the paper quotes figures
  pilot_ratios: [0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5]
  state_accuracies_db: [0, 5, 10, 15, 20, 25, 30]
  bound_accuracy_db: 15
  tuning_trials: 250
  evaluations: 40 # for each method at each pilot ratio
runtime:
  warm_up_calls: 4
  calls: 100
  batch: 64
  batch_calls: 10
physical:
  trajectories: null # all
  tuning_trajectories: 24 # at most
  evaluations: 30 # for each model
# What --quick replaces.
quick:
  trajectories: 8
  calibration_trajectories: 100
  single_update:
    trials: 40
    pilot_ratios: [0.1, 0.2, 0.4]
    state_accuracies_db: [0, 10, 20]
    tuning_trials: 20
    evaluations: 8
  runtime:
    calls: 10
    batch: 8
    batch_calls: 2
  physical:
    trajectories: 4
    evaluations: 2
