# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
format_version: 1
kind: sbl
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
iterations: 5
forgetting: 0.0395
change: 0.00037
birth: 4.1e-06
active_change: 0.3
active_threshold: 3.0
power_rate: 0.1
start: 0.00123
sparsity: 2.0
