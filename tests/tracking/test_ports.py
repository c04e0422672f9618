"""`symbols`: ports that share their pilots."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import assert_close, model

import unfolded_et as et
from unfolded_et.radio.ports.mixture import Mixture
from unfolded_et.radio.ports.record import new_record
from unfolded_et.radio.ports.separation import Separation
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.twin.inputs import check_observation

pytestmark = pytest.mark.usefixtures("torch_solvers")
NOISE = 0.01


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def shared(ports=2, epochs=8, subcarriers=96, hops=1, levels=1.0, latest=0.03, receivers=1, paths=3, decay=0):
    """Links [B P,T,A,K] on comb 2, and a tracker's arguments. Ports take shifts of one QPSK sequence."""
    generator = torch.Generator().manual_seed(1)
    turn, doppler, angle, delay = torch.rand(4, paths, receivers * ports, 1, 1, 1, generator=generator).double()
    t, a, k = torch.meshgrid(*map(torch.arange, (epochs, 2, subcarriers)), indexing="ij")
    size = (-decay * delay).softmax(0).sqrt()
    channel = (size * phasor(math.tau * (turn + 0.02 * doppler * t + angle * a - latest * delay * k))).sum(0)
    tones = torch.arange(0, subcarriers, 2).view(hops, -1)[torch.arange(epochs) % hops]
    cycles = torch.randint(4, (epochs, 1, tones.shape[1]), generator=generator) / 4
    cycles = cycles + torch.outer(torch.arange(ports), torch.arange(tones.shape[1])).double() / ports
    symbols = phasor(math.tau * cycles) * torch.tensor(levels).view(-1, 1)
    heard = channel.take_along_dim(tones[None, :, None], -1).unflatten(0, (receivers, ports))
    y = (heard * symbols.transpose(0, 1).unsqueeze(2)).sum(1)
    y = y + math.sqrt(NOISE) * normal(*y.shape)
    return channel, {"y": y, "symbols": symbols, "tones": tones, "grid": (2, subcarriers), "noise_var": NOISE}


def alone(channel, pilots):
    """The same links, each with the pilots to itself."""
    y = channel.take_along_dim(pilots["tones"][None, :, None], -1)
    return pilots | {"y": y + math.sqrt(NOISE) * normal(*y.shape), "symbols": None}


def db(powers):
    """Per link, over the last four epochs."""
    return 10 * powers[:, -4:].mean((1, 2, 3)).log10()


def test_the_mixture_is_the_dense_gaussian_posterior():
    symbols, profile, y = normal(1, 1, 3, 10), power(normal(1, 3, 480, seed=1)) ** 4 / 1e4, normal(1, 1, 2, 10, seed=2)
    mixture = Mixture(symbols, profile, torch.tensor([0.25]).double())
    paths = phasor(-math.tau / 480 * torch.outer(torch.arange(10), torch.arange(480)).double())
    each = torch.stack(
        [(s[:, None] * paths * p) @ (s[:, None] * paths).mH for s, p in zip(symbols[0, 0], profile[0], strict=True)]
    )
    total = each.sum(0) + 0.25 * torch.eye(10).double()
    others = each.sum(0) - each
    assert_close(mixture.others(y)[0, 0], (others @ torch.linalg.solve(total, y[0, 0].mT)).mT)
    covariance_of_errors = -each @ torch.linalg.solve(total, others)
    leak = -covariance_of_errors.diagonal(0, -2, -1).real / power(symbols[0, 0])
    assert_close(mixture.leak()[0, 0], leak.relu())
    completed, variance = mixture.completed(y, (torch.arange(10) >= 8).expand(y.shape))
    weights = torch.linalg.solve(total[:8, :8], total[:8, 8:]).mH
    assert_close(completed[0, 0, :, 8:], y[0, 0, :, :8] @ weights.mT)
    assert_close(variance[0, 0, 0, 8:], (total[8:, 8:] - weights @ total[:8, 8:]).diagonal().real)


@pytest.mark.parametrize("name", ["learned", "interpolate"])
def test_one_port_only_spares_the_division(name):
    _, pilots = shared(1, epochs=3, levels=2.0)
    divided = pilots | {"y": pilots["y"] / pilots["symbols"], "symbols": None, "noise_var": NOISE / 4}
    track, expected = model(name)(**pilots), model(name)(**divided)
    assert_close(track.H_hat, expected.H_hat, 1e-6)
    assert_close(track.H_variance, expected.H_variance, 1e-6)


def test_a_faint_symbol_is_left_out():
    _, pilots = shared(1, epochs=1)
    pilots["symbols"][..., 5] *= 1e-3
    expected = model("interpolate")(**pilots, mask=torch.arange(48) != 5)
    assert_close(model("interpolate")(**pilots).H_hat, expected.H_hat)


@pytest.mark.parametrize(
    "settings",
    [{"ports": 4}, {"levels": (10.0, 1.0)}, {"hops": 2}, {"subcarriers": 400}],
    ids=["four", "unequal", "hops", "stretches"],
)
def test_ports_lose_little_and_know_their_error(settings):
    channel, pilots = shared(**settings)
    track = model("learned")(**pilots)
    error = db(power(track.H_hat - channel))
    assert (error < db(power(model("learned")(**alone(channel, pilots)).H_hat - channel)) + 3).all()
    assert (error - db(track.H_variance)).abs().max() < 4


@pytest.mark.parametrize(("ports", "subcarriers"), [(12, 48), (6, 24)])
def test_ports_that_fill_the_range_are_not_taken_for_noise(ports, subcarriers):
    channel, pilots = shared(ports, epochs=4, subcarriers=subcarriers, latest=0.005)
    error, despread = (power(model(name)(**pilots).H_hat - channel).mean() for name in ("learned", "denoise"))
    assert error < despread


def test_a_true_delay_range_does_not_move_paths_to_another_port():
    channel, pilots = shared(4, epochs=4)
    tracks = (model("learned")(**pilots, delay_range=hint) for hint in (None, (-0.1, 0.25)))
    plain, hinted = (power(track.H_hat - channel).mean() for track in tracks)
    assert hinted < 1.1 * plain


def test_the_variance_counts_what_leaks_where_delays_overlap():
    """The profiles decay. A lone strong path beyond a port's share is the next port's for all that pilots can tell."""
    channel, pilots = shared(4, latest=0.2, receivers=2, paths=24, decay=3)
    track = model("learned")(**pilots)
    error, claimed = power(track.H_hat - channel)[:, -4:].mean(), track.H_variance[:, -4:].mean()
    assert error > 10 * NOISE and 1 / 4 < error / claimed < 4


@pytest.mark.parametrize("name", ["interpolate", "wiener", "denoise"])
def test_baselines_despread(name):
    channel, pilots = shared(epochs=4)
    track = model(name)(**pilots)
    assert db(power(track.H_hat - channel)).max() < -17 and track.state.port is None


def test_a_saved_state_goes_on_and_receivers_do_not_meet(tmp_path):
    twin, (_, pilots) = model("learned"), shared(epochs=4, receivers=2)
    whole = twin(**pilots)
    first = twin(**pilots | {"y": pilots["y"][1:, :3], "symbols": pilots["symbols"][:3], "tones": pilots["tones"][:3]})
    twin.save_state(first.state, tmp_path / "state")
    last = {"symbols": pilots["symbols"][3], "tones": pilots["tones"][3], "noise_var": NOISE}
    state = twin.step(twin.load_state(tmp_path / "state"), pilots["y"][1:, 3], **last)
    assert_close(state.H_hat, whole.H_hat[2:, 3], 1e-4)
    assert_close(state.H_variance, whole.H_variance[2:, 3], 1e-4)


def test_held_out_pilots_reach_no_other():
    _, pilots = shared(epochs=1)
    given = pilots["y"][:, 0], None, NOISE, None, None, pilots["grid"]
    observation = check_observation("B", True, *given, tones=pilots["tones"][0], symbols=pilots["symbols"][0])
    held = (torch.arange(96) % 7 == 3).expand(2, -1)
    separation = Separation(observation, new_record(observation.noise_var, 96))
    other = replace(separation, observation=observation._replace(y=observation.y + 9 * held))
    assert torch.equal(separation.without(held).y[~held], other.without(held).y[~held])
    assert not torch.allclose(separation.whole().y[~held], other.whole().y[~held], atol=0.01)


def test_silent_ports_lost_packets_and_masked_tones():
    channel, pilots = shared(epochs=10)
    heard = channel[0, 3][:, pilots["tones"][3]] * pilots["symbols"][3, 0]
    pilots["y"][0, 3], pilots["symbols"][3, 1], pilots["y"][0, 4] = heard + 0.1 * normal(2, 48), 0, 0
    mask = torch.ones(10, 48, dtype=torch.bool)
    mask[5, 10:14], pilots["y"][0, 5, :, 10:14] = False, math.nan
    track = model("learned")(**pilots | {"noise_var": None}, mask=mask)
    assert track.decision[:, 3:6].tolist() == [[0, 2, 0], [2, 2, 0]]
    assert db(power(track.H_hat - channel)).max() < -24


@pytest.mark.parametrize(
    "change, saying",
    [
        (lambda p: {"symbols": p["symbols"][:, [0, 0]]}, r"cannot tell ports \[0, 1\]"),
        (lambda p: {"symbols": p["symbols"][..., 1:]}, "symbols has shape"),
        (lambda p: {"symbols": p["symbols"] * math.nan}, "^symbols"),
        (lambda p: {"tones": p["tones"] // 4}, "tones repeats a column"),
        (lambda p: {"tones": None, "pilot_index": p["tones"]}, "symbols needs tones"),
        (lambda p: {"tones": None, "symbols": None, "pilot_index": p["tones"]}, "as tones in place of pilot_index"),
    ],
)
def test_bad_symbols_get_one_line(change, saying):
    _, pilots = shared(epochs=3)
    with pytest.raises(et.InputError, match=saying):
        model("interpolate")(**pilots | change(pilots))


def test_antennas_in_place_of_epochs_point_to_tones():
    _, pilots = shared(1, epochs=3)
    with pytest.raises(et.InputError, match="all on the first of 2 antennas.*as tones"):
        model("interpolate")(pilots["y"][0], noise_var=NOISE, pilot_index=pilots["tones"][0], grid=(2, 96))
