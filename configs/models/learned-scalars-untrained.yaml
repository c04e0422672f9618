# The architecture of `learned-scalars`, before training.
format_version: 1
kind: twin
predictor: {common: phase, timing: true}
prior:
  confidence_share: 0.9
  weight_floor: 0.01
  activity_softness: 0.15
  fade: 0.1
  trainable: [new_path_variance, active_variance, weight_floor, activity_threshold, activity_softness,
              confidence_share, confidence_rate, fade]
update:
  layers: 12
  lam: 0.6
  mu: 0.5
  tol: 0.0
  residual_range: 10.0
  debias: none
  support_limit: null
  trainable: [lam, mu, weight_exponent, step, momentum]
refresh:
  layers: 12
  lam: 0.3
  mu: 0.01
  tol: 0.0
  residual_range: 10.0
  debias: none
  support_limit: null
  trainable: [lam, mu, step, momentum]
gate: {incumbent: update, risk: 0.05, margin: predictive}
smoother:
  layers: 8
  lam_s: 0.1
  lam_d: 0.5
  mu: 0.3
  rho: 0.3
  tol: 0.0
  trainable: [lam_s, lam_d, mu, rho, weight_exponent]
