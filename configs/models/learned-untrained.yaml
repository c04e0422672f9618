# The untrained controller, from which the training of `learned` begins. It has no spectral prior: see learned-start.
format_version: 1
kind: twin
predictor: {common: phase, timing: true}
controller: {width: 64, memory: 12, history: 6, doppler: true, full_covariance_bins: 512}
update:
  layers: 6
  lam: 0.4
  mu: 0.05
  tol: 0.0
  debias: posterior
  support_limit: null
  trainable: [lam, mu, weight_exponent, step, momentum]
refresh:
  layers: 12
  lam: 0.2
  mu: 0.05
  tol: 0.0
  debias: posterior
  support_limit: null
  trainable: [lam, mu, step, momentum]
gate: {incumbent: update, risk: 0.05, margin: predictive}
smoother:
  layers: 6
  lam_s: 0.02
  lam_d: 0.03
  mu: 1.0
  rho: 0.03
  tol: 0.0
  trainable: [lam_s, lam_d, mu, rho, weight_exponent]
