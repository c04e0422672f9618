# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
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
