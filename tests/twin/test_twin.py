"""Paper mode against a NumPy transcription and against the paper's figures."""

import numpy as np
import pytest
import torch
from helpers import (
    GRID,
    assert_close,
    channel_matrix,
    during,
    every_model,
    fista,
    link,
    model,
    nmse_db,
    single,
    support_rule,
)
from scipy.special import expit
from scipy.stats import norm

import unfolded_et as et
from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.engines.bins.analytic import PriorSettings
from unfolded_et.engines.bins.correct import CorrectorSettings
from unfolded_et.engines.twin import Twin, TwinSettings
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import open_source
from unfolded_et.twin.gate import GateSettings
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

Q0, Q1, ALPHA, EPSILON, ETA, DECAY, MU, LAYERS, FITTING = 2e-4, 5e-3, 0.6, 0.04, 0.3, 0.95, 0.02, 25, 13
FACTORS = np.linspace(0.96, 1, 32) * np.exp(0.05j * np.cos(np.arange(32)))


def paper_twin(common="identity"):
    return Twin(
        TwinSettings(
            predictor=AlignSettings(common, (0.95, 1.02)),
            prior=PriorSettings(Q0, Q1, ALPHA, EPSILON, ETA, 0.3, 0.4, DECAY, 0.0),
            update=CorrectorSettings("fista", LAYERS, 0.5, MU, 0.0, support_threshold=0.05, support_limit=3),
            refresh=CorrectorSettings("fista", LAYERS, 0.3, MU, 0.0, support_threshold=0.05, support_limit=5),
            gate=GateSettings("hold", 0.05, 8 / 34, "noise"),
        )
    )


def activity(x):
    threshold = 0.3 * abs(x).max()
    return expit((abs(x) - threshold) / (0.4 * threshold))


def column_level(phi):
    return np.mean(np.linalg.norm(phi, axis=0) ** 2)


def correct(start, y, phi, noise_var, weights, lam, limit):
    """Algorithm 1, with λ and μ stated for unit noise and unit columns."""
    r, unit = y - phi @ start, np.sqrt(noise_var / column_level(phi))
    d = fista(r, phi, noise_var, weights, lam * np.sqrt(2 * np.log(len(start))) / unit, MU / unit**2, LAYERS)
    support, result = support_rule(d, 0.05, limit), start.copy()
    result[support] += np.linalg.pinv(phi[:, support]) @ r
    return result


def epoch(x, v, p, age, y, phi, noise_var, predictor):
    """The next x, v, p and age, and the decision."""
    fit_y, fit_phi, held_y, held_phi = y[:FITTING], phi[:FITTING], y[FITTING:], phi[FITTING:]
    gain, predicted = 1.0, x * FACTORS if predictor == "user" else x
    if predictor == "bounded-scalar":
        z = fit_phi @ x
        gain = np.vdot(z, fit_y) / np.vdot(z, z)
        gain = np.clip(abs(gain), 0.95, 1.02) * np.exp(1j * np.angle(gain))
    predicted = gain * predicted
    rho = np.linalg.norm(predicted) / np.linalg.norm(x)
    heard = (np.linalg.norm(fit_y) ** 2 - FITTING * noise_var) / column_level(fit_phi)
    v = rho**2 * v + max(np.linalg.norm(x) ** 2, heard) * (Q0 + Q1 * p)
    weights = 1 / np.sqrt(EPSILON + ALPHA * p + (1 - ALPHA) * v / v.mean())
    weights /= np.median(weights)

    def candidates(y, phi):
        update = correct(predicted, y, phi, noise_var, weights, 0.5, 3)
        return update, correct(0 * x, y, phi, noise_var, 1.0, 0.3, 5), predicted

    proposed, count = candidates(fit_y, fit_phi), len(held_y)
    score = [np.linalg.norm(held_y - held_phi @ c) ** 2 / (count * noise_var) for c in proposed]
    distance = np.array([np.linalg.norm(held_phi @ (c - predicted)) for c in proposed])
    margin = np.sqrt(2) * norm.ppf(0.975) * distance / (count * np.sqrt(noise_var))
    eligible = [c for c in (UPDATE, REFRESH) if score[c] + margin[c] < score[HOLD]]
    decision = min(eligible, key=score.__getitem__, default=HOLD)
    x = candidates(y, phi)[decision]
    information = (np.linalg.norm(phi, axis=0) ** 2 + MU * column_level(phi)) / noise_var
    if decision == UPDATE:
        return x, 1 / (1 / v + information), (1 - ETA) * p + ETA * activity(x), age + 1, decision
    if decision == REFRESH:
        return x, 1 / information, activity(x), 0, decision
    return x, v, DECAY * p, age + 1, decision


@pytest.mark.parametrize("predictor", ["identity", "bounded-scalar", "user"])
def test_epochs_follow_the_papers_equations(predictor):
    _, x0, pilots = link(epochs=8, redraw_at=4)
    pilots["noise_var"] *= torch.linspace(0.7, 1.6, 8)
    v0 = 1e-3 * (1 + torch.arange(32.0).double() % 3).expand(3, 32)
    twin = paper_twin("identity" if predictor == "user" else predictor)
    if predictor == "user":
        twin.prior.predictor = lambda x: x * torch.from_numpy(FACTORS)
    track = twin(**pilots, x0=x0, v0=v0)
    assert set(track.decision.flatten().tolist()) == {UPDATE, REFRESH, HOLD}
    for b in range(3):
        x, v, p, age = x0[b].numpy(), v0[b].numpy(), activity(x0[b].numpy()), 0
        for t in range(8):
            given = (pilots[key][b, t].numpy() for key in ("y", "phi", "noise_var"))
            x, v, p, age, decision = epoch(x, v, p, age, *given, predictor)
            assert (track.decision[b, t], track.age[b, t]) == (decision, age)
            assert_close(track.x_hat[b, t], x, 1e-6)
            assert_close(track.variance[b, t], v, 1e-5)
            assert_close(track.confidence[b, t], p, 1e-5)


def test_a_cold_start_is_a_refresh_on_all_pilots():
    now = during(link()[2], 0)
    state = paper_twin().step(None, **now)
    assert state.decision.tolist() == [REFRESH] * 3 and not state.age.any()
    for b in range(3):
        expected = correct(np.zeros(32, complex), now["y"][b].numpy(), now["phi"][b].numpy(), 1e-3, 1.0, 0.3, 5)
        assert_close(state.x_hat[b], expected)


def test_a_map_without_a_variance_is_accurate_to_20_db():
    x0 = 3e-5 * link()[1]
    state = model("paper").initial_state(x0)
    assert_close(state.x_hat, x0)
    assert_close(state.variance.sum(-1), 0.01 * x0.abs().square().sum(-1))


def test_queries():
    state = paper_twin()(**link()[2]).state
    x = state.x_hat.numpy()
    assert_close(state.csi(), (x @ channel_matrix(GRID).T).reshape(3, *GRID))
    assert_close(state.beam(), x / np.linalg.norm(x, axis=-1, keepdims=True))
    with pytest.raises(et.InputError, match="grid"):
        state.csi((3, 3))


def test_load_takes_a_predictor_that_works_in_the_users_units():
    truth, x0, pilots = link(step=0.0)
    turn = 1j ** torch.arange(1, 7)[:, None]
    pilots["y"] *= turn
    track = et.load("paper", predictor=lambda x: 1j * x)(**pilots, x0=x0)
    assert (track.decision == HOLD).float().mean() > 0.8
    assert nmse_db(track.x_hat, truth * turn) < -25
    with pytest.raises(et.InputError, match="predictor"):
        et.load("paper", predictor=lambda x: x[:, 1:])(**pilots, x0=x0)


def test_precision_follows_the_pilots_whatever_a_predictor_returns():
    transition = torch.eye(32, dtype=torch.complex128)
    twin = et.load("paper", predictor=lambda x: x.to(transition) @ transition)
    assert twin(**single(link(epochs=2)[2])).x_hat.dtype == torch.complex64


@every_model
def test_stepping_equals_a_whole_run_and_leaves_the_old_state_alone(name):
    tracker, (_, x0, pilots) = model(name), link(epochs=3)
    track, state = tracker(**pilots, x0=x0), tracker.initial_state(x0)
    for t in range(3):
        tracker.step(state, **during(pilots, (t + 1) % 3))
        state = tracker.step(state, **during(pilots, t))
        assert_close(state.x_hat, track.x_hat[:, t])
        assert_close(state.variance, track.variance[:, t])


@every_model
def test_a_trajectory_does_not_depend_on_its_batch_mates(name):
    tracker, (_, x0, pilots) = model(name), link(epochs=4, redraw_at=2)
    x0[1] = 0
    pilots["y"][2, 1] = 0
    lag = 2 * tracker.smooths
    together = tracker(**pilots, x0=x0, lag=lag)
    for b in range(3):
        own = {key: value[b : b + 1] if torch.is_tensor(value) else value for key, value in pilots.items()}
        alone = tracker(**own, x0=x0[b : b + 1], lag=lag)
        for field in ("x_hat", "variance", "x_smoothed")[: 3 if lag else 2]:
            assert_close(getattr(together, field)[b], getattr(alone, field)[0], 1e-6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda p: {"y": p["y"] * torch.inf}, "^y "),
        (lambda p: {"phi": p["phi"] * torch.nan}, "^phi "),
        (lambda p: {"phi": p["phi"][:, :, 1:]}, "^phi "),
        (lambda p: {"noise_var": 0.0}, "^noise_var "),
        (lambda p: {"noise_var": p["noise_var"][0]}, "^noise_var "),
        (lambda p: {"x0": p["y"][:, 0]}, "^x0 "),
        (lambda p: {"grid": (5, 5)}, "^grid "),
        (lambda p: {"lag": -1}, "^lag "),
        (lambda p: {"phi": None, "pilot_index": torch.arange(16, 33)}, "0-based"),
    ],
)
def test_bad_input_is_named(change, named):
    pilots = link()[2]
    with pytest.raises(et.InputError, match=named):
        model("paper")(**pilots | change(pilots))


def test_paper_mode_gives_the_papers_figures_on_the_tracking_protocol():
    source = open_source()
    assert source.truth.x.shape == (200, 50, 128)
    scores = score_all({"paper": model("paper")}, source.truth, source.sounding, source.seed, lag=3)["paper"]
    smooth = [t for t in range(50) if t + 1 not in (15, 28, 39)]
    assert 10 * scores.nmse[:, smooth].mean().log10() <= -9.4
    assert 10 * scores.nmse[:, 27].mean().log10() == pytest.approx(-7.87, abs=1)
    assert 0.78 <= (scores.decision == HOLD).float().mean() <= 0.92
    assert (scores.decision[:, 27] == REFRESH).float().mean() >= 0.7
    assert 10 * scores.lagged_nmse.mean().log10() <= -12.7
