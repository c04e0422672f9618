# The changes with which `unfolded-et reproduce` turns a shipped model into the paper's method of that name.
# `definition` takes our additions out. The other constants were then refitted with `unfolded-et tune --keys`:
# `on-grid` on 48 trajectories of the tracking protocol's tuning seed, `off-grid` on umi_nlos_tune.mat.
format_version: 1
et-omp:
  definition:
    prior.weight_floor: 1.0e+30 # outweighs the rest, so that every weight is one
    update.stop_match: 0.0
    refresh.stop_match: 0.0
  on-grid:
    update.support_limit: 3
    update.stop_residual: 1.5
    refresh.support_limit: 10
    refresh.stop_residual: 0.999
  off-grid:
    update.support_limit: 1
    update.stop_residual: 1.0
    refresh.support_limit: 1
    refresh.stop_residual: 1.0
kf-cs:
  definition: &unaligned
    predictor.common: identity
    predictor.timing: false
  on-grid:
    forgetting: 0.001
    change: 0.0206
    active_change: 0.0993
    power_rate: 0.596
    additions: 2
    add_threshold: 10.5
    delete_threshold: 0.333
  off-grid:
    forgetting: 0.342
    change: 0.45
    active_change: 0.15
    power_rate: 0.395
    additions: 12
    add_threshold: 1.0
    delete_threshold: 0.0263
sbl:
  definition: *unaligned
  on-grid:
    forgetting: 0.052
    change: 0.00037
    birth: 4.1e-06
    active_change: 0.344
    active_threshold: 3.0
    power_rate: 0.1
    start: 0.00141
    sparsity: 2.63
  off-grid:
    forgetting: 0.514
    change: 0.391
    birth: 0.00111
    active_change: 4.68
    active_threshold: 1.32
    power_rate: 0.173
    start: 0.00123
    sparsity: 6.0
