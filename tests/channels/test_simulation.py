"""The tracking protocol's channels and the sounding of any channel."""

import numpy as np
import pytest
import torch
from helpers import assert_close, channel_matrix

from unfolded_et.channels.protocol import read_protocol
from unfolded_et.channels.sounding import Sounding, whole

kinds = pytest.mark.parametrize("kind", ["gaussian", "random", "comb"])


@pytest.fixture(scope="module")
def truth():
    return read_protocol("tracking").draw(60, 5)


def test_ordinary_epochs_change_three_of_ten_gains(truth):
    assert truth.x.shape == (60, 50, 128) and (truth.x.count_nonzero(-1) == 10).all()
    change = truth.x.diff(dim=1)[:, [t - 2 for t in range(2, 51) if t not in (15, 28, 39)]]
    assert (change.count_nonzero(-1) == 3).all()
    assert change[change != 0].abs().square().mean() == pytest.approx(0.06**2, rel=0.05)


@pytest.mark.parametrize("epoch", [15, 39])
def test_swaps_replace_two_paths(truth, epoch):
    before, after = truth.x[:, epoch - 2], truth.x[:, epoch - 1]
    born = (before == 0) & (after != 0)
    assert (born.sum(-1) == 2).all() and ((before != after).sum(-1) == 4).all()
    assert after[born].abs().square().mean() == pytest.approx(0.1, rel=0.3)


def test_blockage_weakens_five_paths_and_turns_all(truth):
    before, after = truth.x[:, 26], truth.x[:, 27]
    ratio = (after[before != 0] / before[before != 0]).reshape(60, 10) / 1j
    assert ratio.imag.abs().max() < 1e-5
    assert_close(ratio.real.sort().values, np.tile([0.25] * 5 + [1] * 5, (60, 1)), 1e-5)


def test_the_map_is_20_db_off_on_the_support(truth):
    assert torch.equal(truth.x0 != 0, truth.x[:, 0] != 0)
    assert (truth.x0 - truth.x[:, 0]).abs().square().sum(-1).mean() == pytest.approx(0.01 + 3 * 0.06**2, rel=0.15)
    assert truth.x[:, 0].abs().square().sum(-1).mean() == pytest.approx(1, rel=0.05)


def test_a_trajectory_depends_on_its_seed_and_position_only(truth):
    assert torch.equal(read_protocol("tracking").draw(2, 5).x, truth.x[:2])
    assert not torch.equal(read_protocol("tracking").draw(2, 6).x, truth.x[:2])


@kinds
@pytest.mark.parametrize("noise", ["per-epoch", "fixed"])
def test_pilots_have_the_stated_snr(truth, kind, noise):
    x = 1e-4 * truth.x[:12, :12]
    pilots = whole(Sounding(snr_db=7.0, kind=kind, noise=noise).epochs(x, truth.grid, 1))
    if kind == "gaussian":
        phi = pilots.phi
        assert_close(phi.norm(dim=-2), np.ones((12, 12, 128)), 1e-5)
    else:
        phi = torch.from_numpy(channel_matrix(truth.grid)).to(x)[pilots.pilot_index]
        assert (pilots.pilot_index.sort().values.diff() > 0).all()
    assert phi.shape == (12, 12, 34, 128) and not torch.equal(phi[:, 0], phi[:, 1])
    clean = (phi @ x[..., None])[..., 0]
    signal = clean.abs().square().mean(-1)
    assert ((pilots.y - clean).abs().square().mean(-1) / pilots.noise_var).mean() == pytest.approx(1, rel=0.06)
    if noise == "per-epoch":
        assert_close(pilots.noise_var, signal / 10**0.7, 1e-4)
    else:
        assert not pilots.noise_var.diff().any()
        assert (signal / pilots.noise_var).mean() == pytest.approx(10**0.7, rel=0.06)


@kinds
def test_pilots_depend_on_the_seed_and_not_on_the_chunk(truth, kind):
    x, sounding = truth.x[:4, :3], Sounding(kind=kind)
    y = whole(sounding.epochs(x, truth.grid, 1)).y
    assert_close(whole(sounding.epochs(x[2:], truth.grid, 1, first=2)).y, y[2:], 1e-5)
    assert not torch.allclose(whole(sounding.epochs(x, truth.grid, 2)).y, y)
