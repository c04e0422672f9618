# Fitted by `unfolded-et tune` on umi_nlos_tune.mat:
# 8 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; cold start; seed 1000
format_version: 1
kind: kalman
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.205
change: 0.237
birth: 0.000557
power_rate: 0.346
