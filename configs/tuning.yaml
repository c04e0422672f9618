# What `unfolded-et tune` may change, as [lowest, highest], by solver, section or kind of model.
# The gate's risk is a promise to the user, not a constant to fit.
format_version: 1
fista:
  lam: [0.01, 3.0]
  mu: [0.001, 10.0]
  support_limit: [1, 128]
  support_threshold: [0.01, 0.6]
omp:
  support_limit: [1, 64]
  stop_residual: [0.1, 10.0]
  stop_match: [0.5, 40.0]
prior:
  new_path_variance: [1.0e-7, 0.1]
  active_variance: [1.0e-5, 1.0]
  confidence_share: [0.02, 1.0]
  weight_floor: [0.001, 3.0]
  confidence_rate: [0.02, 1.0]
  activity_threshold: [0.01, 0.9]
smoother:
  lam_s: [0.005, 3.0]
  lam_d: [0.02, 10.0]
  mu: [0.001, 30.0]
kalman:
  change: [1.0e-5, 3.0]
  birth: [1.0e-5, 3.0]
  forgetting: [1.0e-5, 0.9]
  power_rate: [0.01, 1.0]
sbl:
  change: [1.0e-5, 3.0]
  birth: [1.0e-6, 3.0]
  active_change: [1.0e-4, 10.0]
  active_threshold: [0.1, 100.0]
  forgetting: [1.0e-5, 0.9]
  sparsity: [0.3, 10.0]
  start: [0.001, 10.0]
  power_rate: [0.01, 1.0]
kf-cs:
  add_threshold: [1.0, 30.0]
  delete_threshold: [0.02, 10.0]
  active_change: [1.0e-4, 10.0]
  change: [1.0e-5, 3.0]
  forgetting: [1.0e-5, 0.9]
  power_rate: [0.01, 1.0]
  additions: [1, 12]
wiener: # on pilots; on true channels its covariances are measured instead
  doppler: [0.002, 0.5]
  time_loading: [1.0e-4, 0.5]
  band_loading: [1.0e-4, 0.5]
# Values that the paper states, by shipped model. Only --keys moves them.
fixed:
  paper-offgrid: [update.support_limit]
