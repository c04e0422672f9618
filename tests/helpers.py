"""Seeded problems, and the paper's formulas in plain NumPy."""

from functools import cache

import numpy as np
import pytest
import torch

import unfolded_et as et
from unfolded_et.files.channel_file import read_channel_file
from unfolded_et.settings import shipped_models

GRID = (4, 8)
MODELS = [name for name in shipped_models() if name == "paper-offgrid" or not name.endswith(("-offgrid", "-untrained"))]
# These take no pilot matrix; tests/baselines/test_grid_baselines.py holds them to the same rules.
# tests/engines does that for the unrolled twins.
GRID_MODELS = ["interpolate", "denoise", "wiener"]
MODELS = [name for name in MODELS if name not in GRID_MODELS and not name.startswith("unrolled")]


@cache
def model(name):
    return et.load(name)


TWINS = [name for name in MODELS if model(name).smooths]
every_model = pytest.mark.parametrize("name", MODELS)
every_twin = pytest.mark.parametrize("name", TWINS)


def read_channels(*arguments, **options):
    return read_channel_file(*arguments, **options).channels


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tensors(*arrays):
    return [torch.from_numpy(np.array(array)) for array in arrays]


def assert_close(actual, expected, tolerance=1e-9):
    """Relative to the largest expected value, so that it means the same in any units."""
    actual, expected = (v.numpy(force=True) if torch.is_tensor(v) else np.asarray(v) for v in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)


def assert_same_track(actual, expected, tolerance=1e-6, scale=1.0):
    assert torch.equal(actual.decision, expected.decision)
    assert torch.equal(actual.age, expected.age)
    assert_close(actual.x_hat / scale, expected.x_hat, tolerance)
    assert_close(actual.variance / scale**2, expected.variance, tolerance)
    assert_close(actual.confidence, expected.confidence, tolerance)
    if expected.x_smoothed is not None:
        assert_close(actual.x_smoothed / scale, expected.x_smoothed, tolerance)


def assert_finite(track):
    for field in ("x_hat", "variance", "confidence", "x_smoothed"):
        value = getattr(track, field)
        assert value is None or value.isfinite().all(), field
    assert (track.variance >= 0).all()


def nmse_db(estimate, truth):
    return float(10 * ((estimate - truth).abs().square().sum(-1) / truth.abs().square().sum(-1)).mean().log10())


def channel_matrix(grid):
    """Bins to flat antenna-subcarrier entries."""
    antennas, subcarriers = (np.fft.fft(np.eye(size), norm="ortho") for size in grid)
    return np.kron(antennas.conj(), subcarriers)


def link(seed=0, *, batch=3, epochs=6, rows=17, grid=GRID, kind="dense", noise_var=1e-3, redraw_at=None, step=0.1):
    """Three drifting paths of unit energy: the truth [B,T,N], a map [B,N] and a tracker's arguments.

    `kind` is "dense", "index", or "flat" for entries of one magnitude, whose columns have unit norm in any subset.
    """
    rng, bins = np.random.default_rng(seed), grid[0] * grid[1]
    paths = min(3, bins)
    x = np.zeros((batch, epochs + 1, bins), complex)
    for b in range(batch):
        for t in range(epochs + 1):
            if t == 0 or t - 1 == redraw_at:
                support, gains = rng.choice(bins, paths, replace=False), normal(rng, paths)
                gains /= np.linalg.norm(gains)
            elif rng.random() < 0.6:
                gains[rng.integers(paths)] += 2 * step * normal(rng)
            x[b, t, support] = gains
    if kind == "index":
        index = rng.random((batch, epochs, max(bins, rows))).argsort(-1)[..., :rows] % bins
        phi, sensing = channel_matrix(grid)[index], {"pilot_index": torch.from_numpy(index.copy())}
    else:
        phi = normal(rng, batch, epochs, rows, bins)
        phi = (phi / np.abs(phi) if kind == "flat" else phi) / np.sqrt(rows)
        sensing = {"phi": torch.from_numpy(phi)}
    y = np.einsum("btmn,btn->btm", phi, x[:, 1:]) + np.sqrt(noise_var) * normal(rng, batch, epochs, rows)
    truth, x0, y, noise = tensors(x[:, 1:], x[:, 0], y, np.full((batch, epochs), noise_var))
    return truth, x0, {"y": y, **sensing, "noise_var": noise, "grid": grid}


def during(pilots, epochs):
    """The arguments of one epoch, or of a slice of them."""
    return {key: value[:, epochs] if torch.is_tensor(value) else value for key, value in pilots.items()}


def single(value):
    if isinstance(value, dict):
        return {key: single(item) for key, item in value.items()}
    narrower = {torch.complex128: torch.complex64, torch.float64: torch.float32}
    return value.to(narrower.get(value.dtype, value.dtype)) if torch.is_tensor(value) else value


def soft(z, threshold):
    return np.maximum(0, 1 - threshold / np.maximum(np.abs(z), 1e-300)) * z


def fista(r, phi, noise_var, weights, lam, mu, iterations):
    """The loop of Algorithm 1."""
    lipschitz = np.linalg.norm(phi, 2) ** 2 / noise_var + mu
    d = z = np.zeros(phi.shape[1], complex)
    beta = 1.0
    for _ in range(iterations):
        gradient = phi.conj().T @ (phi @ z - r) / noise_var + mu * z
        following = soft(z - gradient / lipschitz, lam * weights / lipschitz)
        next_beta = (1 + np.sqrt(1 + 4 * beta**2)) / 2
        d, z, beta = following, following + (beta - 1) / next_beta * (following - d), next_beta
    return d


def support_rule(d, threshold, limit):
    strongest = np.argsort(-np.abs(d))[:limit]
    return [i for i in strongest if d[i] != 0 and abs(d[i]) >= threshold * np.abs(d).max()]
