# The recovery, used only after a cold start, is a copy of static-fista.yaml's.
format_version: 1
kind: stale
recovery:
  solver: fista
  layers: 100
  lam: 0.262
  mu: 0.00111
  tol: 0.0001
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.15
  support_limit: 9
  stop_residual: 1.0
