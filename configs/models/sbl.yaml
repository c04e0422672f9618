format_version: 1
kind: sbl
predictor:
  common: phase
  gain_bounds:
  - 0.8
  - 1.2
  timing: true
iterations: 5
forgetting: 0.01
change: 0.01
birth: 0.001
power_rate: 0.3
start: 0.3
sparsity: 2.0
