import math
import runpy
import sys
from functools import cache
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


@pytest.fixture(scope="module", params=["learned", "unrolled"])
def twin(request):
    return et.load(request.param)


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
def test_every_link_is_followed_through_the_slot_with_an_honest_variance(twin, precision):
    grid = grid_of(users=2, streams=2, precision=precision)
    estimator = et.SionnaEstimator(grid, twin, precision=precision)
    assert isinstance(estimator, phy.ofdm.BaseChannelEstimator)
    error, claimed = last_slot(estimator, grid, 4, 0.01, links=(2, 2, 2))
    # One estimate for the whole slot would leave -17 dB.
    assert db(error) < -24 and abs(db(claimed) - db(error)) < 3
    assert db(error.mean((2, 5, 6)).max()) < -19


@pytest.mark.parametrize("pilot_symbols, symbols, period", [([3], 7, 14), ([0, 1, 13], 14, 14), (range(18), 19, 19)])
def test_any_pilot_symbols(twin, pilot_symbols, symbols, period):
    grid = grid_of(pilot_symbols, symbols=symbols)
    estimator = et.SionnaEstimator(grid, twin, slot_period=period)
    error, _ = last_slot(estimator, grid, math.ceil(9 / len(pilot_symbols)), 0.01, period=period)
    assert db(error) < -22


def test_early_symbols_gain_from_the_slot_s_later_pilots(twin):
    alone, helped = (
        last_slot(et.SionnaEstimator(grid, twin), grid, 1, 0.01)[0][..., 5, :]
        for grid in (grid_of([2]), grid_of([2, 8]))
    )
    assert db(helped) < db(alone) - 3


def test_a_phase_jump_between_slots_is_followed(twin):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, twin)
    for slot, (y, h) in enumerate(slots(grid, 6, 0.01, doppler=0.001)):
        turn = 1j ** (slot * slot + slot // 2)
        error = power(estimator(y * turn, 0.01)[0] - h * turn)
    assert db(error) < -22


@cache
def pusch(slot=0, pilot_symbols=1, blocks=4):
    config = phy.nr.PUSCHConfig(n_size_bwp=blocks)
    config.carrier.subcarrier_spacing, config.carrier.slot_number = 30, slot
    config.dmrs.additional_position = pilot_symbols - 1
    return phy.nr.PUSCHTransmitter(config)


def tdl(grid, count, links=6):
    """The true channels of so many slots of one draw, at 3 km/h."""
    fading = phy.channel.tr38901.TDL("C", 300e-9, 3.5e9, min_speed=0.8, num_rx_ant=4)
    gains, delays = fading(links, 14 * count, 1 / grid.ofdm_symbol_duration)
    frequencies = phy.channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    return phy.channel.cir_to_ofdm_channel(frequencies, gains, delays).split(14, -2)


def on_pusch(estimator, channels, snr_db, first=0, numbered=False, told=False, **options):
    """In dB from the `first` slot on: the error of Sionna's LS, the estimator's, and what that one claims."""
    no, found = 10 ** (-snr_db / 10), []
    for slot, h in enumerate(channels):
        transmitter = pusch(slot * numbered, **options)
        grid, y = transmitter.resource_grid, phy.channel.ApplyOFDMChannel()(transmitter(len(h))[0], h, no)
        ls = phy.nr.PUSCHLSChannelEstimator(grid, 1, options.get("pilot_symbols", 1) - 1, 2, "lin")(y, no)[0]
        h_hat, err_var = estimator(y, no, pilots=grid.pilot_pattern.pilots if told else None)
        found.append(torch.stack([power(ls - h), power(h_hat - h), err_var]))
    return [db(part) for part in torch.stack(found[first:], 1)]


def turns(*shape):
    return torch.exp(2j * math.pi * torch.rand(shape, generator=torch.Generator().manual_seed(3)))


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_links_that_are_drawn_anew_restart_by_themselves_and_the_others_go_on(learned, snr_db):
    grid, no = pusch().resource_grid, 10 ** (-snr_db / 10)
    estimator, errors = et.SionnaEstimator(grid, learned), []
    for steady in tdl(grid, 6):
        h = torch.cat([steady, tdl(grid, 1)[0]])
        y = phy.channel.ApplyOFDMChannel()(pusch()(12)[0], h, no)
        errors.append(
            torch.stack([power(each(y, no)[0] - h) for each in (estimator, et.SionnaEstimator(grid, learned))])
        )
    kept, reset = torch.stack(errors[3:], 2)
    assert db(kept[:6]) < db(reset[:6]) - 2.5 and db(kept[6:]) < db(reset[6:]) + 0.3


def test_a_new_phase_in_each_slot_is_not_taken_for_a_cfo(twin):
    grid = pusch().resource_grid
    channels = (h * turn for h, turn in zip(tdl(grid, 6, 12), turns(6, 12, 1, 1, 1, 1, 1, 1), strict=True))
    ls, error, claimed = on_pusch(et.SionnaEstimator(grid, twin), channels, 20, 1)
    assert error < ls - 5 and abs(claimed - error) < 4


@pytest.mark.parametrize(("bundle", "lead"), [(None, 0), (2, 4)])
def test_a_precoder_may_change_between_bundles(learned, bundle, lead):
    grid = pusch(blocks=6).resource_grid
    precoders = turns(5, 6, 1, 1, 1, 1, 1, 3).repeat_interleave(24, -1)
    channels = (h * turn for h, turn in zip(tdl(grid, 5), precoders, strict=True))
    ls, error, claimed = on_pusch(et.SionnaEstimator(grid, learned, bundle=bundle), channels, 10, 2, blocks=6)
    assert error < ls - lead and abs(claimed - error) < 4


@pytest.mark.parametrize("told", [True, False])
def test_another_slots_dmrs_is_right_if_given_and_else_admitted(twin, told):
    grid = pusch().resource_grid
    ls, error, claimed = on_pusch(et.SionnaEstimator(grid, twin), tdl(grid, 3), 10, 1, numbered=True, told=told)
    assert abs(claimed - error) < 4 and (error < ls - 3) == told


@pytest.mark.parametrize(
    ("hertz", "phase_noise", "pilot_symbols", "scored"),
    [(1000, 0, 2, range(1)), (300, 0, 1, range(2, 4)), (300, 0, 1, range(6, 8)), (0, 0.04, 2, range(3, 6))],
)
def test_the_variance_admits_the_turns_that_the_pilots_show(twin, hertz, phase_noise, pilot_symbols, scored):
    grid, generator = pusch(pilot_symbols=pilot_symbols).resource_grid, torch.Generator().manual_seed(4)
    steps = phase_noise * torch.randn(6, 1, 1, 1, 1, 14 * scored.stop, 1, generator=generator)
    phases = (steps + 2 * math.pi * hertz * grid.ofdm_symbol_duration).cumsum(-2).split(14, -2)
    channels = (h * torch.exp(1j * phase) for h, phase in zip(tdl(grid, scored.stop), phases, strict=True))
    estimator = et.SionnaEstimator(grid, twin)
    ls, error, claimed = on_pusch(estimator, channels, 25, scored.start, pilot_symbols=pilot_symbols)
    assert error < ls + 0.1 and abs(claimed - error) < 4


def test_the_variance_admits_what_symbols_spill_into_each_other():
    from benchmarks.sionna_ports import Case, run_case

    row = run_case("learned", Case("time", 30), 4)
    assert (
        float(row["err_var"]) > float(row["twin"]) - 4 and float(row["err_var there"]) > float(row["at the edges"]) - 4
    )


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


def test_pilots_of_any_size_may_change_between_slots(twin):
    grid = grid_of()
    estimator = et.SionnaEstimator(grid, twin)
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
    with pytest.raises(et.InputError, match="bundle is 0"):
        et.SionnaEstimator(grid, learned, bundle=0)
    with pytest.raises(et.InputError, match="pilots has shape"):
        estimator(y, 0.1, pilots=grid.pilot_pattern.pilots[..., 1:])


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


def test_the_bits_loss_reaches_the_unrolled_weights():
    config = phy.nr.PUSCHConfig(n_size_bwp=2, num_layers=2, num_antenna_ports=2)
    config.dmrs.additional_position = 1
    transmitter, twin = phy.nr.PUSCHTransmitter(config, precision="double"), et.load("unrolled").double()
    grid, weights = transmitter.resource_grid, twin.controller.bins.head.bias.requires_grad_()
    ((y, _),) = slots(grid, 1, 0.1, links=(2, 1, 4))
    streams = phy.mimo.StreamManagement(torch.ones(1, 1).numpy(), 2)
    detector = phy.ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 2, precision="double")

    def loss():
        estimator = et.SionnaEstimator(grid, twin, differentiable=True, precision="double")
        return torch.nn.functional.softplus(detector(y, *estimator(y, 0.1), y.real.new_tensor(0.1))).mean()

    (slope,), step = torch.autograd.grad(before := loss(), weights), torch.linspace(-1e-6, 1e-6, len(weights))
    with torch.no_grad():
        weights += step
        assert float(loss() - before) == pytest.approx(float(slope @ step.double()), rel=0.01, abs=0)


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


def test_the_leaderboards_scenario_gives_its_published_ls_curve():
    from benchmarks import sionna_bench

    found = sionna_bench.run([], [0], 16, sionna_bench.TEST_SEED, decode=False)[sionna_bench.LS][0]
    error = sionna_bench.nmse_db(found.error, found.energy)
    assert abs(error.mean - sionna_bench.PUBLISHED["LS, published"][0][0]) < error.ci95 < 1


def test_the_example_decodes_two_ports_of_one_cdm_group(tmp_path, monkeypatch):
    options = "--snr -12 12 --links 2 --slots 1 --warm-up 1 --out"
    monkeypatch.setattr(sys, "argv", ["sionna_link.py", *options.split(), str(tmp_path / "bler.png")])
    bler = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sionna_link.py"))["bler"]
    assert [rates.tolist() for rates in bler.values()] == [[1, 0]] * 4 and (tmp_path / "bler.png").is_file()
