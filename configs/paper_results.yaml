# The numbers that the paper reports, by experiment and by the quantity's name in summary.csv.
# They fill its `paper` column.
format_version: 1
# The notes on rows that agree because a size was set to make them. Each run fits two sizes to the stale rows.
fitted:
  pilot-ratio:
    stale NMSE at 20% pilots (dB): fitted by change_std
  tracking:
    stale smooth NMSE (dB): fitted by blockage_turn
    stale epoch-28 NMSE (dB): fitted by blockage_turn
    uet-fista smooth NMSE (dB): fitted by the choice of change_std
  smoothing:
    uet-fista matched NMSE (dB): fitted by the choice of change_std
pilot-ratio:
  uet-fista NMSE at 20% pilots (dB): -11.55
  static-fista NMSE at 20% pilots (dB): -3.42
  stale NMSE at 20% pilots (dB): -3.59
  et-omp NMSE at 20% pilots (dB): -11.00
state-accuracy: {}
bound:
  static-fista NMSE at 20% pilots (dB): -4.55
  uet-fista NMSE at 20% pilots (dB): -11.21
  oracle-posterior NMSE at 20% pilots (dB): -19.72
  conditional-bcrlb NMSE at 20% pilots (dB): -19.68
  data-only-bound NMSE at 20% pilots (dB): -17.33
  conditional-bcrlb minus oracle-posterior (dB): 0.04
  data-only-bound minus conditional-bcrlb (dB): 2.35
tracking:
  static-fista smooth NMSE (dB): -7.11
  static-fista epoch-28 NMSE (dB): -8.84
  static-fista support F1: 0.706
  static-fista mean rate (bit/s/Hz): 2.766
  static-fista epoch-28 rate (bit/s/Hz): 2.847
  kf-cs smooth NMSE (dB): -16.36
  kf-cs epoch-28 NMSE (dB): -1.15
  kf-cs support F1: 0.872
  kf-cs mean rate (bit/s/Hz): 2.954
  kf-cs epoch-28 rate (bit/s/Hz): 2.395
  sbl smooth NMSE (dB): -17.37
  sbl epoch-28 NMSE (dB): -6.15
  sbl support F1: 0.931
  sbl mean rate (bit/s/Hz): 2.972
  sbl epoch-28 rate (bit/s/Hz): 2.755
  stale smooth NMSE (dB): 1.38
  stale epoch-28 NMSE (dB): 5.04
  stale support F1: 0.818
  stale mean rate (bit/s/Hz): 2.053
  stale epoch-28 rate (bit/s/Hz): 1.758
  et-omp smooth NMSE (dB): -10.3
  et-omp epoch-28 NMSE (dB): -8.15
  et-omp support F1: 0.804
  et-omp mean rate (bit/s/Hz): 2.883
  et-omp epoch-28 rate (bit/s/Hz): 2.828
  uet-fista smooth NMSE (dB): -10.15
  uet-fista epoch-28 NMSE (dB): -7.87
  uet-fista support F1: 0.815
  uet-fista mean rate (bit/s/Hz): 2.883
  uet-fista epoch-28 rate (bit/s/Hz): 2.819
  et-admm-current smooth NMSE (dB): -10.91
  et-admm-current epoch-28 NMSE (dB): -7.87
  et-admm-current support F1: 0.839
  et-admm-current mean rate (bit/s/Hz): 2.898
  et-admm-current epoch-28 rate (bit/s/Hz): 2.819
  oracle-support-kalman smooth NMSE (dB): -18.45
  oracle-support-kalman epoch-28 NMSE (dB): -4.46
  oracle-innovation-ls smooth NMSE (dB): -18.52
  oracle-innovation-ls epoch-28 NMSE (dB): -12.01
gate:
  update probability: 0.096
  refresh probability: 0.049
  hold probability: 0.855
  refresh probability at epoch 28: 0.825
smoothing:
  matched windows: 6662
  uet-fista matched NMSE (dB): -10.28
  et-admm-current matched NMSE (dB): -10.71
  et-admm-lagged matched NMSE (dB): -13.41
  share of windows within tolerance: 1.0
  mean iterations per window: 26.1
  mean time per window (s): 0.030
  95th-percentile time per window (s): 0.034
runtime:
  static-fista median time (ms): 1.14
  static-fista 95th-percentile time (ms): 1.6
  kf-cs median time (ms): 0.55
  kf-cs 95th-percentile time (ms): 0.9
  sbl median time (ms): 2.66
  sbl 95th-percentile time (ms): 4.9
  et-omp median time (ms): 0.09
  et-omp 95th-percentile time (ms): 0.14
  uet-fista median time (ms): 1.08
  uet-fista 95th-percentile time (ms): 1.21
  et-admm median time (ms): 32.55
  et-admm 95th-percentile time (ms): 45.79
physical:
  energy outside the 10 strongest bins (%): 41.0
  uet-fista NMSE (dB): -1.883
  uet-fista MRT rate (bit/s/Hz): 1.919
  static-fista NMSE (dB): -1.371
  static-fista MRT rate (bit/s/Hz): 1.688
  kf-cs NMSE (dB): -1.053
  kf-cs MRT rate (bit/s/Hz): 1.943
  sbl NMSE (dB): -2.318
  sbl MRT rate (bit/s/Hz): 2.215
