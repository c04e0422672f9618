"""The synchroniser's parts, against closed forms."""

import numpy as np
import scipy.stats
import torch
from helpers import assert_close, normal

from unfolded_et.engines.spectral import noise
from unfolded_et.radio import wander
from unfolded_et.twin import state_v2


def test_the_evidence_for_a_hypothesis_is_a_ratio_of_student_densities():
    miss, spread, variance, freedom = np.linspace(-3, 3, 7), 0.4, 0.1, 5.0
    density = scipy.stats.t(freedom, scale=(spread + variance) ** 0.5).logpdf(miss)
    expected = density - scipy.stats.t(freedom, scale=variance**0.5).logpdf(0)
    found = wander.log_evidence(*(torch.tensor(v, dtype=torch.float64) for v in (miss, spread, variance, freedom)))
    assert_close(found, expected)


def levels_of(true_levels):
    power = torch.from_numpy(abs(normal(np.random.default_rng(0), 1, 16, 4, 200)) ** 2) * true_levels.unsqueeze(-1)
    return noise.log_levels(noise.Looks(power, torch.ones_like(power)), torch.zeros_like(true_levels), stated=True)


def test_white_noise_of_the_stated_power_keeps_its_level():
    assert not levels_of(torch.ones(1, 16, 4, dtype=torch.float64)).any()


def test_a_loud_direction_and_a_loud_sounding_get_levels_of_their_own():
    levels = torch.ones(1, 16, 4, dtype=torch.float64)
    levels[:, :, 2] *= 10
    levels[:, 5] *= 30
    np.testing.assert_allclose(levels_of(levels), levels.log(), atol=0.15)


def test_the_banks_are_those_of_the_state_format():
    """A state holds each hypothesis's chance by its place. Changing a bank needs a migration."""
    assert tuple(len(bank.hypotheses) for bank in wander.BANKS) == state_v2.HYPOTHESES == (7, 11, 6, 6, 4)
    jumpy = [bank.hypotheses[place] for bank, place in zip(wander.BANKS, state_v2.JUMPY, strict=True)]
    assert [hypothesis.variance for hypothesis in jumpy] == [wander.ANY_PHASE, 1, 0.1, wander.ANY_PHASE, 0.12]
