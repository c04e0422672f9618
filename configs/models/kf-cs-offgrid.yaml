format_version: 1
kind: kf-cs
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.05
change: 0.05
active_change: 0.15
power_rate: 0.3
additions: 4
add_threshold: 3.0
delete_threshold: 0.3
