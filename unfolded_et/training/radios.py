"""Radios drawn at random, so that a twin trains on any mix of their effects."""

import math
from dataclasses import replace

import numpy as np

from unfolded_et.channels.radio import Radio
from unfolded_et.channels.simulator import log_uniform

# Shares of the delays that the pilots resolve. Further out the paths alias, and nothing can be learned from that.
WIDEST_JITTER, FURTHEST_DRIFT = 0.15, 0.25


def draw_radio(resolved_bins: float, epochs: int, rng: np.random.Generator) -> Radio:
    """For a trajectory of `epochs` whose pilots tell `resolved_bins` of delay apart."""

    def happens(share: float) -> bool:
        return bool(rng.random() < share)

    def size(share: float, low: float, high: float) -> float:
        return log_uniform(rng, (low, high)) if happens(share) else 0.0

    misinformed = happens(0.3)
    neighbour_db = rng.uniform(0, 12) if happens(0.4) else None
    # Without a neighbour the thermal noise is the total, and telling only that would be no mistake.
    thermal_only = misinformed and neighbour_db is not None and happens(0.5)
    return Radio(
        random_phase=happens(0.5),
        phase_noise_rad=size(0.25, 0.01, 0.5),
        cfo_cycles=(0.5 if happens(0.5) else log_uniform(rng, (0.005, 0.5))) if happens(0.4) else 0.0,
        timing_jitter_bins=min(size(0.5, 0.02, 1.0), WIDEST_JITTER * resolved_bins),
        timing_drift_bins=min(size(0.4, 0.003, 0.1), FURTHEST_DRIFT * resolved_bins / epochs),
        gain_jitter_db=size(0.4, 0.1, 3.0),
        chain_gain_jitter_db=size(0.08, 0.1, 1.5),
        chain_turns=("quarter" if happens(0.6) else "any") if happens(0.05) else "none",
        neighbour_db=neighbour_db,
        spur_db=rng.uniform(0, 20) if happens(0.06) else None,
        burst_share=size(0.08, 0.02, 0.15),
        burst_db=rng.uniform(-5, 15),
        noise_var="thermal" if thermal_only else "total",
        noise_var_error_db=rng.uniform(-6, 6) if misinformed and not thermal_only else 0.0,
        dim_share=size(0.12, 0.03, 0.2),
        lost_share=size(0.15, 0.03, 0.3),
        clipping_db=rng.uniform(3, 9) if happens(0.08) else None,
    )


def as_wifi_card(radio: Radio, resolved_bins: float, rng: np.random.Generator) -> Radio:
    """The `radio`, finding each packet's phase, timing and gain anew, and mostly each chain's too."""
    return replace(
        radio,
        random_phase=True,
        timing_jitter_bins=min(log_uniform(rng, (0.1, 6.0)), WIDEST_JITTER * resolved_bins),
        gain_jitter_db=log_uniform(rng, (0.1, 3.0)),
        chain_gain_jitter_db=log_uniform(rng, (0.1, 2.0)) * (rng.random() < 0.7),
        chain_turns=("none", "none", "quarter", "quarter", "any")[rng.integers(5)],
    )


def wander_of(radio: Radio) -> tuple[float, ...]:
    """The variances of its steps in phase, timing and log gain, and of each chain's in phase and log gain.

    A CFO may as well pass for Doppler, and the chains' steps for common ones. That gives a NaN.
    """
    turns, nepers = radio.chain_turns != "none", math.log(10) / 20
    phase = math.nan if radio.cfo_cycles or turns else radio.phase_noise_rad**2
    gain_db = radio.gain_jitter_db**2 + radio.dim_share * radio.dim_db**2
    return (
        math.pi**2 / 3 if radio.random_phase else phase,
        radio.timing_jitter_bins**2 / 3 + radio.timing_drift_bins**2,
        math.nan if radio.chain_gain_jitter_db else gain_db * nepers**2,
        turns * math.pi**2 / 3,
        (radio.chain_gain_jitter_db * nepers) ** 2,
    )
