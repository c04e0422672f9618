# Fitted by `unfolded-et tune` on umi_nlos_tune.mat:
# 8 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; cold start; seed 1000
format_version: 1
kind: static
recovery:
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
  support_limit: 1
  stop_residual: 1.0
  stop_match: 3.0
