# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
format_version: 1
kind: twin
predictor:
  common: identity
  gain_bounds:
  - 0.8
  - 1.2
  timing: false
prior:
  new_path_variance: 0.0009
  active_variance: 0.0023
  confidence_share: 0.5
  weight_floor: 0.038
  confidence_rate: 1.0
  activity_threshold: 0.1
  activity_softness: 0.25
  hold_decay: 0.98
  fade: 0.0
  trainable: []
controller: null
update:
  solver: omp
  layers: 100
  lam: 0.4
  mu: 0.01
  tol: 0.0001
  residual_range: null
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.05
  support_limit: 18
  stop_residual: 0.999
  stop_match: 7.0
refresh:
  solver: omp
  layers: 100
  lam: 0.4
  mu: 0.01
  tol: 0.0001
  residual_range: null
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.05
  support_limit: 10
  stop_residual: 0.577
  stop_match: 5.2
gate:
  incumbent: hold
  risk: 0.05
  held_out_share: 0.23529411764705882
  margin: noise
smoother:
  layers: 300
  lam_s: 0.0576
  lam_d: 0.658
  mu: 0.00333
  rho: 0.3
  tol: 0.01
  tied: false
  trainable: []
