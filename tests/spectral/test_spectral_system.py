"""The spectral prior's Gaussian model, against the same model written out as dense matrices."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

from unfolded_et.engines.spectral.axes import LINES, doppler_lines
from unfolded_et.engines.spectral.descent import Unsolved, first_step, solve
from unfolded_et.engines.spectral.inference import basis_for
from unfolded_et.engines.spectral.moves import Moves
from unfolded_et.engines.spectral.pattern import layout_of
from unfolded_et.engines.spectral.probes import probed_variance
from unfolded_et.engines.spectral.radio import jointly
from unfolded_et.engines.spectral.revision import Likelihood, SyncPrior
from unfolded_et.engines.spectral.system import Times, WindowSystem
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.sensing.band import band_of

CPU = torch.device("cpu")
ANTENNAS, TONES, DELAYS = 2, 12, 9
AGES = np.array([0, 1, 1.5, 3, 4])
TIMES = np.array([0, -1, 2.5])
BAND, SHIFT = band_of(TONES, None, CPU), doppler_lines(torch.float64, CPU).shift.numpy()
PATTERNS = {
    "comb": [[1, 3, 5, 7, 9, 11]] * 5,
    "hops": [[0, 1, 2, 3], [8, 9, 10, 11], [4, 5, 6, 7], [0, 1, 2, 3], [8, 9, 10, 11]],
    "uneven tones and a lost packet": [[0, 1, 4, 6], [5, 6, 9, 11], [], [0, 1, 4, 6], [2, 3, 6, 8]],
}


class Dense:
    """One link. `separable` spectra make a fixed comb's components exactly uncorrelated."""

    def __init__(self, pattern, separable, missing=(), beams=None, powers=(1, 1)):
        rng = np.random.default_rng(0)
        self.modes = np.linalg.qr(normal(rng, ANTENNAS, ANTENNAS))[0]
        self.cells = 3 * np.exp(-((SHIFT / 0.1) ** 2))[:, None, None] * rng.random((ANTENNAS, 1)) * rng.random(DELAYS)
        self.cells = self.cells if separable else self.cells * rng.random(self.cells.shape) ** 2
        self.cells = self.cells * np.array(powers)[:, None]
        beams = None if beams is None else beams(self.modes, rng)
        rows = np.broadcast_to(np.eye(ANTENNAS), (5, ANTENNAS, ANTENNAS)) if beams is None else beams
        heard = np.zeros((5, rows.shape[1], TONES), bool)
        for snapshot, tones in enumerate(pattern):
            heard[snapshot][:, tones] = True
        for place in missing:
            heard[place] = False
        noise = np.array([1, 2, 1, 0.5, 1])
        self.phi = np.einsum("wra,wakx->wrkx", rows, self.response(-AGES))[heard]
        self.noise = noise[heard.nonzero()[0]]
        values = np.zeros(heard.shape, complex)
        self.y = values[heard] = self.phi @ (self.cells.ravel() ** 0.5 * normal(rng, self.cells.size)) + normal(
            rng, heard.sum()
        )
        parts = (
            values,
            heard,
            rows[:, :0] + 0j if beams is None else beams,
            noise,
            AGES,
            np.zeros((5, 2)),
            np.zeros((5, ANTENNAS)),
        )
        self.window = PilotWindow._make(torch.from_numpy(np.array(part))[None] for part in parts)

    def response(self, times):
        """[time, antenna, tone, cell]."""
        turns = np.exp(2j * np.pi * times[:, None] * SHIFT)
        slopes = np.exp(-2j * np.pi * np.arange(TONES)[:, None] * np.arange(DELAYS) / BAND.delays)
        return np.einsum("tv,am,kd->takvmd", turns, self.modes, slopes).reshape(len(times), ANTENNAS, TONES, -1)

    def inverse(self):
        return np.linalg.inv(self.phi * self.cells.ravel() @ self.phi.conj().T + np.diag(self.noise))

    def posterior(self):
        response = self.response(TIMES)
        cross = response * self.cells.ravel() @ self.phi.conj().T
        gain = cross @ self.inverse()
        return gain @ self.y, abs(response) ** 2 @ self.cells.ravel() - (gain * cross.conj()).real.sum(-1)

    def system(self, cells=None):
        layout, profile = layout_of(self.window), np.pad(self.cells.sum((0, 1)), (0, BAND.delays - DELAYS))
        basis = basis_for(torch.from_numpy(profile / profile.sum())[None], layout.template, BAND)
        times = Times(torch.from_numpy(TIMES), torch.ones(1, len(TIMES), LINES, dtype=torch.float64))
        cells = torch.from_numpy(self.cells)[None] if cells is None else cells
        return WindowSystem(self.window, layout, BAND, basis, torch.from_numpy(self.modes)[None], cells, times)

    def mean(self, system):
        return system.modes @ system.mean(solve(system, system.pilots(self.window), 80, 0.0).score)[0]


def swept(modes, rng):
    return np.stack([modes.conj().T[[snapshot % ANTENNAS]] * np.exp(1j * snapshot) for snapshot in range(5)])


def any_beams(modes, rng):
    return normal(rng, 5, 3, ANTENNAS) / ANTENNAS**0.5


@pytest.mark.parametrize("beams", [None, swept], ids=["antennas", "swept"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_mean_at_any_time_is_the_dense_posteriors(pattern, beams):
    dense = Dense(PATTERNS[pattern], separable=False, beams=beams)
    assert (system := dense.system()).regular
    assert_close(dense.mean(system), dense.posterior()[0], 1e-3)


@pytest.fixture
def mode_by_mode(monkeypatch):
    monkeypatch.setattr("unfolded_et.engines.spectral.descent.MANY_MODES", ANTENNAS)


def test_a_weak_mode_is_left_after_one_step_and_loses_nothing(mode_by_mode):
    dense = Dense(PATTERNS["hops"], separable=False, powers=(1e-4, 1))
    system, every = dense.system(), torch.tensor([True])
    residual = first_step(system, z := system.pilots(dense.window), every)[1]
    assert Unsolved.of(system, residual, 1e-4, every).index.flatten().tolist() == [1]
    mean = system.modes.mH @ torch.from_numpy(dense.posterior()[0])
    for mode in range(ANTENNAS):
        assert_close(system.mean(solve(system, z, 80, 1e-4).score)[0, :, mode], mean[:, mode], 0.01)


@pytest.mark.parametrize("pattern", ["comb", "hops"])
def test_however_loose_the_tolerance_every_mode_takes_a_step(pattern, mode_by_mode):
    """The spectra would take a mode without a score for an empty one."""
    dense = Dense(PATTERNS[pattern], separable=False, powers=(1e-4, 1))
    system = dense.system()
    z = system.pilots(dense.window)
    loose, exact = (solve(system, z, 80, tolerance).score.abs().sum((0, 1, 3)) for tolerance in (1e3, 0.0))
    assert (loose > 0.1 * exact).all()


def test_syncs_and_channel_are_solved_together_though_a_weak_mode_is_left_to_its_blocks(mode_by_mode, monkeypatch):
    monkeypatch.setattr("unfolded_et.engines.spectral.radio.tolerance", lambda system: torch.tensor([1e-4]))
    monkeypatch.setattr("unfolded_et.engines.spectral.radio.JOINT_TOLERANCE", 0.0)
    dense = Dense(PATTERNS["hops"], separable=False, powers=(1e-4, 1))
    system, turned = dense.system(), 1j * dense.y[:, None] * np.eye(5).repeat(ANTENNAS * 4, 0)
    weighted = 2 * turned.conj().T @ dense.inverse()
    exact = -np.linalg.solve((weighted @ turned).real + np.eye(5), (weighted @ dense.y).real)

    # Only the phases are free, under a standard normal prior once `posterior` has added its term for a common move.
    z, zeros = system.pilots(dense.window), torch.zeros(1, 3, 5, dtype=torch.float64)
    moves = Moves(torch.stack([1j * z, 0 * z, 0 * z], 1))
    curvature, free = moves.curvature(system.inverse), (torch.arange(15) < 5).double()[None]
    prior = SyncPrior(zeros.flatten(1), torch.eye(15) - (curvature[0].diagonal().mean() + 1), free)
    likelihood = Likelihood(zeros, zeros, curvature, *[None] * 4)
    assert_close(jointly(system, z, moves, likelihood, prior, 40, torch.tensor([True]))[0][0, 0], exact, 0.01)


def test_on_a_fixed_comb_the_blocks_give_the_precision_the_variance_and_the_estimate():
    dense = Dense(PATTERNS["comb"], separable=True)
    system, (mean, variance) = dense.system(), dense.posterior()
    assert_close(system.precision().flatten(), (dense.phi.conj() * (dense.inverse() @ dense.phi)).real.sum(0), 2e-3)
    np.testing.assert_allclose(system.variance[0, 0], variance, rtol=0.02)
    assert_close((system.modes @ system.remainder(system.pilots(dense.window)))[0], mean[0], 0.01)


def test_the_blocks_also_estimate_the_beams_that_the_newest_snapshot_does_not_hear():
    dense = Dense(PATTERNS["comb"], separable=True, beams=swept)
    system = dense.system()
    assert_close((system.modes @ system.remainder(system.pilots(dense.window)))[0], dense.posterior()[0][0], 0.01)


def test_on_hops_the_variance_is_hardly_ever_low_and_marks_a_band_that_was_never_heard():
    dense = Dense([[0, 1, 2], [3, 4, 5]] * 2 + [[0, 1, 2]], separable=True)
    claimed, exact = dense.system().variance[0, 0].numpy(), dense.posterior()[1]
    assert (claimed > 0.85 * exact).all() and (claimed[..., 8:] < 1.5 * exact[..., 8:]).all()
    assert exact[0, :, 8:].min() > 10 * exact[0, :, :3].max()


@pytest.mark.parametrize(
    "case", [{"missing": [(0, 0, 3), (0, 1, 7), (2, 1), (3, 0, 1)]}, {"beams": any_beams}], ids=["masked", "beams"]
)
def test_an_irregular_window_is_completed_to_the_dense_posterior(case):
    dense = Dense(PATTERNS["comb"], separable=True, **case)
    assert not (system := dense.system()).regular
    assert_close(dense.mean(system), dense.posterior()[0], 0.01)


def test_probes_find_a_hole_that_the_blocks_miss():
    dense = Dense([range(TONES)] * 5, separable=True, missing=[np.s_[:, 0, 6:], np.s_[:, 1, 5:], np.s_[4, :, 0]])
    system, exact = dense.system(), dense.posterior()[1][0]
    probed = torch.stack([probed_variance(system, seed, 5, torch.zeros(1))[0, 0] for seed in range(20)]).mean(0)
    assert 0.6 < probed.sum() / exact.sum() < 1.3


def test_the_score_has_the_right_gradient(monkeypatch):
    monkeypatch.setattr("unfolded_et.engines.spectral.descent.BACKWARD_ITERATIONS", 80)
    monkeypatch.setattr("unfolded_et.engines.spectral.system.LOADING", 0.0)
    dense = Dense(PATTERNS["hops"], separable=False)

    def estimate(by_delay):
        return dense.mean(dense.system(torch.from_numpy(dense.cells)[None] * by_delay))[0, 0, :2]

    assert torch.autograd.gradcheck(estimate, torch.ones(DELAYS, dtype=torch.float64, requires_grad=True), atol=1e-4)
