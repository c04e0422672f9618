"""Baselines against closed forms."""

import numpy as np
import pytest
import torch
from helpers import assert_close, fista, link, model, nmse_db, normal, single, support_rule, tensors

import unfolded_et as et
from unfolded_et.twin.state import HOLD, REFRESH

UNALIGNED = {"predictor.common": "identity", "predictor.timing": False}


def arrays(pilots, b, t):
    return (pilots[key][b, t].numpy() for key in ("y", "phi", "noise_var"))


@pytest.mark.parametrize("rows", [1, 17, 50])
def test_ls_is_the_pseudoinverse(rows):
    pilots = link(epochs=2, rows=rows)[2]
    expected = (torch.linalg.pinv(pilots["phi"]) @ pilots["y"][..., None])[..., 0]
    assert_close(model("ls")(**pilots).x_hat, expected)
    assert_close(model("ls")(**single(pilots)).x_hat, expected, 1e-2)


def test_stale_keeps_its_map_or_its_first_estimate():
    _, x0, pilots = link()
    assert_close(model("stale")(**pilots, x0=x0).x_hat, x0[:, None].expand(3, 6, 32))
    cold = model("stale")(**pilots)
    assert cold.decision[0].tolist() == [REFRESH] + [HOLD] * 5
    assert cold.x_hat.any() and torch.allclose(cold.x_hat, cold.x_hat[:, :1])


def test_static_omp_recovers_noiseless_sparse_channels():
    truth, _, pilots = link(rows=24, noise_var=1e-14, epochs=3)
    assert_close(et.load("static-omp", changes={"recovery.support_limit": 6})(**pilots).x_hat, truth, 1e-5)


def test_static_fista_is_a_debiased_lasso_on_each_epoch():
    recovery = {"layers": 30, "lam": 0.3, "mu": 0.0, "tol": 0.0, "support_limit": 5, "support_threshold": 0.05}
    changes = {f"recovery.{key}": value for key, value in (recovery | {"debias": "least-squares"}).items()}
    _, x0, pilots = link(epochs=2, kind="flat")
    found = et.load("static-fista", changes=changes)(**pilots, x0=x0).x_hat
    for b, t in np.ndindex(3, 2):
        y, phi, noise_var = arrays(pilots, b, t)
        lam = 0.3 * np.sqrt(2 * np.log(32) / noise_var)
        support, expected = support_rule(fista(y, phi, noise_var, 1.0, lam, 0.0, 30), 0.05, 5), np.zeros(32, complex)
        expected[support] = np.linalg.pinv(phi[:, support]) @ y
        assert_close(found[b, t], expected)


@pytest.mark.parametrize(("name", "own"), [("kalman", {}), ("sbl", {"start": 0.0, "active_change": 0.0})])
def test_filters_equal_the_textbook_recursion(name, own):
    """With nothing to learn from, SBL is a Kalman filter that keeps only its variances."""
    changes = {"forgetting": 0.04, "change": 0.05, "birth": 0.01, "power_rate": 0.25, **UNALIGNED, **own}
    _, x0, pilots = link()
    pilots["noise_var"] *= torch.linspace(0.5, 3, 6)
    track = et.load(name, changes=changes)(**pilots, x0=x0, v0=torch.full((3, 32), 0.002, dtype=torch.float64))
    for b in range(3):
        x, covariance = x0[b].numpy(), 0.002 * np.eye(32)
        power = abs(x) ** 2 + 0.002
        for t in range(6):
            y, phi, noise_var = arrays(pilots, b, t)
            x, covariance = np.sqrt(0.96) * x, 0.96 * covariance + np.diag(0.05 * power + 0.01 * power.mean())
            gain = covariance @ phi.conj().T @ np.linalg.inv(phi @ covariance @ phi.conj().T + noise_var * np.eye(17))
            x, covariance = x + gain @ (y - phi @ x), covariance - gain @ phi @ covariance
            variance = covariance.diagonal().real
            power = 0.75 * power + 0.25 * (abs(x) ** 2 + variance)
            covariance = covariance if name == "kalman" else np.diag(variance)
            assert_close(track.x_hat[b, t], x)
            assert_close(track.variance[b, t], variance)


def test_sbl_learns_which_bin_changed():
    truth, x0, pilots = link(epochs=1, step=0.0)
    truth[:, 0, 5] += 1
    pilots["y"] += pilots["phi"][..., 5]
    changes = {"start": 0.3, "sparsity": 2.0, "change": 0.001, "birth": 1e-4, **UNALIGNED}
    changes |= {"active_change": 0.0, "forgetting": 0.0}
    errors = [
        nmse_db(et.load("sbl", changes=changes | {"iterations": n})(**pilots, x0=x0).x_hat, truth) for n in (1, 8)
    ]
    assert errors[1] < -20 < -10 < errors[0]


def test_kf_cs_finds_a_still_support_and_then_averages_like_least_squares():
    rng, x = np.random.default_rng(0), np.zeros(32, complex)
    x[[3, 11, 20]] = 1, 1j, -0.7
    phi = normal(rng, 1, 8, 24, 32) / np.sqrt(24)
    y = phi @ x + 0.03 * normal(rng, 1, 8, 24)
    still = {"forgetting": 0.0, "change": 0.0, "active_change": 0.0, **UNALIGNED}
    tracker = et.load("kf-cs", changes=still | {"add_threshold": 12.0, "delete_threshold": 1.0, "additions": 4})
    x0 = x * (np.arange(32) != 20)
    track = tracker(*tensors(y, phi), 0.03**2, x0=tensors(x0[None])[0], v0=tensors(10 * abs(x0[None]) / 11)[0])
    found = track.x_hat[0, -1]
    assert found.nonzero().flatten().tolist() == [3, 11, 20]
    assert_close(found[[3, 11, 20]], np.linalg.pinv(phi.reshape(-1, 32)[:, [3, 11, 20]]) @ y.ravel(), 1e-3)
