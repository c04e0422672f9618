format_version: 1
kind: kf-cs
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.001
change: 0.003
active_change: 0.15
power_rate: 0.3
additions: 4
add_threshold: 7.0
delete_threshold: 1.0
