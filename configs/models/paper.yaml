# Fitted by `unfolded-et tune` on simulated channels:
# 48 trajectories x 50 epochs x 16 antennas x 8 subcarriers; 34 gaussian pilots at 10 dB; start from a map; seed 1000
# Comments give the paper's symbols. Values are at unit noise power and unit column norm; E is the channel's energy.
format_version: 1
kind: twin
predictor:
  common: identity
  gain_bounds:
  - 0.8
  - 1.2
  timing: false
prior:
  new_path_variance: 3.7e-06 # q_0 / E
  active_variance: 0.012 # q_1 / E
  confidence_share: 0.5 # α
  weight_floor: 0.00186 # ε
  confidence_rate: 1.0 # η_p
  activity_threshold: 0.0333 # τ / the peak magnitude
  activity_softness: 0.25 # ζ / τ
  hold_decay: 0.98
  fade: 0.0
  trainable: []
controller: null
update:
  solver: fista
  layers: 100 # the most iterations
  lam: 0.4 # λ / √(2 ln N)
  mu: 0.00111 # μ
  tol: 0.0001
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.05 # τ_s
  support_limit: 6 # k_max
  stop_residual: 1.0
refresh: # as update, for static recovery
  solver: fista
  layers: 100
  lam: 0.9
  mu: 0.00999
  tol: 0.0001
  tied: false
  trainable: []
  debias: least-squares
  support_threshold: 0.05
  support_limit: 10
  stop_residual: 1.0
gate:
  incumbent: hold
  risk: 0.05 # α_v
  held_out_share: 0.23529411764705882 # M_v / M
  margin: noise
smoother:
  layers: 300
  lam_s: 0.0333 # λ_s / √(2 ln N)
  lam_d: 0.866 # λ_d / √(2 ln N)
  mu: 0.052 # R = μ I
  rho: 0.3 # ρ
  tol: 0.01
  tied: false
  trainable: []
