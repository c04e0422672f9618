# Fitted by `unfolded-et tune` on umi_nlos_tune.mat:
# 8 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; cold start; seed 1000
format_version: 1
kind: sbl
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
iterations: 5
forgetting: 0.297
change: 0.226
birth: 0.00111
active_change: 2.7
active_threshold: 2.28
power_rate: 0.173
start: 0.00123
sparsity: 6.0
