"""Pilot operators against explicit matrices."""

import numpy as np
import pytest
import torch
from helpers import assert_close, channel_matrix, normal, tensors

from unfolded_et.sensing.grid import delayed, delayed_variance, to_bins, to_channel
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT, stack_epochs


@pytest.fixture(params=[(3, 5), (1, 8), (6, 1)], ids=str)
def grid(request):
    return request.param


@pytest.fixture(params=["dense", "fft"])
def pair(request, grid):
    """An operator with a repeated and a missing pilot, and its matrix."""
    rng = np.random.default_rng(0)
    index, gain = rng.integers(grid[0] * grid[1], size=(2, 5)), normal(rng, 2, 5)
    index[:, 1], gain[:, 2] = index[:, 0], 0
    matrix = gain[..., None] * channel_matrix(grid)[index]
    dense = request.param == "dense"
    return DenseOperator(*tensors(matrix)) if dense else SubsampledDFT(*tensors(index, gain), grid), matrix


def delay_matrix(delay, grid):
    ramp = np.exp(-2j * np.pi * delay * (np.arange(grid[1]) - (grid[1] - 1) / 2) / grid[1])
    return channel_matrix(grid).conj().T @ np.diag(np.tile(ramp, grid[0])) @ channel_matrix(grid)


def test_bins_are_an_fft_over_antennas_and_an_inverse_fft_over_subcarriers(grid):
    channel = normal(np.random.default_rng(0), 2, *grid)
    expected = np.fft.ifft(np.fft.fft(channel, axis=1, norm="ortho"), axis=2, norm="ortho").reshape(2, -1)
    assert_close(to_bins(*tensors(channel)), expected)
    assert_close(to_channel(*tensors(expected), grid), channel)


def test_products_and_norms(pair):
    operator, matrix = pair
    rng = np.random.default_rng(1)
    x, r = normal(rng, 2, matrix.shape[2]), normal(rng, 2, 5)
    assert operator.shape == matrix.shape
    assert_close(operator.dense(), matrix)
    assert_close(operator.apply(*tensors(x)), np.einsum("bmn,bn->bm", matrix, x))
    assert_close(operator.adjoint(*tensors(r)), np.einsum("bmn,bm->bn", matrix.conj(), r))
    assert_close(operator.column_energy, np.linalg.norm(matrix, axis=1) ** 2)
    assert_close(operator.spectral_norm_squared(), np.linalg.norm(matrix, 2, axis=(1, 2)) ** 2)


def test_chosen_columns_and_rows(pair):
    operator, matrix = pair
    columns, order = np.array([[4, 0], [1, 5]]), np.array([[4, 2, 0, 1, 3], [1, 0, 3, 4, 2]])
    assert_close(operator.columns(*tensors(columns)), np.take_along_axis(matrix, columns[:, None], 2))
    assert_close(operator.reordered(*tensors(order)).dense(), np.take_along_axis(matrix, order[..., None], 1))
    assert_close(operator.scaled(*tensors(order * 0.5)).dense(), matrix * order[..., None] * 0.5)
    assert_close(operator.at((slice(None), slice(3))).dense(), matrix[:, :3])


def test_a_window_pads_short_epochs_with_zero_rows(pair):
    operator, matrix = pair
    expected = np.stack([matrix, matrix], 1)
    expected[:, 0, 3:] = 0
    assert_close(stack_epochs([operator.at((slice(None), slice(3))), operator]).dense(), expected)


def test_delays_are_phase_slopes_across_subcarriers(pair, grid):
    operator, matrix = pair
    rng, delay = np.random.default_rng(2), np.array([0.4, -1.7])
    x, variance = normal(rng, 2, matrix.shape[2]), rng.random((2, matrix.shape[2]))
    shift = np.stack([delay_matrix(each, grid) for each in delay])
    assert_close(operator.delayed(*tensors(delay), grid).dense(), matrix @ shift)
    assert_close(delayed(*tensors(x, delay), grid), np.einsum("bij,bj->bi", shift, x))
    assert_close(delayed_variance(*tensors(variance, delay), grid), np.einsum("bij,bj->bi", abs(shift) ** 2, variance))


def test_matching_delays_equals_trying_each(pair, grid):
    operator, matrix = pair
    rng = np.random.default_rng(3)
    x, y, ramps = normal(rng, 2, matrix.shape[2]), normal(rng, 2, 5), np.exp(6j * rng.random((3, grid[1])))
    transform = channel_matrix(grid)
    tried = np.einsum("bmk,sk,bk->bsm", matrix @ transform.conj().T, np.tile(ramps, grid[0]), x @ transform.T)
    match, size = operator.match_delays(*tensors(x, y, ramps), grid)
    assert_close(match, np.einsum("bsm,bm->bs", tried.conj(), y))
    assert_close(size, np.linalg.norm(tried, axis=-1) ** 2)


def test_fft_products_work_on_a_grid_whose_matrix_would_not_fit():
    index = torch.arange(0, 2**18, 2).unsqueeze(0)
    (r,) = tensors(normal(np.random.default_rng(0), *index.shape))
    operator = SubsampledDFT(index, torch.ones_like(r), (256, 1024))
    assert_close(operator.apply(operator.adjoint(r)), r)
