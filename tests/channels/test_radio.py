"""What a radio does to channels and pilots, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

from unfolded_et.channels.radio import IDEAL, Radio, read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.scoring.closed_loop import track_choosing
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.sensing.tensors import power

A, K = GRID = 4, 16
FULL = Sounding(kind="srs", noise="fixed")
SOUNDINGS = [
    Sounding(noise="fixed"),
    Sounding(kind="random"),
    Sounding(kind="srs", comb=2, hops=2),
    Sounding(kind="beams", beams=2, noise="fixed"),
]
EVERYTHING = replace(read_radio("wifi"), phase_noise_rad=0.1, cfo_cycles=0.3, neighbour_db=3, spur_db=0)


def still(count=3, epochs=200, tones=None):
    """Flat links of unit power; link b comes from the b-th DFT direction."""
    steering = torch.exp(2j * math.pi * torch.arange(count).double()[:, None] * torch.arange(A) / A)
    return Trajectories(to_bins(steering[:, None, :, None].expand(count, epochs, A, K)), None, GRID, None, tones)


def fading(count=4, epochs=100):
    x = torch.from_numpy(normal(np.random.default_rng(0), count, epochs, A * K))
    return Trajectories(x, x[:, 0], GRID)


def factor(radio, truth):
    """[B,T,A,K] by which the radio multiplies the channel."""
    return to_channel(truth.received(radio, 1).x, GRID) / to_channel(truth.x, GRID)


def delay(factors):
    """In bins, from neighbouring tones."""
    return -(factors[..., 0, 1] / factors[..., 0, 0]).angle() * K / math.tau


def added(radio, truth, sounding=FULL):
    """What the radio adds to the pilots, and the thermal noise's variance."""
    ideal = truth.sounded(sounding, 1)
    return truth.through(radio, sounding, 1)[1].y - ideal.y, ideal.noise_var


@pytest.mark.parametrize("sounding", SOUNDINGS, ids=str)
def test_an_ideal_radio_changes_no_bit(sounding):
    truth = fading(epochs=5)
    received, pilots = truth.through(read_radio("ideal"), sounding, 3)
    assert torch.equal(received.x, truth.x) and torch.equal(received.later(1, 2, truth.x[:, 0]), truth.x[:, 3])
    for ours, plain in zip(pilots, truth.sounded(sounding, 3), strict=True):
        assert torch.equal(ours, plain) if torch.is_tensor(plain) else ours == plain


@pytest.mark.parametrize("sounding", SOUNDINGS, ids=str)
def test_a_radio_moves_no_pilot_and_redraws_no_noise(sounding):
    def noise(radio):
        received, pilots = fading(epochs=5).through(radio, sounding, 3)
        on_air = received.x if received.interference is None else received.x + received.interference
        clean = torch.stack([pilots.epoch(t).operator().apply(on_air[:, t]) for t in range(5)], 1)
        return (pilots.y - clean) / pilots.noise_var.sqrt().unsqueeze(-1)

    assert_close(noise(replace(EVERYTHING, noise_var="thermal")), noise(IDEAL))


def test_chunks_and_later_trajectories_change_nothing():
    truth, sounding = fading(epochs=20), SOUNDINGS[2]
    received, pilots = truth.through(EVERYTHING, sounding, 3)
    for source, rows in (
        (truth, slice(1)),
        (truth, slice(1, 2)),
        (truth, slice(2, 4)),
        (truth.part(slice(2)), slice(2)),
    ):
        part, its_pilots = source.through(EVERYTHING, sounding, 3, rows)
        assert torch.equal(part.x, received.x[rows]) and torch.equal(part.x0, truth.x0[rows])
        assert_close(its_pilots.y, pilots.y[rows], 1e-12)
        assert_close(part.later(2, 3, part.x[:, 0]), received.part(rows).later(2, 3, part.x[:, 0]), 1e-12)
    assert not torch.equal(truth.received(EVERYTHING, 4).x, received.x)


def test_phases_are_uniform_or_walk():
    jumping = factor(Radio(random_phase=True), still())
    assert_close(jumping, jumping[..., :1, :1].sgn().expand_as(jumping))
    assert jumping.mean().abs() < 0.1 and jumping.square().mean().abs() < 0.1
    walking = factor(Radio(phase_noise_rad=0.2), still())[..., 0, 0]
    for lag in (1, 4):
        assert (walking[:, lag:] / walking[:, :-lag]).angle().std() == pytest.approx(0.2 * lag**0.5, rel=0.15)


def test_each_link_has_its_own_steady_offset_and_drift():
    factors = factor(Radio(cfo_cycles=0.3, timing_drift_bins=0.1), still(200, 4))
    steps = factors[:, 1:] / factors[:, :-1]
    assert_close(steps, steps[:, :1].expand_as(steps))
    cfo = steps[:, 0].mean((1, 2)).angle() / math.tau
    assert -0.3 < cfo.min() < -0.27 and 0.27 < cfo.max() < 0.3
    assert_close(delay(steps).abs(), np.full((200, 3), 0.1))
    assert delay(steps).mean().abs() < 0.02


def test_timing_is_uniform_about_the_centre_of_the_numbered_tones():
    tones = tuple(np.fft.fftfreq(K, 1 / K).astype(int).tolist())
    factors = factor(Radio(timing_jitter_bins=0.5), still(tones=tones))
    delays = delay(factors)
    assert delays.abs().max() < 0.5 and delays.std() == pytest.approx(0.5 / 3**0.5, rel=0.06)
    assert_close(
        factors[:, :, 0], torch.exp(-1j * math.tau * delays[..., None] * (torch.tensor(tones) + 0.5) / K), 1e-6
    )


def test_gains_and_turns_of_the_chains():
    level = 20 * factor(Radio(gain_jitter_db=2, chain_gain_jitter_db=1), still())[..., 0].abs().log10()
    assert (level.flatten(0, 1).T.cov() - (4 + torch.eye(A))).abs().max() < 0.6
    assert level.diff().var() == pytest.approx(2, rel=0.1)
    quarter, free = (factor(Radio(chain_turns=turns), still()) for turns in ("quarter", "any"))
    assert_close(quarter**4, torch.ones_like(quarter))
    assert (free**4).mean().abs() < 0.06
    for turns in (quarter, free):
        assert (turns[:, :, 0] / turns[:, :, 1]).mean().abs() < 0.1 and (
            turns[:, 1:] / turns[:, :-1]
        ).mean().abs() < 0.1


@pytest.mark.parametrize("sounding", SOUNDINGS, ids=str)
def test_a_neighbour_has_its_power_over_the_thermal_noise(sounding):
    heard, thermal = added(Radio(neighbour_db=6), fading(), sounding)
    assert (power(heard).mean(-1) / thermal).mean() == pytest.approx(10**0.6, rel=0.04)


@pytest.mark.parametrize(("count", "direction"), [(3, 1), (1, 2)])
def test_a_neighbour_is_white_in_delay_and_time_and_has_another_direction(count, direction):
    heard = added(Radio(neighbour_db=0), still(count))[0][0].unflatten(-1, GRID)
    by_direction = power(torch.fft.fft(heard, dim=1)).mean((0, 2))
    assert_close(by_direction / by_direction.sum(), np.eye(A)[direction])
    symbols = heard[:, 0] / 0.1**0.5
    assert_close(symbols**4, -torch.ones_like(symbols), 1e-6)
    assert max((symbols * symbols.roll(1, axis).conj()).mean().abs() for axis in (0, 1)) < 0.05


def test_chosen_beams_hear_the_neighbour_from_its_direction():
    class Steered:
        def __init__(self, beam):
            self.beam = beam

        def next_beams(self, state, count, codebook):
            return codebook[self.beam].expand(2, 1, A)

        def follow(self, start, epochs, pilots_for, lag):
            return [pilots_for(t, None) for t in range(epochs)]

    received, sweep = still(2).through(Radio(neighbour_db=10), Sounding(kind="beams", beams=1, snr_db=20), 1)
    heard = [power(track_choosing(Steered(beam), received, sweep)[1].y[0, 1:]).mean() for beam in range(A)]
    assert heard == pytest.approx([A + 0.01, 0.1 * A + 0.01, 0.01, 0.01], rel=0.06)


def test_a_spur_stays_on_one_sounded_tone_of_all_antennas():
    sounding = Sounding(kind="srs", comb=4)
    heard = power(added(Radio(spur_db=10), still(12, 5), sounding)[0].unflatten(-1, (A, -1)))
    tones = heard[:, 0, 0].argmax(-1)
    assert len(tones.unique()) > 1
    assert_close(heard, 10.0 * torch.eye(4)[tones][:, None, None].expand_as(heard), 1e-6)


def test_bursts_hit_their_share_of_the_soundings():
    heard = power(added(Radio(burst_share=0.2, burst_db=7), still())[0]).mean(-1)
    assert (heard > 0).double().mean() == pytest.approx(0.2, abs=0.04)
    assert heard[heard > 0].mean() == pytest.approx(10**0.7, rel=0.04)


@pytest.mark.parametrize(
    ("radio", "told"),
    [
        (Radio(neighbour_db=10, spur_db=10, burst_share=0.5), 1.1),
        (Radio(neighbour_db=10, noise_var="thermal"), 0.1),
        (Radio(neighbour_db=10, noise_var_error_db=-10), 0.11),
        (Radio(noise_var_error_db=10), 1.0),
    ],
)
def test_what_noise_var_says(radio, told):
    assert_close(still(2, 3).through(radio, FULL, 1)[1].noise_var, np.full((2, 3), told))


def test_a_lost_packet_stays_lost():
    truth = fading(2, 4)
    truth.x[0, 2] = 0
    pilots = truth.through(replace(EVERYTHING, burst_share=1), FULL, 1)[1]
    assert pilots.y.any(-1).tolist() == [[True, True, False, True], [True] * 4] and pilots.y.isfinite().all()


def test_a_prediction_is_judged_with_the_steady_rates_and_without_the_random_steps():
    truth, steady = fading(epochs=8), Radio(cfo_cycles=0.3, timing_drift_bins=0.2)
    radio = replace(EVERYTHING, timing_drift_bins=0.2, chain_gain_jitter_db=0, chain_turns="none")
    carried = factor(radio, truth)[:, 2] * factor(steady, truth)[:, 3]
    expected = to_bins(to_channel(truth.x[:, 5], GRID) * carried)
    assert_close(truth.received(radio, 1).later(2, 3, 1j * expected), 1j * expected)
    # A steady phase can be foreseen, and a prediction is held to it.
    steadily = truth.received(steady, 1)
    assert_close(steadily.later(2, 3, 1j * expected), steadily.x[:, 5])
