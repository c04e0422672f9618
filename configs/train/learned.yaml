# Makes the controller of the shipped `learned`; `learned-spectral` comes next. Needs the `sionna` extra.
format_version: 1
model:
  twin: learned-untrained
  learning_rate: 0.005
  factor_rate: 3.0
  calibration: 0.15
  truncation: 8
data:
  batch_size: 12
  trajectory_epochs: 40
  batches: 125
  held_trajectories: 16
  simulator:
    - {name: sparse, weight: 0.2}
    - {name: sparse-varied, weight: 0.07, paths: [3, 20], changing_share: [0.1, 1.0], change_std: [0.01, 0.15]}
    - {name: sparse-small, weight: 0.03, grid: [8, 8], paths: [2, 10], changing_share: [0.1, 1.0], change_std: [0.01, 0.15]}
  sionna:
    - name: umi-walking
      weight: 0.2
      trajectories: 1000
      seed: 1100001
      scenario: {sight: nlos, speed_m_s: [0.5, 2.0], distance_m: [12, 60]}
    - name: umi
      weight: 0.2
      trajectories: 1000
      seed: 1100002
      scenario: {speed_m_s: [0.03, 7.0], bandwidth_hz: [5.0e+6, 200.0e+6], distance_m: [10, 150]}
    - name: cdl
      weight: 0.08
      trajectories: 400
      seed: 1100003
      scenario: {model: cdl, speed_m_s: [0.05, 7.0], bandwidth_hz: [5.0e+6, 200.0e+6]}
    - name: umi-8x8
      weight: 0.11
      trajectories: 600
      seed: 1100004
      scenario: {grid: [8, 8], speed_m_s: [0.1, 6.0], bandwidth_hz: [10.0e+6, 200.0e+6]}
    - name: umi-3x32
      weight: 0.09
      trajectories: 500
      seed: 1100005
      scenario: {grid: [3, 32], carrier_hz: 5.0e+9, speed_m_s: [0.05, 15.0], bandwidth_hz: [10.0e+6, 40.0e+6]}
    - name: umi-16x16
      weight: 0.02
      trajectories: 200
      seed: 1100006
      scenario: {grid: [16, 16], speed_m_s: [0.1, 6.0], bandwidth_hz: [10.0e+6, 100.0e+6]}
trainer:
  max_epochs: 10
  default_root_dir: runs/learned
