format_version: 1
kind: twin
predictor:
  common: bounded-scalar
  gain_bounds:
  - 0.8
  - 1.2
  timing: false
prior:
  new_path_variance: 0.0081
  active_variance: 0.004
  confidence_share: 0.5
  weight_floor: 0.00733
  confidence_rate: 0.5
  activity_threshold: 0.1
  activity_softness: 0.25
  hold_decay: 0.98
  fade: 0.0
  trainable: []
controller: null
update:
  solver: fista
  layers: 100
  lam: 0.3
  mu: 0.52
  tol: 0.0001
  tied: false
  trainable: []
  debias: none
  support_threshold: 0.0866
  support_limit: 32
  stop_residual: 1.0
refresh:
  solver: fista
  layers: 100
  lam: 0.9
  mu: 0.1
  tol: 0.0001
  tied: false
  trainable: []
  debias: none
  support_threshold: 0.0167
  support_limit: 32
  stop_residual: 1.0
gate:
  incumbent: hold
  risk: 0.05
  held_out_share: 0.23529411764705882
  margin: noise
smoother:
  layers: 300
  lam_s: 0.0111
  lam_d: 0.167
  mu: 0.156
  rho: 0.3
  tol: 0.01
  tied: false
  trainable: []
