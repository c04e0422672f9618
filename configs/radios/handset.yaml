# A handset's soundings at a base station that also hears the next cell.
format_version: 1
random_phase: true
timing_jitter_bins: 0.5
timing_drift_bins: 0.01
gain_jitter_db: 0.5
neighbour_db: 3.0
noise_var: total
