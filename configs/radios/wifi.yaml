# A Wi-Fi card, which finds each packet's timing and gain anew, in a band that others share.
format_version: 1
random_phase: true
timing_jitter_bins: 1.0
gain_jitter_db: 1.5
chain_gain_jitter_db: 0.5
chain_turns: quarter
burst_share: 0.03
burst_db: 5.0
