format_version: 1
kind: kalman
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
forgetting: 0.03
change: 0.06
birth: 0.005
power_rate: 0.2
