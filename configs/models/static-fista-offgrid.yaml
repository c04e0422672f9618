# Fitted by `unfolded-et tune` on umi_nlos_tune.mat:
# 8 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; cold start; seed 1000
format_version: 1
kind: static
recovery:
  solver: fista
  layers: 100
  lam: 0.0333
  mu: 0.1
  tol: 0.0001
  tied: false
  trainable: []
  debias: none
  support_threshold: 0.05
  support_limit: 96
  stop_residual: 1.0
