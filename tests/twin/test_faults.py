"""A receiver's faults, as `learned` mends them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_track, channel_matrix, during, model, nmse_db, normal

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.evaluation.source import open_source
from unfolded_et.radio import syncs
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.twin.gate import decide
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import HOLD

RANDOM, COMB = Sounding(kind="random"), Sounding(kind="srs", comb=2)
LINKS = 3
FAULTS = ["quarter turns", "common gain", "chain gains", "timing", "far timing", "bursts", "loud tones"]


def paths(seed=0, links=LINKS, epochs=32, grid=(4, 32), count=6, doppler=0.01, spread=6):
    """Off-grid paths of unit power, [B,T,A,K]."""
    rng = np.random.default_rng(seed)
    gains = normal(rng, links, count) * np.exp(-np.arange(count) / 4)

    def waves(low, high, size):
        return np.exp(2j * np.pi * rng.uniform(low, high, (links, count, 1)) * np.arange(size))

    axes = waves(-doppler, doppler, epochs), waves(0, 1, grid[0]), waves(-spread / grid[1], 0, grid[1])
    return np.einsum("bp,bpt,bpa,bpk->btak", gains / np.linalg.norm(gains, axis=1, keepdims=True), *axes)


def logged(channel, fault):
    """The channel as the receiver has it, and the interference on it."""
    rng, (links, epochs, antennas, tones) = np.random.default_rng(1), channel.shape
    packets, chains = (links, epochs, 1, 1), (links, epochs, antennas, 1)
    slope = 2j * np.pi * rng.uniform(-1, 1, packets) * np.arange(tones) / tones
    factors = {
        "quarter turns": 1j ** rng.integers(4, size=chains),
        "common gain": 10 ** (3 * rng.standard_normal(packets) / 20),
        "chain gains": 10 ** (3 * rng.standard_normal(chains) / 20),
        "timing": np.exp(6 * slope),
        "far timing": np.exp(tones / 2 * slope),
    }
    burst = normal(rng, *channel.shape) * (np.arange(epochs) % 10 == 7)[:, None, None]
    four = rng.random((links, epochs, 1, tones)).argsort(-1) < 4
    added = {"bursts": 10**0.5 * burst, "loud tones": (10 * tones / 4) ** 0.5 * burst * four}
    return channel * factors.get(fault, 1), added.get(fault, 0 * channel)


def sounded(channel, added=None, sounding=RANDOM, **layout):
    x = to_bins(torch.from_numpy(channel).cfloat())
    pilots = whole(sounding.epochs(x, channel.shape[2:], 5, **layout))._asdict()
    if added is not None:
        pilots["y"] += torch.from_numpy(added).cfloat().flatten(2).gather(-1, pilots["pilot_index"])
    return x, pilots


@cache
def tracked(sounding, *faults, spread=6):
    """Each fault's truth and results, from one batch."""
    channel = paths(spread=spread)
    parts = [sounded(*logged(channel, fault), sounding) for fault in faults]
    pilots = {k: torch.cat([p[k] for _, p in parts]) if torch.is_tensor(v) else v for k, v in parts[0][1].items()}
    track = model("learned")(**pilots)
    results = zip(parts, *(part.split(LINKS) for part in (track.x_hat, track.variance, track.decision)), strict=True)
    return {fault: (x, *rest) for fault, ((x, _), *rest) in zip(faults, results, strict=True)}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_at_most_two_db_and_is_admitted(fault):
    results = tracked(RANDOM, "clean", *FAULTS)
    (x, x_hat, variance, _), (clean, clean_hat, *_) = results[fault], results["clean"]
    assert nmse_db(x_hat, x) < nmse_db(clean_hat, clean) + 2
    claimed = 10 * (variance.sum(-1) / x.abs().square().sum(-1)).mean().log10()
    assert abs(claimed - nmse_db(x_hat, x)) < 2


def test_a_burst_is_held_and_loud_tones_are_only_dropped():
    results = tracked(RANDOM, "clean", *FAULTS)
    assert (results["bursts"][3][:, 7::10] == HOLD).all()
    assert (results["loud tones"][3][:, 7::10] != HOLD).float().mean() > 0.7


@pytest.mark.parametrize("fault", ["quarter turns", "timing", "bursts", "loud tones"])
def test_faults_are_mended_on_a_comb(fault):
    results = tracked(COMB, "clean", "quarter turns", "timing", "bursts", "loud tones", spread=3)
    faulty, clean = (nmse_db(results[name][1][:, 10:], results[name][0][:, 10:]) for name in (fault, "clean"))
    assert faulty < clean + 3


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(
    "sounding",
    [Sounding(kind="random", pilots=24), Sounding(kind="srs", comb=2, moving=True), Sounding(kind="srs", hops=2)],
    ids=str,
)
def test_fading_is_left_alone(sounding, antennas):
    kinds = [{}, {"doppler": 0.15}, {"doppler": 0.15, "spread": 0.2}, {"doppler": 0.3, "count": 20}]
    channel = np.concatenate([paths(3, 1, 14, (antennas, 32), **kind) for kind in kinds])
    receiver = model("learned")(**sounded(channel, sounding=sounding)[1]).state.receiver
    assert not receiver.syncs[..., syncs.GAIN :].any() and not receiver.loud.any()


def test_two_chains_that_fade_apart_are_soon_acquitted():
    channel = paths(4, 32, 24, (2, 32), count=20, doppler=0.2, spread=0.2)
    x, pilots = sounded(channel, sounding=Sounding(None, 20, "srs", comb=2))
    mended, plain = model("learned")(**pilots), et.load("learned", changes={"mend_faults": False})(**pilots)
    assert nmse_db(mended.x_hat[:, 16:], x[:, 16:]) < nmse_db(plain.x_hat[:, 16:], x[:, 16:]) + 0.7


@pytest.mark.parametrize("sounding", [RANDOM, COMB], ids=str)
def test_a_new_and_louder_channel_is_followed(sounding):
    x, pilots = sounded(np.concatenate([paths(epochs=8), 10**0.5 * paths(1, epochs=6)], 1), sounding=sounding)
    mended, plain = (
        twin(**pilots).x_hat for twin in (model("learned"), et.load("learned", changes={"mend_faults": False}))
    )
    assert nmse_db(mended[:, -2:], x[:, -2:]) < min(nmse_db(plain[:, -2:], x[:, -2:]) + 2, -8)


@cache
def jumping(sounding):
    return sounded(logged(logged(paths(links=2, epochs=10), "quarter turns")[0], "chain gains")[0], sounding=sounding)


@pytest.mark.parametrize("sounding", [RANDOM, COMB], ids=str)
def test_every_output_has_the_gains_and_a_saved_state_keeps_them(sounding, tmp_path):
    (x, pilots), twin = jumping(sounding), model("learned")
    track = twin(**pilots, lag=2, ahead=1)
    assert track.state.receiver.sync[:, syncs.COMMON :].any(-1).all()
    assert_close(to_channel(track.x_hat, (4, 32)), track.H_hat, 1e-5)
    assert_close(track.variance.sum(-1), track.H_variance.sum((2, 3)), 0.02)
    assert_close(track.state.beam(), torch.nn.functional.normalize(track.x_hat[:, -1], dim=-1), 1e-5)
    assert nmse_db(track.x_smoothed[:, 3:], x[:, 3:]) < nmse_db(track.x_hat[:, 3:], x[:, 3:]) + 0.2
    # The next packet's turns cannot be known, and the variance says so.
    missed = (track.x_ahead[:, 3:-1] - x[:, 4:]).abs().square().sum()
    assert 0.5 < track.x_ahead_variance[:, 3:-1].sum() / missed < 2

    twin.save_state(twin(**during(pilots, slice(7)), lag=2).state, tmp_path / "state")
    rest = twin(**during(pilots, slice(7, None)), state=twin.load_state(tmp_path / "state"), lag=2)
    assert_close(rest.x_smoothed, track.x_smoothed[:, 7:], 1e-4)


def test_bin_variances_leak_as_the_gains_matrix_has_it():
    state = model("learned")(**during(jumping(RANDOM)[1], slice(4))).state
    receiver, transform, variance = state.receiver, channel_matrix((4, 32)), state.belief.variance
    sync = receiver.sync.index_fill(1, torch.tensor(syncs.DELAY), 0)
    gain = syncs.gains(sync)[0]
    mixing = transform.conj().T @ (gain.repeat_interleave(32).numpy()[:, None] * transform)
    leaked = syncs.leaked(sync, variance, (4, 32), None)[0] * gain.abs().square().mean()
    assert_close(leaked, np.abs(mixing) ** 2 @ variance[0].numpy(), 1e-5)


def test_a_link_does_not_depend_on_its_neighbours_faults():
    channel = paths(links=2, epochs=9)
    channel[1:] = logged(channel[1:], "quarter turns")[0]
    pilots = sounded(channel)[1]
    alone = {key: value[:1] if torch.is_tensor(value) else value for key, value in pilots.items()}
    assert_close(model("learned")(**pilots).x_hat[:1], model("learned")(**alone).x_hat, 1e-4)


@pytest.mark.parametrize(("sounding", "engine"), [(RANDOM, "bins"), (COMB, "spectral")], ids=str)
def test_held_out_pilots_reach_no_candidate(sounding, engine, monkeypatch):
    pilots, twin, seen = jumping(sounding)[1], model("learned"), []
    state, now = twin(**during(pilots, slice(6))).state, during(pilots, 6)
    rows = torch.arange(now["y"].shape[-1]).expand(now["y"].shape)
    held = twin.engine_for(state).split(rows.to(now["y"]), Observation(**now).operator(), None).held_out.y.real.long()
    monkeypatch.setattr(
        f"unfolded_et.engines.{engine}.engine.decide",
        lambda gate, left, *more: seen.append(left) or decide(gate, left, *more),
    )
    for y in (now["y"], now["y"].scatter(-1, held, 1.2 * now["y"].gather(-1, held))):
        twin.step(state, **now | {"y": y})
    # The pilots cancel between two candidates' residuals.
    assert not torch.allclose(*seen)
    assert_close(seen[0].diff(dim=1), seen[1].diff(dim=1), 1e-4)


def test_pilots_that_mix_the_antennas_start_from_the_estimate_as_received():
    (x, pilots), twin = jumping(RANDOM), model("learned")
    state = twin(**during(pilots, slice(5))).state
    dense = whole(Sounding().epochs(x[:, 4:5], (4, 32), 0))._asdict()
    assert_same_track(twin(**dense, state=state), twin(**dense, x0=state.x_hat, v0=state.variance), 1e-3)


def test_tones_in_fft_order_do_as_well_as_centred_ones():
    channel, tones = logged(paths(epochs=16), "timing")[0], np.fft.ifftshift(np.arange(32) - 16)
    runs = sounded(channel), sounded(np.fft.ifftshift(channel, -1), subcarrier_index=tuple(tones.tolist()))
    centred, shifted = (nmse_db(model("learned")(**pilots).x_hat[:, 6:], x[:, 6:]) for x, pilots in runs)
    assert shifted < min(centred + 1, -11)


@pytest.mark.parametrize(
    ("name", "runs", "skipped", "most"),
    [
        ("intel5300_3x2_100ms", 2, (), -13),
        ("ubilocate_4x4", 1, (), -9),
        ("esp32_1x1_raw", 5, (0, 1, *range(27, 38)), -15),
    ],
)
def test_measured_captures(shared_data, name, runs, skipped, most):
    truth = open_source(shared_data / "measured" / f"{name}.npz", skip_columns=skipped).truth.part(slice(runs))
    assert nmse_db(model("learned")(**truth.sounded(RANDOM, 2000)._asdict()).x_hat, truth.x) < most


@pytest.mark.parametrize(("name", "pilots"), [("intel5300_3x2_100ms", 45), ("atheros_3x2", None)])
def test_measured_captures_on_a_staggered_comb(shared_data, name, pilots):
    truth = open_source(shared_data / "measured" / f"{name}.npz").truth
    truth = replace(truth, x=truth.x[:1, :10])
    sounded = truth.sounded(Sounding(kind="comb", pilots=pilots), 2000)._asdict()
    assert nmse_db(model("learned")(**sounded).x_hat, truth.x) < -12
