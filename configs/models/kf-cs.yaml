# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
format_version: 1
kind: kf-cs
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.001
change: 0.00395
active_change: 0.172
power_rate: 0.596
additions: 2
add_threshold: 10.5
delete_threshold: 0.333
