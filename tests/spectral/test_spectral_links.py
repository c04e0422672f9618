"""`learned` on wideband links with regular pilots, as a user meets it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_finite, assert_same_track, during, model, normal, single
from matplotlib.figure import Figure

import unfolded_et as et
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.forecast import Candidates
from unfolded_et.engines.spectral.plot import draw_spectra
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.sensing.grid import to_bins
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

GRID = (4, 48)
TWIN = model("learned")


def paths(seed=0, links=2, epochs=22, grid=GRID, doppler=0.03, longest=0.1, tones=None):
    """[B,T,A,K] of unit power: six paths off every grid, with delays up to `longest` cycles per tone."""
    rng = np.random.default_rng(seed)
    shift, angle = rng.uniform(-doppler, doppler, (links, 6)), rng.uniform(-0.5, 0.5, (links, 6))
    delay, gain = rng.uniform(0, longest, (links, 6)), normal(rng, links, 6)
    axes = np.arange(epochs), np.arange(grid[0]), -(np.arange(grid[1]) if tones is None else np.array(tones))
    turns = [
        np.exp(2j * np.pi * rate[..., None] * axis) for rate, axis in zip((shift, angle, delay), axes, strict=True)
    ]
    channel = np.einsum("bp,bpt,bpa,bpk->btak", gain, *turns)
    return torch.from_numpy(channel / np.sqrt(np.mean(abs(channel) ** 2, (1, 2, 3), keepdims=True)))


def sounded(channel, snr_db=15, tones=None, precision=single, **pattern):
    sounding = Sounding(**{"snr_db": snr_db, "kind": "srs", "noise": "fixed", **pattern})
    return precision(
        whole(sounding.epochs(to_bins(channel), tuple(channel.shape[2:]), 0, subcarrier_index=tones))._asdict()
    )


def db(errors, channel, epochs=slice(16, None)):
    return float(10 * (errors.sum((2, 3)) / channel.abs().square().sum((2, 3)))[:, epochs].mean().log10())


def error_db(estimate, channel, epochs=slice(16, None)):
    return db((estimate - channel).abs().square(), channel, epochs)


@cache
def tracked(**pattern):
    channel = paths()
    pilots = sounded(channel, **pattern)
    return channel, pilots, TWIN(**pilots)


@pytest.mark.parametrize(
    "pattern",
    [{"comb": 2}, {"comb": 4, "moving": True}, {"hops": 4}, {"comb": 2, "hops": 3}, {"kind": "comb", "pilots": 65}],
    ids=str,
)
def test_it_leads_interpolation_and_knows_its_error(pattern):
    channel, pilots, track = tracked(**pattern)
    error = error_db(et.load("interpolate")(**pilots).H_hat, channel)
    assert error_db(track.H_hat, channel) < min(error - 6, -17)
    assert abs(db(track.H_variance, channel) - error_db(track.H_hat, channel)) < 4
    assert_close(track.variance.sum(-1), track.H_variance.sum((2, 3)), 1e-4)
    assert_close(track.x_hat, to_bins(track.H_hat), 1e-5)
    assert (track.decision[:, 1:] == UPDATE).all() and not track.state.belief.link.window.sync[..., 0].any()


def test_pilots_choose_the_prior_and_a_link_may_leave_it():
    channel, pilots, track = tracked(comb=2)
    assert isinstance(track.state.belief, SpectralBelief)
    first = during(pilots, slice(1))
    for twin, given in (
        (TWIN, sounded(channel[:, :1, :, :40], kind="random")),
        (et.load("learned", changes={"spectral": None}), first),
        (et.load("learned", predictor=lambda x: x), first),
    ):
        assert not isinstance(twin(**given).state.belief, SpectralBelief)
    matrices = sounded(channel[:, -1:], kind="gaussian", pilots=40)
    assert error_db(TWIN(**matrices, state=track.state).H_hat, channel[:, -1:], 0) < -12


def test_a_link_stays_with_the_engine_of_its_first_pilots_and_lost_ones_leave_that_open():
    channel = paths(epochs=1, grid=(4, 16))
    comb, scattered = sounded(channel, comb=2), sounded(channel, kind="random")
    for first, second in ((comb, scattered), (scattered, comb)):
        heard, lost = (TWIN(**first | {"y": size * first["y"]}).state for size in (1, 0))
        assert (lost.decision == HOLD).all()
        kept, chosen = (isinstance(TWIN(**second, state=state).state.belief, SpectralBelief) for state in (heard, lost))
        assert (kept, chosen) == (first is comb, second is comb)


def test_scattered_pilots_on_a_wide_band_get_the_better_prior():
    channel = paths(links=1, epochs=6, grid=(2, 128))
    pilots = sounded(channel, kind="random", pilots=64)
    spectral, controller = (twin(**pilots).H_hat for twin in (TWIN, et.load("learned", changes={"spectral": None})))
    assert error_db(spectral, channel, slice(None)) < error_db(controller, channel, slice(None)) - 2


@pytest.mark.parametrize(("moving", "seen"), [(False, False), (True, True)])
def test_delays_that_outlast_a_fixed_comb_raise_the_variance_between_its_tones(moving, seen):
    channel = sum(0.4**n * paths(n, grid=(2, 96), longest=0.1, doppler=0.01) * late(0.1 * n, 96) for n in range(4))
    track = TWIN(**sounded(channel, 30, comb=4, moving=moving))
    error = error_db(track.H_hat, channel)
    assert (error < -25) == seen and abs(db(track.H_variance, channel) - error) < 5
    assert (track.H_variance[..., 2::4].mean() > 10 * track.H_variance[..., ::4].mean()) != seen


def late(delay, tones):
    return torch.exp(-2j * torch.pi * delay * torch.arange(tones))


@pytest.mark.parametrize("pattern", [{"comb": 4}, {"comb": 4, "moving": True}, {"comb": 4, "hops": 2}], ids=str)
def test_paths_may_come_before_zero(pattern):
    channel = paths(epochs=10, grid=(4, 96), longest=0.05)
    early = channel * late(-0.055, 96)
    on_time, found = (error_db(TWIN(**sounded(H, **pattern)).H_hat, H, slice(6, None)) for H in (channel, early))
    assert found < on_time + 2


def test_a_late_echo_does_not_pull_the_strongest_path_away_from_zero():
    first = paths(epochs=10, grid=(4, 96), longest=0.004)
    channel = first + 0.6 * paths(1, epochs=10, grid=(4, 96), longest=0.004) * late(0.195, 96)
    assert error_db(TWIN(**sounded(channel, comb=4)).H_hat, channel, slice(6, None)) < -15


def test_a_moving_comb_on_eight_tones_finds_paths_at_any_delay():
    channel = paths(grid=(16, 8), doppler=0.005, longest=1)
    assert error_db(TWIN(**sounded(channel, comb=2, moving=True)).H_hat, channel) < -10


def where_heard(channel, heard):
    """Pilots at 20 dB on the entries [T,A,K] that are `heard`."""
    pilots = sounded(channel, 20)
    return pilots | {"mask": heard.expand(channel.shape).flatten(2)}


@pytest.mark.parametrize("shift", [0, 0.05])
def test_a_preamble_is_kept_up_to_date_by_four_tones(shift):
    epoch, tone = torch.arange(20)[:, None, None], torch.arange(56)
    channel = paths(epochs=20, grid=(4, 56), doppler=0) * torch.exp(2j * torch.pi * shift * epoch)
    track = TWIN(**where_heard(channel, (epoch == 0) | (tone % 14 == 7)))
    assert error_db(track.H_hat, channel, slice(3, 16)) < -18 and error_db(track.H_hat, channel) < -18


def test_unheard_antennas_are_declared_unknown_and_recover_once_heard():
    channel, epoch, antenna = paths(), torch.arange(22)[:, None, None], torch.arange(4)[:, None]
    track = TWIN(**where_heard(channel, (antenna < 2) | (epoch >= 14)))
    missed = (track.H_hat - channel).abs().square()
    assert track.H_variance[:, 13, 2:].mean() > 0.7 * missed[:, 13, 2:].mean()
    assert error_db(track.H_hat, channel) < -24


def test_the_swinging_phase_of_a_fade_is_no_jump():
    channel = paths(links=24, epochs=16, grid=(1, 48), doppler=0.1, longest=0.004)
    pilots, still = sounded(channel, 30, hops=2), {"predictor.common": "identity", "predictor.timing": False}
    watched, unwatched = (twin(**pilots).H_hat for twin in (TWIN, et.load("learned", changes=still)))
    assert error_db(watched, channel, slice(8, None)) < error_db(unwatched, channel, slice(8, None)) + 2


def test_the_plotted_spectra_peak_at_a_paths_delay_and_doppler_shift():
    epoch, tone = torch.arange(12)[:, None, None], torch.arange(48)
    channel = torch.exp(2j * torch.pi * (0.1 * epoch - 7 / 48 * tone)).expand(1, 12, 2, 48)
    draw_spectra(figure := Figure(), TWIN(**sounded(channel, comb=2)).state, channel[0])
    for panel, expected, tolerance in zip(figure.axes[2:4], (7, 0.1), (0.5, 0.015), strict=True):
        peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in panel.lines]
        assert peaks == pytest.approx([expected] * 2, abs=tolerance)


def test_a_band_that_is_never_sounded_is_declared_unknown():
    # With six paths, one link's error out there is mostly luck.
    channel = paths(links=32, longest=0.4, epochs=8)
    pilots = sounded(channel)
    track = TWIN(**pilots | {"mask": pilots["pilot_index"] % 48 < 20})
    claimed, error = track.H_variance[:, -1], (track.H_hat - channel)[:, -1].abs().square()
    assert claimed[..., 36:].mean() > 30 * claimed[..., :20].mean()
    assert 0.5 < claimed[..., 36:].mean() / error[..., 36:].mean() < 2


@pytest.mark.parametrize("kind", ["beams", "chosen-beams"])
def test_a_strong_beam_late_in_the_sweep_is_neither_a_new_link_nor_interference(kind):
    antenna, tone = torch.arange(32)[:, None], torch.arange(16)
    channel = (0.1 * paths(links=1, epochs=18, grid=(32, 16), doppler=0.01)) + torch.exp(
        2j * torch.pi * (26 * antenna / 32 - 0.07 * tone)
    )
    truth = Trajectories(single(to_bins(channel)), None, (32, 16))
    results = score_all({"learned": TWIN}, truth, Sounding(None, 10, kind, "fixed", beams=4), 0)["learned"]
    assert (results.decision[:, 1:] == UPDATE).all() and results.nmse[:, 10:].mean() < 0.03


def test_a_swapped_channel_is_refreshed_at_once():
    channel = torch.cat([paths(epochs=8), paths(1, epochs=4)], 1)
    pilots = sounded(channel, comb=2)
    track = TWIN(**pilots)
    assert (track.decision[:, 8] == REFRESH).all()
    after = slice(8, None)
    assert error_db(track.H_hat, channel, after) < error_db(et.load("interpolate")(**pilots).H_hat, channel, after) - 2


def test_fista_finds_a_path_beyond_the_delays_in_use():
    channel = paths(grid=(2, 128), epochs=14, longest=0.03)
    channel[:, 12:] += 0.3 * torch.exp(-2j * torch.pi * 0.6 * torch.arange(128))
    pilots = sounded(channel, 20)
    before = TWIN(**during(pilots, slice(12))).state
    link = before.belief.link
    link = link._replace(spectra=link.spectra.spanning(torch.tensor([64, 64])))
    before = replace(before, belief=replace(before.belief, link=link, system=None))
    found, blind = (twin(**during(pilots, slice(12, None)), state=before) for twin in (TWIN, blinded()))
    assert (found.decision == UPDATE).all()
    assert error_db(found.H_hat, channel[:, 12:], 0) < -20 < -12 < error_db(blind.H_hat, channel[:, 12:], 0)


def blinded():
    twin = et.load("learned")
    twin.spectral.births.analytic_schedule()[0] = 1e9
    return twin


def test_held_out_pilots_reach_no_candidate(monkeypatch):
    _, pilots, _ = tracked(comb=2)
    state, seen, residuals = TWIN(**during(pilots, slice(5))).state, [], Candidates.residuals

    def spy(found, solver):
        left = residuals(found, solver)
        seen.append((~found.fitting, left.diff(dim=1), found.predicted_error(), left))
        return left

    monkeypatch.setattr(Candidates, "residuals", spy)
    # A jump in phase and a contradiction bring the alignment and the refresh into play.
    now = during(pilots, 5) | {"noise_var": None}
    for y in (now["y"], -now["y"] * torch.linspace(0.5, 2, 96)):
        TWIN.step(state, **now | {"y": y})
        TWIN.step(state, **now | {"y": torch.where(seen[-1][0].flatten(1), 3j * y, y)})
        assert seen[-1][0].sum() == 2 * 19
        # The pilots cancel between two candidates' residuals.
        assert_close(seen[-1][1], seen[-2][1], 1e-4)
        assert not torch.allclose(seen[-1][3], seen[-2][3])
        assert torch.equal(seen[-1][2], seen[-2][2])


def test_unknown_noise_and_missing_pilots_cost_little():
    channel, pilots, track = tracked(comb=2)
    mask = torch.from_numpy(np.random.default_rng(0).random(pilots["y"].shape) > 0.05)
    for change in ({"noise_var": None}, {"mask": mask}):
        assert error_db(TWIN(**pilots | change).H_hat, channel) < error_db(track.H_hat, channel) + 1


def test_a_map_helps_from_the_first_hop():
    channel = paths(epochs=2, doppler=0.003, longest=0.5)
    pilots = sounded(channel, hops=4)
    cold, warm = (error_db(TWIN(**pilots, x0=x0).H_hat, channel, 0) for x0 in (None, single(to_bins(channel[:, 0]))))
    assert warm < -10 < -4 < cold


def test_a_map_with_only_the_right_powers_is_never_behind_a_cold_start():
    channel = paths(epochs=10, longest=0.9)
    pilots, powers = sounded(channel, hops=4), single(to_bins(channel)).abs().square().mean(1)
    phases = torch.from_numpy(np.random.default_rng(0).uniform(0, 2 * np.pi, powers.shape)).float()
    maps = {
        "wrong phases": {"x0": torch.polar(powers.sqrt(), phases)},
        "powers": {"x0": 0j * powers, "v0": powers},
        "flat": {"x0": 0j * powers, "v0": powers.mean(1, keepdim=True).expand_as(powers)},
    }
    cold = TWIN(**pilots).H_hat
    for name, given in maps.items():
        warm = TWIN(**pilots, **given).H_hat
        assert error_db(warm, channel, slice(4, None)) < error_db(cold, channel, slice(4, None)) + 0.3, name
        assert name == "flat" or error_db(warm, channel, slice(3)) < error_db(cold, channel, slice(3)), name


def test_one_antenna_on_a_narrow_comb_is_ahead_of_interpolation():
    channel = paths(grid=(1, 12), epochs=24, longest=0.1)
    pilots = sounded(channel, comb=2)
    assert error_db(TWIN(**pilots).H_hat, channel) < error_db(et.load("interpolate")(**pilots).H_hat, channel) - 2


def test_tones_in_any_order_with_gaps():
    tones = (*range(1, 27), *range(-26, 0))
    channel = paths(grid=(2, 52), epochs=6, tones=tones)
    pilots, order = sounded(channel, tones=tones, precision=dict), np.argsort(tones)
    track, y = TWIN(**pilots), pilots["y"]
    assert error_db(track.H_hat, channel, -1) < -21
    centred = TWIN(
        y, None, pilots["noise_var"], pilot_index=torch.arange(104), grid=(2, 52), subcarrier_index=sorted(tones)
    )
    assert_close(track.H_hat[..., order], centred.H_hat, 1e-6)


def test_smoothing_gains_and_leaves_the_estimate_alone():
    channel, pilots, track = tracked(comb=2)
    lagged, settled = TWIN(**pilots, lag=3), slice(10, 19)
    assert torch.equal(lagged.x_hat, track.x_hat)
    errors = [(x - to_bins(channel)).abs().square()[:, settled].mean() for x in (lagged.x_smoothed, track.x_hat)]
    assert errors[0] < 0.7 * errors[1]


def test_predictions_beat_holding_and_fade_to_ignorance():
    channel, pilots, _ = tracked(comb=2)
    state = TWIN(**during(pilots, slice(18))).state
    ahead, truth = TWIN.predict(state, 3)[0][:, None], channel[:, 20:21]
    assert error_db(ahead, truth, 0) < error_db(state.H_hat[:, None], truth, 0) - 6
    assert_close(TWIN.predict(state, 1e-3)[0], state.H_hat, 0.1)
    variances = [float(TWIN.predict(state, k)[1].mean()) for k in (0.5, 1.5, 8, 1e4)]
    assert variances == sorted(variances) and 0.6 < variances[-1] < 1.6
    assert TWIN.predict(state, 1e4)[0].abs().max() < 1e-6


def test_lost_packets_hold_and_a_long_silence_ends_in_ignorance():
    channel = paths(epochs=34)
    pilots = sounded(channel, comb=2)
    pilots["y"][0, 0] = pilots["y"][:, 6:30] = 0
    track = TWIN(**pilots, lag=1)
    assert_finite(track)
    assert track.decision[0, :2].tolist() == [HOLD, REFRESH] and not (
        track.x_hat[0, 0].any() or track.variance[0, 0].any()
    )
    assert (track.decision[:, 6:30] == HOLD).all() and error_db(track.H_hat, channel, 6) < -12
    assert abs(db(track.H_variance, channel, 29) - error_db(track.H_hat, channel, 29)) < 2.5
    assert error_db(track.H_hat, channel, -1) < -18


@pytest.mark.parametrize("pattern", [{"comb": 2}, {"hops": 3}], ids=str)
def test_units_batches_and_saved_states_change_nothing(pattern, tmp_path):
    pilots = sounded(torch.cat([paths(epochs=19, links=1), paths(1, 1, 19, longest=0.4)]), precision=dict, **pattern)
    track = TWIN(**pilots)
    first = TWIN(
        **during(pilots, slice(18))
        | {"y": pilots["y"][:, :18] * 1e-7, "noise_var": pilots["noise_var"][:, :18] * 1e-14}
    )
    assert_close(first.x_hat * 1e7, track.x_hat[:, :18], 1e-4)
    alone = TWIN(
        **{key: value[:1] if torch.is_tensor(value) else value for key, value in during(pilots, slice(18)).items()}
    )
    assert_close(alone.x_hat, track.x_hat[:1, :18], 5e-4)
    TWIN.save_state(first.state, tmp_path / "state")
    last = during(pilots, slice(18, None))
    last |= {"y": last["y"] * 1e-7, "noise_var": last["noise_var"] * 1e-14}
    assert_same_track(TWIN(**last, state=TWIN.load_state(tmp_path / "state")), TWIN(**last, state=first.state))


@pytest.mark.parametrize(("grid", "pattern"), [((2, 2), {"comb": 2}), ((1, 17), {"hops": 17}), ((3, 5), {})], ids=str)
@pytest.mark.parametrize("snr_db", [-20, 120])
def test_tiny_grids_and_extreme_noise(grid, pattern, snr_db):
    channel = paths(grid=grid, epochs=5)
    track = TWIN(**sounded(channel, snr_db, **pattern), lag=1, ahead=1)
    assert_finite(track)
    assert track.H_ahead.isfinite().all() and isinstance(track.state.belief, SpectralBelief)
    assert snr_db < 0 or pattern or error_db(track.H_hat, channel, -1) < -35
