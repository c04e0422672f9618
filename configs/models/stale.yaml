format_version: 1
kind: stale
recovery:
  solver: fista
  layers: 100
  lam: 0.3
  mu: 0.01
  tol: 0.0001
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.05
  support_limit: 10
  stop_residual: 1.0
