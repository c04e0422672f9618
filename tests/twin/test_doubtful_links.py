"""Links on which a wrong explanation fits the pilots nearly as well as the right one."""

import numpy as np
import pytest
import torch
from helpers import assert_close, model, normal
from test_faults import paths

import unfolded_et as et
from unfolded_et.channels.radio import Radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.grid import to_bins


def scores(channel, radio, name="learned", array=None, dtype=torch.cfloat, **pilots):
    """Each link's settled NMSE in dB, and what the variance predicts."""
    links = Trajectories(to_bins(torch.from_numpy(channel).to(dtype)), None, channel.shape[2:], array)
    truth, heard = links.through(radio, Sounding(**{"kind": "srs", "noise": "fixed"} | pilots), 0, slice(len(channel)))
    track, size = model(name)(**heard._asdict()), truth.x.abs().square().sum(-1)
    powers = (track.x_hat - truth.x).abs().square(), track.variance
    return [10 * (part.sum(-1) / size)[:, 16:].mean(-1).log10() for part in powers]


@pytest.mark.parametrize(("doppler", "radio"), [(0.35, Radio()), (0.02, Radio(cfo_cycles=0.5))], ids=["fast", "cfo"])
def test_a_moving_comb_does_not_take_doppler_shifts_for_late_paths(doppler, radio):
    channel = paths(links=2, epochs=24, grid=(2, 96), count=10, doppler=doppler, spread=6)
    pilots = {"comb": 4, "moving": True, "snr_db": 20}
    (error, predicted), rival = scores(channel, radio, **pilots), scores(channel, radio, "denoise", **pilots)[0]
    assert (error < rival + 1).all() and (error < predicted + 3).all()


def test_a_spur_on_few_tones_does_not_become_the_channel():
    channel, pilots = paths(links=3, epochs=20, grid=(8, 40), spread=2), {"comb": 4, "snr_db": 15}
    clean = scores(channel, Radio(random_phase=True), **pilots)[0]
    assert (scores(channel, Radio(random_phase=True, spur_db=12), **pilots)[0] < clean + 3).all()


def test_a_dim_sounding_on_hops_is_met_at_its_own_size():
    channel = paths(links=3, epochs=24, grid=(4, 256), doppler=0.002)
    channel[:, 20] *= 10 ** (-15 / 20)
    assert (scores(channel, Radio(), hops=2, snr_db=0)[0] < -8).all()


@pytest.mark.parametrize("dtype", [torch.cdouble, torch.cfloat], ids=["double", "single"])
def test_beams_with_a_new_phase_in_each_sounding_admit_what_they_cannot_know(dtype):
    channel = paths(links=3, epochs=28, grid=(8, 32), count=20)
    error, predicted = scores(
        channel, Radio(random_phase=True), array=(8,), dtype=dtype, kind="beams", beams=4, snr_db=25
    )
    assert (error < predicted + 1).all() and (error < 0).all()


def with_a_tail(size):
    """One path at zero delay, and weak ones out to 1.4 times the range of a comb of 2."""
    rng, tone = np.random.default_rng(0), np.arange(128)
    tail = normal(rng, 2, 1, 4, 14) @ np.exp(-2j * np.pi * np.linspace(0.1, 0.7, 14)[:, None] * tone)
    return paths(links=2, epochs=20, grid=(4, 128), count=1, spread=0.1) + size * tail


def test_a_weak_tail_raises_the_variance_between_a_combs_tones():
    pilots = et.simulate(with_a_tail(0.01), pilot_kind="srs", comb=2, snr=35, noise="fixed")[0]
    variance = model("learned")(**pilots).H_variance[:, -1]
    assert (variance[..., 1::2].mean((1, 2)) > 2 * variance[..., ::2].mean((1, 2))).all()


@pytest.mark.xfail(strict=True, reason="most tails end inside the range, so the variance counts only part of this one")
def test_a_weak_tail_is_admitted_in_full():
    error, predicted = scores(with_a_tail(0.01), Radio(), comb=2, snr_db=35)
    assert (error < predicted + 3).all()


def test_a_narrow_comb_keeps_a_path_that_comes_half_a_bin_early():
    channel = paths(links=2, epochs=20, grid=(8, 26), count=1, spread=0.01) * np.exp(1j * np.pi * np.arange(26) / 26)
    assert (scores(channel, Radio(), comb=4, snr_db=30)[0] < -25).all()


@pytest.mark.parametrize(
    ("late", "hint"), [(0, (-0.25, 0.25)), (0, (-0.4, 0.06)), (-0.14, (-0.2, 0)), (0.4, (0.38, 0.6))]
)
def test_a_true_delay_range_gives_the_right_alias(late, hint):
    channel = paths(links=2, epochs=4, grid=(4, 96), spread=4) * np.exp(-2j * np.pi * late * np.arange(96))
    pilots, truth = et.simulate(channel, pilot_kind="srs", comb=4)
    error = (model("learned")(**pilots, delay_range=hint).H_hat - truth)[:, -1]
    assert error.norm() < 0.2 * truth[:, -1].norm()


def test_a_longer_period_changes_little_on_a_steady_link():
    channel = paths(links=1, epochs=40, grid=(4, 64))
    pilots, truth = et.simulate(channel, pilot_kind="srs", comb=2, noise="fixed")
    rarely = et.load("learned", changes={"spectral.comb_period": 48})
    state, profiles = None, []
    for t in range(40):
        state = rarely.step(state, **{k: v[:, t] if torch.is_tensor(v) else v for k, v in pilots.items()})
        profiles.append(state.belief.link.spectra.doppler)
    assert sum(map(torch.equal, profiles, profiles[1:])) >= 20
    assert (state.H_hat - truth[:, -1]).norm() < 1.3 * (model("learned")(**pilots).H_hat - truth)[:, -1].norm()


@pytest.mark.parametrize("name", ["learned", "learned-scalars", "sbl", "interpolate", "denoise", "wiener"])
def test_a_corrupt_packet_is_lost_and_an_endless_gap_harms_no_other_link(name):
    pilots = et.simulate(paths(links=3, epochs=4, grid=(2, 24)), pilot_kind="srs", comb=2)[0]
    lost, time = pilots["y"].clone(), torch.arange(4.0).double().repeat(3, 1)
    lost[0, 2] = 0
    expected = model(name)(**pilots | {"y": lost}, time=time)
    pilots["y"][0, 2] *= 1e11
    time[1, 3] = 1e20
    track = model(name)(**pilots, time=time)
    assert_close(track.H_hat[::2], expected.H_hat[::2], 1e-3)
    assert track.H_hat.isfinite().all() and track.H_variance.isfinite().all()


@pytest.mark.parametrize("stated", [True, False])
def test_a_change_of_units_is_no_corrupt_packet(stated):
    pilots, truth = et.simulate(paths(links=1, epochs=6, grid=(2, 24)), pilot_kind="srs")
    pilots["y"][:, 2:] *= 1e4
    pilots["noise_var"][:, 2:] *= 1e8
    track = model("denoise")(**pilots | ({} if stated else {"noise_var": None}))
    assert track.decision[0, 2:4].tolist() == [0 if stated else 2, 0]
    assert (track.H_hat / 1e4 - truth)[:, -1].norm() < 0.4 * truth[:, -1].norm()


def settled_db(track, truth, first=0):
    """The NMSE, and the one that the variance predicts."""
    size = truth.abs().square().sum((2, 3))
    parts = (track.H_hat - truth).abs().square(), track.H_variance
    return [float(10 * (part.sum((2, 3)) / size)[:, first:].mean().log10()) for part in parts]


def test_a_sweep_counts_the_cfo_that_it_takes_for_a_doppler_shift():
    channel = paths(links=2, epochs=24, grid=(32, 16), doppler=0.002)
    pilots, truth = et.simulate(
        channel * np.exp(0.18j * np.pi * np.arange(24))[:, None, None], pilot_kind="beams", beams=4
    )
    error, predicted = settled_db(model("learned")(**pilots), truth, 16)
    assert abs(predicted - error) < 3


def test_kalman_does_not_lock_on_an_uneven_combs_alias():
    name, channel = "kalman-offgrid", paths(3, links=6, epochs=24, grid=(4, 16), spread=2, count=3)
    pilots, truth = et.simulate(channel, pilot_kind="comb", pilots=17, snr=20)
    unaligned = et.load(name, changes={"predictor.common": "identity", "predictor.timing": False})
    assert settled_db(model(name)(**pilots), truth, 8)[0] < settled_db(unaligned(**pilots), truth, 8)[0] + 1


@pytest.mark.parametrize(
    ("name", "spread", "flags"),
    [("learned-scalars", 2, {"snr": 25}), ("denoise", 8, {"pilot_kind": "srs", "comb": 4, "snr": 20})],
)
def test_the_variance_admits_what_a_model_cannot_hold(name, spread, flags):
    """Diffuse paths are not sparse, and late ones are beyond the comb."""
    pilots, truth = et.simulate(paths(links=8, epochs=12, count=30, spread=spread), **flags)
    error, predicted = settled_db(model(name)(**pilots), truth)
    assert abs(predicted - error) < 4


def test_chains_gains_cost_little_more_than_measuring_them_must():
    """Each gain is real, and heard on 24 pilots at 10 dB."""
    channel = paths(links=2, epochs=20, grid=(4, 64))
    errors = [
        10 ** (scores(channel, Radio(chain_gain_jitter_db=db), kind="random", pilots=96)[0] / 10) for db in (0, 2)
    ]
    assert errors[1].mean() < 1.4 * (errors[0].mean() + 1 / (2 * 24 * 10))


@pytest.mark.parametrize("delay_range", [None, (-0.25, 0.25)])
def test_a_capture_with_a_static_ripple_is_interpolated_as_well_as_that_allows(shared_data, delay_range):
    """Its noise is what a fit on the few delays of its paths leaves of the pilots."""
    capture = np.load(shared_data / "measured" / "feitcsi_HESU20_5500.npz")
    channel, numbers = torch.from_numpy(capture["H"]), capture["subcarrier_index"]
    even, odd = (np.flatnonzero(capture["H"].any((0, 1, 2)) & (numbers % 2 == rest)) for rest in (0, 1))
    layout = {"grid": channel.shape[2:], "subcarrier_index": numbers, "delay_range": delay_range}
    track = model("learned")(channel[..., even], tones=even, **layout)
    delays, heard = (
        np.exp(-2j * np.pi * np.outer(numbers[even], np.arange(-10, 4, 0.5)) / 245),
        capture["H"][0][..., even],
    )
    noise = np.linalg.norm(heard - heard @ (delays @ np.linalg.pinv(delays, 1e-6)).T) ** 2 / np.linalg.norm(heard) ** 2
    size = channel[..., odd].abs().square().sum()
    error, predicted = (
        part[..., odd].sum() / size for part in ((track.H_hat - channel).abs().square(), track.H_variance)
    )
    assert error < 2 * noise and error < 2 * predicted
