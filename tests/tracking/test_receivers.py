"""What real receivers do: lost pilots, odd units and shapes, unknown noise, phase and timing jumps."""

import numpy as np
import pytest
import torch
from helpers import (
    GRID,
    MODELS,
    assert_close,
    assert_finite,
    assert_same_track,
    channel_matrix,
    during,
    every_model,
    link,
    model,
    nmse_db,
    single,
)

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.evaluation.source import open_source
from unfolded_et.twin.state import HOLD, REFRESH

kinds = pytest.mark.parametrize("kind", ["dense", "index"])
FOLLOWING = {"predictor.common": "phase", "predictor.timing": True}
STEADY_KALMAN = {"forgetting": 0.005, "change": 0.005, "birth": 0.001, "power_rate": 0.2}


def run(name, pilots, **more):
    return model(name)(**pilots, **more, lag=2 * model(name).smooths)


@every_model
@pytest.mark.parametrize(("kind", "known_noise"), [("dense", True), ("index", True), ("dense", False)])
def test_a_masked_run_equals_the_run_without_those_rows(name, kind, known_noise):
    pilots = link(epochs=4, rows=24, kind=kind)[2]
    if not known_noise:
        del pilots["noise_var"]
    mask = torch.from_numpy(np.random.default_rng(0).random((3, 4, 24)).argsort(-1) < 17)
    rowwise = {key: pilots[key] for key in ("y", "phi", "pilot_index") if key in pilots}
    removed = {key: value[mask].unflatten(0, (3, 4, 17)) for key, value in rowwise.items()}
    for value in rowwise.values():
        value[~mask] = torch.nan if value.is_complex() else -1
    assert_same_track(run(name, pilots, mask=mask), run(name, pilots | removed))


@pytest.mark.parametrize("name", [name for name in MODELS if not model(name).smooths])
def test_pilot_positions_equal_their_matrix(name):
    pilots = link(epochs=3, kind="index")[2]
    matrix = torch.from_numpy(channel_matrix(GRID))[pilots["pilot_index"]]
    assert_same_track(run(name, pilots), run(name, pilots | {"phi": matrix, "pilot_index": None}))


@every_model
@kinds
def test_lost_and_all_zero_epochs_predict_and_hold(name, kind):
    pilots = link(epochs=5, kind=kind, step=0.0)[2]
    mask = torch.ones(3, 5, 17, dtype=torch.bool)
    mask[0, 0] = mask[:2, 3] = False
    track = run(name, pilots, mask=mask)
    assert_finite(track)
    assert track.decision[0, :2].tolist() == [HOLD, REFRESH] and not track.x_hat[0, 0].any()
    assert (track.decision[:2, 3] == HOLD).all() and torch.equal(track.age[:2, 3], track.age[:2, 2] + 1)
    assert nmse_db(track.x_hat[:2, 3], track.x_hat[:2, 2]) < -6
    assert_same_track(run(name, pilots | {"y": pilots["y"] * mask}), track)


@pytest.mark.parametrize("name", ["paper", "learned", "learned-scalars", "kalman", "sbl", "kf-cs"])
def test_tracking_resumes_after_300_lost_epochs(name):
    truth, x0, pilots = link(batch=2, epochs=310, rows=24, step=0.0)
    pilots["y"][:, 3:303] = 0
    track = model(name)(**single(pilots), x0=single(x0))
    assert_finite(track)
    assert (track.decision[:, 3:303] == HOLD).all()
    assert nmse_db(track.x_hat[:, -1], truth[:, -1]) < -3


@every_model
@pytest.mark.parametrize(
    ("precision", "gain", "known_noise", "warm"),
    [("single", 1, True, False), ("double", 50, True, True), ("single", 50, True, True), ("single", 50, False, False)],
)
def test_units_scale_the_answer_and_nothing_else(name, precision, gain, known_noise, warm):
    _, x0, pilots = link(batch=2, epochs=4)
    pilots["y"][0, 0] = pilots["y"][1, 2] = 0

    def in_units(channel, gain):
        scaled = {"y": pilots["y"] * channel * gain, "phi": pilots["phi"] * gain, "x0": x0 * channel if warm else None}
        scaled["noise_var"] = pilots["noise_var"] * (channel * gain) ** 2 if known_noise else None
        return run(name, (single if precision == "single" else dict)(pilots | scaled))

    assert_same_track(in_units(1e-9, gain), in_units(1, 1), 1e-6 if precision == "double" else 5e-3, scale=1e-9)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("stale", "ls")])
@pytest.mark.parametrize("precision", [dict, single], ids=["double", "single"])
def test_next_to_no_noise_does_no_harm(name, precision):
    errors = []
    for noise_var in (1e-3, 1e-14):
        truth, _, pilots = link(rows=24, noise_var=noise_var)
        track = run(name, precision(pilots))
        assert_finite(track)
        errors.append(nmse_db(track.x_hat[:, 2:], truth[:, 2:]))
    assert errors[1] < max(errors[0] + 1, -15)


@every_model
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_precision_follows_the_pilots(name, dtype):
    _, x0, pilots = link(epochs=2)
    given = single(pilots) if dtype == torch.complex64 else pilots
    track = run(name, given | {"noise_var": 1e-3}, x0=x0 if dtype == torch.complex64 else single(x0))
    assert track.x_hat.dtype == dtype and track.variance.dtype == track.confidence.dtype == dtype.to_real()
    assert track.x_smoothed is None or track.x_smoothed.dtype == dtype


@every_model
@pytest.mark.parametrize(("rows", "grid"), [(1, (2, 4)), (12, (2, 2)), (5, (8, 1)), (5, (1, 8)), (1, (1, 1))], ids=str)
def test_tiny_shapes(name, rows, grid):
    for kind, noise_var in (("dense", 1e-3), ("index", None)):
        truth, _, pilots = link(batch=1, epochs=3, rows=rows, grid=grid, kind=kind, step=0.0)
        track = run(name, single(pilots) | {"noise_var": noise_var})
        assert_finite(track)
        assert track.x_hat.shape == truth.shape
        if rows > truth.shape[-1] and noise_var:
            assert nmse_db(track.x_hat, truth) < -10


def test_shared_matrices_and_noise_levels_broadcast():
    pilots = link(epochs=3)[2]
    for shared in (pilots["phi"][0], pilots["phi"][0, 0]):
        full = run("paper", pilots | {"phi": shared.expand(3, 3, 17, 32).clone()})
        assert_same_track(run("paper", pilots | {"phi": shared, "noise_var": pilots["noise_var"][:, 0]}), full)


def test_the_pilot_count_may_change_from_step_to_step():
    pilots, counts = link(epochs=4)[2], torch.tensor([17, 11, 14, 9])
    track, state = run("paper", pilots, mask=torch.arange(17) < counts[:, None]), None
    for t, count in enumerate(counts):
        now = during(pilots, t)
        state = model("paper").step(state, now["y"][:, :count], now["phi"][:, :count], now["noise_var"], lag=2)
    assert_close(state.smoothed, track.x_smoothed[:, 1:], 1e-6)


@kinds
@pytest.mark.parametrize(("name", "changes"), [("kalman", STEADY_KALMAN), ("paper", {})], ids=["kalman", "paper"])
def test_phase_and_timing_jumps_are_followed(name, changes, kind):
    rng = np.random.default_rng(1)
    still, x0, pilots = link(batch=4, epochs=12, kind=kind, step=0.0)
    transform = torch.from_numpy(channel_matrix(GRID))
    slope = rng.uniform(-0.8, 0.8, (4, 12, 1)) * np.tile(np.arange(8), 4) / 8
    jumps = torch.from_numpy(np.exp(2j * np.pi * (rng.random((4, 12, 1)) + slope)))
    truth = (still @ transform.T * jumps) @ transform.conj()
    phi = pilots["phi"] if kind == "dense" else transform[pilots["pilot_index"]]
    pilots["y"] += (phi @ (truth - still)[..., None])[..., 0]
    following, phase_only = (
        nmse_db(et.load(name, changes=changes | FOLLOWING | more)(**pilots, x0=x0).x_hat[:, 2:], truth[:, 2:])
        for more in ({}, {"predictor.timing": False})
    )
    assert following < -18 and phase_only > following + 6


def test_following_timing_gains_on_measured_wifi(shared_data):
    truth = open_source(shared_data / "measured" / "intel5300_3x1_1ms.npz").truth
    x = truth.x[:6, :25]
    pilots = whole(Sounding().epochs(x, truth.grid, 0))._asdict()
    following, phase_only = (
        nmse_db(et.load("kalman", changes=STEADY_KALMAN | FOLLOWING | more)(**pilots).x_hat[:, 10:], x[:, 10:])
        for more in ({}, {"predictor.timing": False})
    )
    assert following < phase_only - 1


@pytest.fixture(scope="module")
def protocol():
    source = open_source(trajectories=16)
    return source.truth, whole(source.sounding.epochs(source.truth.x, source.truth.grid, source.seed))._asdict()


@pytest.mark.parametrize("name", ["paper", "sbl", "learned", "learned-scalars"])
def test_estimating_the_noise_costs_at_most_one_and_a_half_db(name, protocol):
    truth, pilots = protocol
    known, estimated = (
        nmse_db(model(name)(**pilots | change, x0=truth.x0).x_hat, truth.x) for change in ({}, {"noise_var": None})
    )
    assert estimated != known and estimated <= known + 1.5


@pytest.mark.parametrize("noise_var", [1e-2, 1e-4])
def test_the_estimated_noise_level_settles_near_the_true_one(noise_var):
    pilots = link(batch=8, epochs=20, rows=24, kind="flat", noise_var=noise_var, step=0.0)[2]
    state = model("paper")(**pilots | {"noise_var": None}).state
    assert state.unit.square().mean() == pytest.approx(noise_var, rel=0.3)


def test_estimated_noise_follows_a_drop_in_receiver_gain(protocol):
    truth, pilots = protocol
    gain = torch.where(torch.arange(27) < 16, 1.0, 0.1)
    pilots = during(pilots, slice(27))
    x, pilots["y"] = truth.x[:, :27] * gain[:, None], pilots["y"] * gain[:, None]
    known, estimated = (
        nmse_db(model("paper")(**pilots | {"noise_var": noise_var}, x0=truth.x0).x_hat[:, 22:], x[:, 22:])
        for noise_var in (pilots["noise_var"] * gain**2, None)
    )
    assert estimated <= known + 1.5


@pytest.mark.parametrize("name", ["learned", "kalman"])
def test_a_long_silence_on_a_moving_channel_ends_in_honest_ignorance(name):
    truth, _, pilots = link(batch=4, epochs=120, rows=24, step=0.0)
    turns = torch.exp(0.3j * torch.linspace(-1, 1, 32).double() * torch.arange(120)[:, None] ** 1.1)
    pilots["y"] += (pilots["phi"] @ (truth * (turns - 1)).unsqueeze(-1)).squeeze(-1)
    pilots["y"][:, 20:] = 0
    track, truth = model(name)(**single(pilots)), truth * turns
    errors = (track.x_hat - truth).abs().square().sum(-1).mean(0)
    assert errors[19] < 0.1 and errors[20:].max() < 2 and errors[-1] < 1.1
    assert 0.5 < track.variance[:, -1].sum(-1).mean() / errors[-1] < 2


def test_learned_scalars_does_not_fade_through_a_silence():
    _, x0, pilots = link(epochs=60, step=0.0)
    pilots["y"][:, 2:] = 0
    track = model("learned-scalars")(**pilots, x0=x0)
    assert_close(track.x_hat[:, -1], track.x_hat[:, 1], 1e-6)
    assert (track.variance[:, -1].sum(-1) > track.variance[:, 1].sum(-1)).all()


def test_numpy_views_read_like_their_copies():
    pilots = link(epochs=3)[2]
    view = np.ascontiguousarray(pilots["y"].numpy()[:, ::-1]).astype(">c16")[:, ::-1]
    assert_same_track(run("paper", pilots | {"y": view}), run("paper", pilots))
