"""The unrolled twin's parts against dense algebra."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

import unfolded_et as et
from unfolded_et.engines.unrolled import dynamics, modes
from unfolded_et.engines.unrolled.candidates import held_out
from unfolded_et.engines.unrolled.layout import layout_of
from unfolded_et.engines.unrolled.memory import ORDER, Memory
from unfolded_et.engines.unrolled.pattern import Pattern
from unfolded_et.engines.unrolled.pilots import Pilots, Sounding
from unfolded_et.engines.unrolled.smoother import WindowSounding
from unfolded_et.solvers.window import Window


def sounded(tones, grid=(1, 20)):
    layout = layout_of(grid, None, None, None, torch.double, torch.device("cpu"))
    mask = layout.padded(torch.zeros(1, 1, grid[1], dtype=torch.double).index_fill(-1, torch.tensor(tones), 1))
    return Pattern.of(layout, mask)


@pytest.mark.parametrize(
    ("tones", "spacing", "near"),
    [
        (range(0, 96, 4), 4, range(96)),
        (range(24, 48), 1, range(24, 48)),
        ([*range(8, 24, 2), *range(60, 80, 2)], 2, [*range(8, 24), *range(60, 80)]),
    ],
)
def test_a_mask_tells_its_comb_and_its_sub_band(tones, spacing, near):
    pattern = sounded(tones, (1, 96))
    assert pattern.spacing == spacing
    assert pattern.near[0, 0, pattern.layout.places].nonzero()[:, 0].tolist() == list(near)
    held = held_out(pattern.mask, 0.25)
    assert held.sum() == round(len(tones) / 4 + 1e-6) and (held <= pattern.mask).all()


def test_a_bin_ages_as_its_differential_equation_says():
    upper = torch.tensor(dynamics.COUPLINGS, dtype=torch.double).diag(1)
    generator = upper - upper.T - dynamics.LEAK * torch.eye(ORDER, dtype=torch.double)[-1].diag()
    root = torch.from_numpy(np.random.default_rng(0).standard_normal((ORDER, ORDER)))
    covariance, level, epochs = root @ root.T / 10, 3.0, 7.5
    cold = Memory.cold(1, sounded([0]).layout, 1)
    memory = cold._replace(covariance=cold.covariance + covariance[..., None, None], level=cold.level + level)
    carried = torch.matrix_exp(generator * dynamics.FIRST_SPREAD * epochs)
    expected = carried @ covariance @ carried.T + level * (
        (1 + dynamics.LEAST_NEWS) * torch.eye(ORDER).double() - carried @ carried.T
    )
    age = cold.unit + epochs
    assert_close(dynamics.aged(memory, age)[0, ..., 0, 0], expected, 1e-5)
    assert_close(dynamics.aged_column(memory, age)[0, :, 0, 0], expected[0], 1e-5)
    assert_close(
        sum(dynamics.aged_variance(memory, age[..., None]))[0, 0, 0, 0] + level * dynamics.LEAST_NEWS,
        expected[0, 0],
        1e-5,
    )


@pytest.mark.parametrize("apart_in", ["power", "delay"])
def test_the_modes_become_the_clusters_directions(apart_in):
    """Clusters of one power have a covariance whose eigenvectors say nothing."""
    pattern = sounded(range(20), (6, 20))
    layout, rng = pattern.layout, np.random.default_rng(0)
    directions = torch.from_numpy(np.linalg.qr(normal(rng, 6, 6))[0])
    memory = Memory.cold(1, layout, 1)
    for _ in range(40):
        by_power = 3.0 ** -np.arange(6)[:, None] * normal(rng, 6, 20)
        by_delay = np.exp(2j * np.pi * (rng.random((6, 1)) - np.outer(np.arange(6), np.arange(20)) / 8))
        y = directions @ torch.from_numpy(by_power if apart_in == "power" else by_delay)
        sounding = Sounding(
            torch.view_as_real(y[None]), torch.ones(1, 1, 20, dtype=torch.bool), *memory.unit[0, [0, 0]]
        )
        memory = modes.followed(memory, Pilots.of(sounding, layout))
    found = modes.modes_of(memory, layout).complex()[0]
    assert_close(found.mH @ found, np.eye(6), 1e-6)
    assert ((directions.mH @ found).abs().amax(1) > 0.99).all()


def test_admm_on_a_window_of_masks_reaches_the_dense_solution():
    rng, pattern = np.random.default_rng(0), sounded([0], (1, 10))
    masks = torch.cat([sounded(tones, (1, 10)).mask for tones in (range(5), range(5, 10))])
    size = torch.from_numpy(rng.uniform(0.3, 3, (1, 2, 1, 16)))
    phi, y = WindowSounding(Pattern.of(pattern.layout, masks), size, masks[None]), normal(rng, 1, 2, 16)
    ones, turn = torch.ones(1, 2, 16, dtype=torch.double), 0.8j
    window = Window(torch.tensor(y), phi, ones[..., 0], 0j * ones, ones, 2 * ones, turn * ones[:, 1:])
    found = et.ETADMM(30, 0, 0, 1.0, 0.1, method="cg", cg_iterations=8).solve(window).solution

    dft, zero, eye = np.fft.fft(np.eye(16), norm="ortho"), np.zeros((16, 16)), np.eye(16)
    first, second = (mask.numpy().T * dft * each.numpy() for mask, each in zip(masks, size[0], strict=True))
    dense, change = np.block([[first, zero], [zero, second]]), np.block([[eye, zero], [-turn * eye, eye]])
    expected = np.linalg.solve(dense.conj().T @ dense + 2 * change.conj().T @ change, dense.conj().T @ y.ravel())
    assert_close(found.flatten(), expected, 1e-6)
