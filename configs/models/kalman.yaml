# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
format_version: 1
kind: kalman
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.178
change: 0.205
birth: 0.00192
power_rate: 1.0
