# Adapts the shipped `learned` to a site's channels under combs, hops or beams:
#   unfolded-et train fit --config finetune-site --data.files+=channels.mat --data.axes antenna,subcarrier,epoch,trajectory
# Set the combs and hops to your receiver's. A settled link has learned its own spectra, so the excerpts are short and cold.
format_version: 1
model:
  twin: learned
  site: true
  freeze: [prior, update, refresh, smoother]
  learning_rate: 0.002
  truncation: 8
  calibration: 0.15
  calibration_limit: 2.5
  lag: 0
  diagonal_every: 0
data:
  batch_size: 2
  trajectory_epochs: 8
  batches: 20
  file_held_share: 0.15
  held_trajectories: 6
  conditions:
    snr_db: [5, 15]
    nominal_share: 0.7
    pilot_kinds: [srs]
    combs: [2]
    hops: [1]
    moving_share: 0.0
    cold_share: 1.0
    wifi_share: 0.0
charts:
  baselines: []
trainer:
  max_epochs: 4
  max_time: "00:00:09:00"
  default_root_dir: runs/finetune-site
