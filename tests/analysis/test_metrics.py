"""Metrics on cases that can be worked by hand."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, channel_matrix, normal, single, tensors
from scipy import stats

from unfolded_et.analysis.metrics import effective_rate, interval, interval_db, mrt_rate, nmse, paired_db, support_f1


def squared_cosine(a, b, axis):
    return abs((a.conj() * b).sum(axis)) ** 2 / (abs(a) ** 2).sum(axis) / (abs(b) ** 2).sum(axis)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_nmse_and_rates_follow_their_definitions_in_any_units(scale):
    rng = np.random.default_rng(0)
    truth = normal(rng, 2, 3, 128)
    estimate = 2j * truth + normal(rng, 2, 3, 128)
    given, share = [single(value) for value in tensors(scale * estimate, scale * truth)], 1 - 34 / 256
    assert_close(nmse(*given), (abs(estimate - truth) ** 2).sum(-1) / (abs(truth) ** 2).sum(-1), 1e-5)
    assert_close(effective_rate(*given, 34), share * np.log2(1 + 10 * squared_cosine(estimate, truth, -1)), 1e-5)
    channels = ((x @ channel_matrix((16, 8)).T).reshape(2, 3, 16, 8) for x in (estimate, truth))
    assert_close(mrt_rate(*given, 34, (16, 8)), share * np.log2(1 + 10 * squared_cosine(*channels, 2)).mean(-1), 1e-5)


def test_support_f1():
    truth = torch.tensor([1, 1j, 1, 0, 0, 0]).expand(4, 6)
    estimate = torch.tensor([[5, 5, 5j, 0.1, 0, 0], [1, 0, 0, 1, 0, 0], [0, 0, 0, 1, 1, 1], [0] * 6])
    assert support_f1(estimate, truth, 3).tolist() == pytest.approx([1, 0.4, 0, 0])


def test_an_empty_estimate_scores_nothing_and_an_empty_truth_has_no_score():
    something, nothing = torch.ones(1, 8, dtype=torch.complex64), torch.zeros(1, 8, dtype=torch.complex64)
    metrics = (nmse, support_f1, lambda *x: effective_rate(*x, 2), lambda *x: mrt_rate(*x, 2, (2, 4)))
    assert [float(metric(nothing, something)) for metric in metrics] == [1, 0, 0, 0]
    assert all(metric(something, nothing).isnan() for metric in metrics)


def test_intervals_are_students_over_trajectories_and_averaged_before_decibels():
    values = np.random.default_rng(0).exponential(size=(7, 5))
    values[2, 1] = np.nan
    means = np.nanmean(values, 1)
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert interval(*tensors(values)) == pytest.approx((means.mean(), (high - low) / 2))
    in_db = (10 * np.log10(means.mean()), 10 / np.log(10) * (high - low) / 2 / means.mean())
    assert interval_db(*tensors(values)) == pytest.approx(in_db)
    assert math.isnan(interval(*tensors(values[:1])).ci95)


def test_a_paired_interval_holds_the_true_gain_and_is_far_narrower():
    generator, gain = torch.Generator().manual_seed(0), 0.97
    links = torch.randn(400, 24, 1, generator=generator).div(2).exp()
    first, second = (links * scale * (1 + 0.05 * torch.randn(links.shape, generator=generator)) for scale in (1, gain))
    found = torch.tensor([paired_db(*pair) for pair in zip(second, first, strict=True)])
    assert 0.91 < ((found[:, 0] - 10 * math.log10(gain)).abs() < found[:, 1]).float().mean() < 0.98
    assert found[:, 1].mean() < interval_db(first[0]).ci95 / 4
