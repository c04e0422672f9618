# A radio that adds only thermal noise. These are the defaults: copy this file and keep the lines that you change.
format_version: 1
random_phase: false        # a new uniform phase in each sounding
phase_noise_rad: 0.0       # a random walk; rms step per epoch
cfo_cycles: 0.0            # per epoch; each link's is uniform within +- this
timing_jitter_bins: 0.0    # each sounding's delay is uniform within +- this
timing_drift_bins: 0.0     # per epoch; each link draws the sign
gain_jitter_db: 0.0        # rms, common to all antennas
chain_gain_jitter_db: 0.0  # rms, of each antenna's chain
chain_turns: none          # none, quarter or any: each chain's phase in each packet
neighbour_db: null         # another link's mean power over the thermal noise
spur_db: null              # on one sounded tone, over the signal
burst_share: 0.0           # of the soundings
burst_db: 5.0              # over the signal
dim_share: 0.0             # of the soundings, which are sent at a lower power
dim_db: -15.0
lost_share: 0.0            # of the soundings after the first
clipping_db: null          # the converter's full scale, over the rms of what each antenna hears
noise_var: total           # total or thermal: whether it counts the neighbour
noise_var_error_db: 0.0    # positive: the models are told too much noise
