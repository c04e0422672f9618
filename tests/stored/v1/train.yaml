format_version: 1
model:
  twin: learned-untrained
  changes: {controller: {width: 4, memory: 2, history: 2}}
data:
  simulator:
    - {grid: [2, 8], paths: [3, 3]}
  batch_size: 2
  trajectory_epochs: 6
  batches: 3
  held_trajectories: 1
trainer: {max_epochs: 1, logger: false, enable_progress_bar: false, accelerator: cpu, default_root_dir: run}
