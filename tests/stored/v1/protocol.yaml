format_version: 1
sparse: {grid: [2, 8], epochs: 7, paths: 3, changing_paths: 2, change_std: 0.2, swapped_paths: 1, blocked_paths: 1}
sounding: {pilots: 12, kind: random, snr_db: 20}
trajectories: 1
