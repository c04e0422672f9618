import math
import runpy
import sys
from pathlib import Path

import pytest
import torch

import unfolded_et as et
from unfolded_et.channels.sionna_channels import _own_sionna_settings
from unfolded_et.sensing.tensors import power

phy = pytest.importorskip("sionna.phy")


@pytest.fixture(scope="module")
def learned():
    return et.load("learned")


@pytest.fixture(autouse=True)
def seeded(torch_solvers):
    with _own_sionna_settings(0):
        yield


def grid_of(pilot_symbols=(2, 11), users=1, streams=1, symbols=14, precision=None):
    options = {"num_guard_carriers": (3, 4), "dc_null": True, "pilot_pattern": "kronecker", "precision": precision}
    return phy.ofdm.ResourceGrid(
        symbols, 40, 30e3, users, streams, pilot_ofdm_symbol_indices=list(pilot_symbols), **options
    )


def slots(grid, count, no, links=(1, 1, 2), doppler=0.01, period=None):
    """Received slots and their true channels. Each has two paths, with up to `doppler` cycles per symbol."""
    generator = torch.Generator().manual_seed(1)
    shape = 2, *links, grid.num_tx, grid.num_streams_per_tx, 1, 1
    turn, shift, delay = torch.rand(3, *shape, generator=generator, dtype=grid.dtype)
    data = torch.ones(1, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols, dtype=grid.cdtype)
    x = phy.ofdm.ResourceGridMapper(grid, precision=grid.precision)(data)[0]
    no = torch.as_tensor(no)
    for slot in range(count):
        time = slot * (period or grid.num_ofdm_symbols) + torch.arange(grid.num_ofdm_symbols).unsqueeze(-1)
        cycles = turn + doppler * (2 * shift - 1) * time - 0.02 * delay * torch.arange(grid.fft_size)
        h = torch.exp(2j * math.pi * cycles).sum(0) / math.sqrt(2)
        y = (h * x).sum((3, 4))
        noise = torch.randn(y.shape, dtype=y.dtype, generator=generator)
        yield y + noise * no.sqrt().view(no.shape + (1,) * (5 - no.ndim)), h[..., grid.effective_subcarrier_ind]


def last_slot(estimator, grid, count, no, **options):
    """The error's power and the claimed variance."""
    for y, h in slots(grid, count, no, **options):
        h_hat, err_var = estimator(y, no)
        assert h_hat.shape == err_var.shape == h.shape and (h_hat.dtype, err_var.dtype) == (grid.cdtype, grid.dtype)
    return power(h_hat - h), err_var


def db(values):
    return 10 * math.log10(values.mean())


@pytest.mark.parametrize("precision", ["single", "double"])
def test_every_link_is_followed_through_the_slot_with_an_honest_variance(learned, precision):
    grid = grid_of(users=2, streams=2, precision=precision)
    estimator = et.SionnaEstimator(grid, learned, precision=precision)
    assert isinstance(estimator, phy.ofdm.BaseChannelEstimator)
    error, claimed = last_slot(estimator, grid, 4, 0.01, links=(2, 2, 2))
    # One estimate for the whole slot would leave -17 dB.
    assert db(error) < -24 and abs(db(claimed) - db(error)) < 3
    assert db(error.mean((2, 5, 6)).max()) < -19


@pytest.mark.parametrize("pilot_symbols, symbols, period", [([3], 7, 14), ([0, 1, 13], 14, 14), (range(18), 19, 19)])
def test_any_pilot_symbols(learned, pilot_symbols, symbols, period):
    grid = grid_of(pilot_symbols, symbols=symbols)
    estimator = et.SionnaEstimator(grid, learned, slot_period=period)
    error, _ = last_slot(estimator, grid, math.ceil(9 / len(pilot_symbols)), 0.01, period=period)
    assert db(error) < -22


def test_early_symbols_gain_from_the_slot_s_later_pilots(learned):
    alone, helped = (
        last_slot(et.SionnaEstimator(grid, learned), grid, 1, 0.01)[0][..., 5, :]
        for grid in (grid_of([2]), grid_of([2, 8]))
    )
    assert db(helped) < db(alone) - 3


def test_a_phase_jump_between_slots_is_followed(learned):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, learned)
    for slot, (y, h) in enumerate(slots(grid, 6, 0.01, doppler=0.001)):
        turn = 1j ** (slot * slot + slot // 2)
        error = power(estimator(y * turn, 0.01)[0] - h * turn)
    assert db(error) < -22


def test_a_channel_drawn_anew_starts_afresh(learned):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, learned)
    (before, _), (y, _) = slots(grid, 2, 0.1, links=(4, 1, 4))
    estimator(before.roll(1, 0), 0.1)
    torch.testing.assert_close(estimator(y, 0.1), et.SionnaEstimator(grid, learned)(y, 0.1))


def test_noise_in_every_shape(learned):
    grid = grid_of([2])
    ((y, _),) = slots(grid, 1, 0.1, links=(2, 3, 4))
    expected = et.SionnaEstimator(grid, learned)(y, 0.1)
    for shape in (), (1,), (2,), (2, 3), (2, 3, 4):
        torch.testing.assert_close(et.SionnaEstimator(grid, learned)(y, torch.full(shape, 0.1)), expected)
    no = torch.tensor([[[1e-3, 1e-1]], [[1e-1, 1e-3]]])
    for result in last_slot(et.SionnaEstimator(grid, learned), grid, 2, no, links=(2, 1, 2), doppler=0):
        at_pilots = result[..., 2, :].mean((3, 4, 5))
        assert db(at_pilots[no < 0.01]) < db(at_pilots[no > 0.01]) - 12
    assert db(last_slot(et.SionnaEstimator(grid, learned), grid, 2, 0.0, doppler=0)[0][..., 2, :]) < -35


def test_pilots_of_any_size_may_change_between_slots(learned):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, learned)
    grid.pilot_pattern.pilots = grid.pilot_pattern.pilots * torch.linspace(0.5, 2, 64) * 1j
    assert db(last_slot(estimator, grid, 3, 0.01)[0]) < -22


@pytest.mark.parametrize("model", ["ls", "interpolate", "paper"])
def test_other_models_join_their_estimates_by_lines(model):
    grid = grid_of([2, 10])
    ((y, h),) = slots(grid, 1, 1e-3)
    h_hat, err_var = et.SionnaEstimator(grid, model)(y, 1e-3)
    torch.testing.assert_close(h_hat[..., 6, :], h_hat[..., [2, 10], :].mean(-2))
    assert db(power(h_hat - h)) < -8 and err_var[..., 6, :].mean() > err_var[..., 10, :].mean() > 0


def test_reset_and_bad_input(learned):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, learned)
    ((y, _),) = slots(grid, 1, 0.1, links=(2, 1, 2))
    first = estimator(y, 0.1)
    for slot, no, message in [
        (y[:1], 0.1, r"batch size.*reset\(\)"),
        (y[..., 1:], 0.1, "y has shape"),
        (y, torch.ones(3), "no has shape"),
        (y, -1.0, "^no "),
    ]:
        with pytest.raises(et.InputError, match=message):
            estimator(slot, no)
    assert not torch.allclose(estimator(y, 0.1)[0], first[0])
    estimator.reset()
    torch.testing.assert_close(estimator(y, 0.1), first)
    with pytest.raises(et.InputError, match="slot_period"):
        et.SionnaEstimator(grid, learned, slot_period=13)


def test_gradients_flow_only_when_asked(learned):
    grid = grid_of(precision="double")
    (before, _), (y, h) = slots(grid, 2, 0.01)
    direction = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(2))

    def loss(step, differentiable=True):
        estimator = et.SionnaEstimator(grid, learned, differentiable=differentiable, precision="double")
        estimator(before, 0.01)
        return (estimator(y + step * (y + direction / 10), 0.01)[0] * h.conj()).real.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert not loss(step, False).requires_grad
    (slope,) = torch.autograd.grad(loss(step), step)
    assert float(slope) == pytest.approx(float(loss(1e-4, False) - loss(-1e-4, False)) / 2e-4, rel=0.2)


def test_a_batch_that_cannot_fit_is_refused(learned, monkeypatch):
    monkeypatch.setattr("unfolded_et.memory.available_bytes", lambda: 1e6)
    grid = grid_of()
    with pytest.raises(et.InputError, match="lower the batch size"):
        last_slot(et.SionnaEstimator(grid, learned), grid, 1, 0.1, links=(8, 1, 2))


def test_only_the_estimator_needs_sionna(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.ofdm", None)
    monkeypatch.delitem(sys.modules, "unfolded_et.link.estimator", raising=False)
    assert all(getattr(et, name) for name in (*et.__all__, *dir(et)))
    with pytest.raises(et.InputError, match="SionnaEstimator needs the extra"):
        et.SionnaEstimator(None)


def test_the_example_decodes_two_ports_of_one_cdm_group(tmp_path, monkeypatch):
    options = "--snr -12 12 --links 2 --slots 1 --warm-up 1 --out"
    monkeypatch.setattr(sys, "argv", ["sionna_link.py", *options.split(), str(tmp_path / "bler.png")])
    bler = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sionna_link.py"))["bler"]
    assert [rates.tolist() for rates in bler.values()] == [[1, 0]] * 4 and (tmp_path / "bler.png").is_file()
