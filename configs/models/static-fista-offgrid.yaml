format_version: 1
kind: static
recovery:
  solver: fista
  layers: 100
  lam: 0.3
  mu: 0.1
  tol: 0.0001
  tied: false
  trainable: []
  debias: none
  support_threshold: 0.05
  support_limit: 32
  stop_residual: 1.0
