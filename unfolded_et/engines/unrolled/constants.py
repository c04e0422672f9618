"""The analytic rules' constants. Training learns a factor on each: `controller.constants`."""

from typing import Any, NamedTuple

Value = Any  # a number here, and a tensor once its learned factor is in it


class Constants(NamedTuple):
    # New paths
    birth_threshold: Value = 11.0  # the miss, over its expected power, that is a new path by even odds
    first_threshold: Value = 3.3  # the same at a cold start
    birth_slope: Value = 2.5  # of those odds
    birth_gain: Value = 0.09  # the share of the miss that becomes variance
    stray_births: Value = 0.002  # of the noise, in every bin, so that one that was empty can be found
    alias_share: Value = 0.0001  # of that, for delays beyond a fixed comb's range
    tail: Value = 11.0  # the power by which a delay profile falls off, far out; with more it is an exponential
    # The filter
    padding_fade: Value = 0.016  # nepers an epoch, far from the band, where nothing holds the estimate
    resolved: Value = 0.5  # a bin learns from at most so many times its own power
    sparse_age: Value = 0.17  # how much younger a path is that stands alone
    age_exponent: Value = 0.12  # with which a tone's share of the correction grows
    # Each bin's power
    reach: Value = 1.8  # of an estimate, over the tones that have been heard
    level_rate: Value = 1.5  # as odds, like all rates
    level_floor: Value = 0.025
    level_pooling: Value = 0.28  # with the delays beside
    # Its Doppler spread, from the size and the persistence of the misses
    hurry: Value = 2.4  # of a young link
    patience: Value = 0.5  # the power of a sweep's length by which its first spread is narrower
    expected_miss: Value = 0.42  # the mean of x / (1 + x) for a miss x as expected is 0.40
    whiteness: Value = 0.22
    spread_own: Value = 0.14
    spread_delay: Value = 0.15
    spread_link: Value = 0.2
    # Its shift, from the estimate's turn
    shift_own: Value = 0.14
    shift_delay: Value = 0.35
    carry_over: Value = 0.17
    pull: Value = 0.09  # of both, towards those of the strong bins
    # Both, from the periodogram
    to_own: Value = 0.45
    to_delay: Value = 0.02
    to_width: Value = 0.12
    width: Value = 0.33
    # The radio. Doubts multiply a measurement's variance.
    noise_rate: Value = 0.4
    sync_doubt: Value = 5.0
    cfo_trust: Value = 5.0  # log odds
    joint_doubt: Value = 4.5
    tilt_doubt: Value = 0.73
    tilt_slip: Value = 0.5  # of a sub-band's delay in each sounding, over the variance of its timing
    focus: Value = 1.1  # the share of a bin's power that counts at a joint
    slip: Value = 0.78  # of a joint in each sounding, over the variance of its phase
    staleness: Value = 0.34  # of the sub-bands beside a sounding
    chain_noise: Value = 4.0  # the doubt about a chain's measured phase and gain
    # The terms of the variance
    chain_doubt: Value = 1.0
    mode_doubt: Value = 1.0
    disputed: Value = 0.03  # of the power that may belong to an alias
    leak: Value = 0.5  # or to another port
    phase_doubt: Value = 0.12
    carried: Value = 1.0
    faded: Value = 4.0
    aliased: Value = 0.0004
