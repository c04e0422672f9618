# Paper mode with ten layers in each solver, whose values are learned. Its debiasing and its gate stay the paper's.
format_version: 1
model:
  twin: paper
  changes: # one of them changes with, say, --model.changes.update.layers 4
    update.layers: 10
    update.tol: 0
    update.trainable: [lam, mu, weight_exponent, step, momentum]
    refresh.layers: 10
    refresh.tol: 0
    refresh.trainable: [lam, mu, step, momentum]
    smoother.layers: 10
    smoother.tol: 0
    smoother.trainable: [lam_s, lam_d, mu, rho, weight_exponent]
  learning_rate: 0.04
  truncation: 5
  calibration: 0
data:
  batch_size: 32
  trajectory_epochs: 10
  batches: 100
  held_trajectories: 96
  simulator:
    - {name: sparse}
  conditions:
    snr_db: [6, 14]
    pilot_share: [0.18, 0.3] # the gate sees candidates from three quarters of the pilots
    nominal_share: 0.4
    pilot_kinds: [gaussian]
    cold_share: 0.7 # only a cold start teaches the refresh
    wifi_share: 0.0
charts:
  baselines: [paper]
trainer:
  max_epochs: 2
  default_root_dir: runs/unfold-paper
