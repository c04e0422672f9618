"""`unrolled` as its users call it."""

from contextlib import nullcontext
from functools import cache
from itertools import product
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from helpers import assert_close, assert_finite, assert_same_track, during, model, nmse_db, single

import unfolded_et as et
from benchmarks.devices import fading
from unfolded_et.channels.radio import IDEAL, Radio, read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.engines.unrolled import candidates, chains
from unfolded_et.evaluation.scoring.closed_loop import track_choosing
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

GRID = (4, 48)
COMB, HOPS = Sounding(kind="srs", comb=2, noise="fixed"), Sounding(kind="srs", hops=4, noise="fixed")
PORTS, SCATTERED = Sounding(kind="srs", ports=2, noise="fixed"), Sounding(64, kind="random", noise="fixed")
BEAMS = Sounding(kind="beams", beams=2, noise="fixed")
HANDSET, WIFI = read_radio("handset"), read_radio("wifi")
DRIFTING = Radio(cfo_cycles=0.5, timing_drift_bins=0.1)


@cache
def link(sounding=COMB, radio=IDEAL, epochs=6, links=3, grid=GRID):
    """The truth [B,T,N], and a tracker's arguments, in double precision."""
    truth, pilots = fading(links, epochs, grid).through(radio, sounding, 0)
    return truth.x, pilots.arguments()


def settled(track, x, first=12):
    """The NMSE in dB, and how far the variance lies above it."""
    error = nmse_db(track.x_hat[:, first:], x[:, first:])
    claimed = (track.variance.sum(-1) / x.abs().square().sum(-1))[:, first:].mean()
    return error, float(10 * claimed.log10()) - error


@pytest.mark.parametrize(
    ("name", "sounding", "radio"),
    [
        *product(["unrolled", "unrolled-analytic"], [COMB], [IDEAL, HANDSET, DRIFTING]),
        *product(["unrolled"], [HOPS], [IDEAL, HANDSET, DRIFTING]),
        *product(["unrolled"], [PORTS, SCATTERED], [IDEAL, HANDSET]),
        ("unrolled", COMB, WIFI),
        ("unrolled", BEAMS, IDEAL),
        *product(["unrolled-analytic"], [HOPS, PORTS], [IDEAL]),  # there it takes training to follow a radio
    ],
    ids=str,
)
def test_it_beats_denoise_and_knows_its_error(name, sounding, radio):
    x, pilots = link(sounding, radio, epochs=24, links=6)
    track = model(name)(**single(pilots))
    error, margin = settled(track, x)
    assert error < settled(model("denoise")(**single(pilots)), x)[0] - 2
    assert abs(margin) < (3 if name == "unrolled" else 5)
    assert_close(track.H_variance.sum((2, 3)), track.variance.sum(-1), 1e-4)
    assert (track.coherence[:, -1] < 0.3).all() if radio.random_phase else (track.coherence[:, -1] > 0.7).all()


def test_on_hops_the_variance_is_largest_where_the_pilots_are_oldest():
    _, pilots = link(HOPS, epochs=24, links=6)
    variance = model("unrolled")(**single(pilots)).H_variance[:, -1].mean((0, 1))
    newest, oldest = (variance[pilots["pilot_index"][0, t, :12]].mean() for t in (-1, -4))
    assert oldest > 1.5 * newest


def test_frozen_layers_and_the_smoother_earn_their_place():
    x, pilots = link(HOPS, epochs=24, links=6)
    one, eight = (et.load("unrolled-analytic", changes={"unrolled.layers": n})(**single(pilots)) for n in (1, 8))
    assert settled(eight, x)[0] < settled(one, x)[0] - 1
    track = model("unrolled")(**single(pilots), lag=3)
    assert nmse_db(track.x_smoothed[:, 12:-3], x[:, 12:-3]) < nmse_db(track.x_hat[:, 12:-3], x[:, 12:-3]) - 1


@pytest.mark.parametrize("grid", [(1, 12), (64, 24), (1, 3276)], ids=str)
@pytest.mark.parametrize("snr_db", [-5, 35])
def test_the_same_weights_serve_any_size_and_snr(grid, snr_db):
    x, pilots = link(Sounding(None, snr_db, "srs", "fixed", comb=2), epochs=8, links=2, grid=grid)
    track, rival = (model(name)(**single(pilots) | {"noise_var": None}) for name in ("unrolled", "denoise"))
    assert_finite(track)
    assert settled(track, x, 4)[0] < min(-snr_db, settled(rival, x, 4)[0] + 0.5)


def test_links_never_affect_each_other_and_units_do_not_matter():
    _, pilots = link(HOPS, HANDSET)
    twin, scale = model("unrolled"), torch.tensor([1e-9, 1.0, 1e7], dtype=torch.double)
    together = twin(**pilots | {"y": pilots["y"] * scale[:, None, None], "noise_var": None}, lag=2)
    for b in range(3):
        own = {key: value[b : b + 1] if torch.is_tensor(value) else value for key, value in pilots.items()}
        alone = twin(**own | {"noise_var": None}, lag=2)
        for name, order in (("H_hat", 1), ("H_variance", 2), ("x_smoothed", 1)):
            assert_close(getattr(together, name)[b] / scale[b] ** order, getattr(alone, name)[0], 1e-7)


@pytest.mark.parametrize("written_as", ["beams", "symbols", "masks"])
def test_plain_pilots_give_the_same_through_the_whole_operator(written_as, monkeypatch):
    if written_as == "beams":  # only antennas have their chains followed
        monkeypatch.setattr(chains, "followed", lambda memory, *_: memory)
    _, pilots = link(HOPS, HANDSET, epochs=4)
    step, tones = et.load("unrolled").double().as_step(GRID), pilots["pilot_index"][:, :, :12]
    y = torch.zeros(3, 4, *GRID, dtype=torch.cdouble).scatter(
        -1, tones[:, :, None].expand(-1, -1, 4, -1), pilots["y"].view(3, 4, 4, 12)
    )
    plain = other = step.initial(3)
    for t in range(4):
        mask, noise = y[:, t].any(1), pilots["noise_var"][:, t]
        plain, *expected = step(plain, torch.view_as_real(y[:, t]), mask, noise)
        given = {
            "beams": {"beams": torch.view_as_real(3j * torch.eye(4, dtype=torch.cdouble).expand(3, 4, 4))},
            "symbols": {"symbols": torch.view_as_real(torch.full((3, 1, 48), 3j, dtype=torch.cdouble))},
        }.get(written_as, {})
        scale, mask = (3j, mask) if given else (1, mask[:, None].expand(-1, 4, -1))
        other, *found = step(other, torch.view_as_real(scale * y[:, t]), mask, noise * abs(scale) ** 2, **given)
        for own, wanted in zip(found, expected, strict=True):
            assert_close(own, wanted, 1e-5)


def test_a_port_is_tracked_beside_a_far_stronger_one_and_a_silent_one():
    x = link(epochs=24, links=6)[0] / 12**0.5
    channel, tone = to_channel(single(x), GRID).unflatten(0, (2, 3)), torch.arange(GRID[1])
    symbols = torch.tensor([[10], [1], [0]]) * (2j * torch.pi / 3 * torch.arange(3)[:, None] * tone).exp()
    noise = 0.3 * torch.randn(2, 24, *GRID, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    twin, given = model("unrolled"), {"noise_var": 0.09, "tones": tone, "grid": GRID}
    track = twin((channel * symbols[:, None, None]).sum(1) + noise, symbols=symbols, **given)
    alone = twin(channel[:, 1] + noise, **given)
    assert nmse_db(track.x_hat[1::3, 12:], x[1::3, 12:]) < nmse_db(alone.x_hat[:, 12:], x[1::3, 12:]) + 2
    assert (track.decision[2::3] == HOLD).all() and not track.H_hat[2::3].any()


def weak_port(stronger, width, comb):
    """Its first three soundings on a wide band: their track beside a `stronger` port, and alone, and the truth."""
    grid, tone = (2, width), torch.arange(0, width, comb)
    x = fading(8, 3, grid, torch.cfloat).x / 12**0.5
    heard = to_channel(x, grid)[..., tone]
    symbols = torch.stack([torch.full((len(tone),), stronger + 0j), (-1 + 0j) ** torch.arange(len(tone))])
    noise = 0.3 * torch.randn(4, 3, 2, len(tone), dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    twin, given = model("unrolled"), {"noise_var": 0.09, "tones": tone, "grid": grid}
    track = twin((heard.unflatten(0, (4, 2)) * symbols[:, None, None]).sum(1) + noise, symbols=symbols, **given)
    alone = twin(heard[1::2] * symbols[1] + noise, symbols=symbols[1:], **given)
    return SimpleNamespace(x_hat=track.x_hat[1::2], variance=track.variance[1::2]), alone, x[1::2]


@pytest.mark.parametrize(("width", "comb"), [(288, 2), (816, 4)])
def test_a_port_20_db_stronger_costs_a_weak_port_little_from_the_first_sounding(width, comb):
    beside, alone, x = weak_port(10, width, comb)
    assert nmse_db(beside.x_hat, x) < nmse_db(alone.x_hat, x) + 3


def test_a_weak_port_takes_no_paths_from_one_30_db_stronger():
    beside, _, x = weak_port(30, 288, 2)
    error, margin = settled(beside, x, 0)
    assert error < -10 and margin > 0  # better than its pilots' SNR


def test_chosen_beams_hear_every_direction_and_then_beat_a_sweep():
    links, twin = fading(4, 32, (16, 24), torch.cfloat), model("unrolled")
    sweep = links.sounded(Sounding(kind="beams", beams=2, noise="fixed"), 0)
    track, chosen = track_choosing(twin, links, sweep)
    assert (torch.linalg.matrix_rank(chosen.beams[:, :8].flatten(1, 2)) == 16).all()
    assert settled(track, links.x, 16)[0] < settled(twin(**sweep.arguments()), links.x, 16)[0] - 0.5
    own = twin.next_beams(track.state, 3)
    assert_close(own @ own.mH, torch.eye(3).expand(4, 3, 3).to(own), 1e-4)


def test_a_saved_state_goes_on_as_if_nothing_had_happened(tmp_path):
    _, pilots = link(HOPS, HANDSET)
    twin, time = model("unrolled"), torch.tensor([0, 1, 2.5, 3, 4, 6]).expand(3, -1)
    pilots = pilots | {"time": time, "delay_range": (-0.05, 0.1), "array": (2, 2)}
    whole, state = twin(**pilots, lag=2), twin(**during(pilots, slice(4)), lag=2).state
    twin.save_state(state, tmp_path / "link.state")
    state = twin.load_state(tmp_path / "link.state")
    for t in (4, 5):
        state = twin.step(state, **during(pilots, t), lag=2)
    assert_close(state.H_hat, whole.H_hat[:, -1])
    assert_close(state.smoothed, whole.x_smoothed[:, -3:])


def test_a_lost_packet_is_a_longer_interval():
    _, pilots = link()
    twin, kept = model("unrolled"), [0, 1, 2, 4, 5]
    lost = twin(**pilots | {"y": pilots["y"] * (torch.arange(6) != 3)[:, None]})
    skipped = twin(**during(pilots, kept), time=torch.tensor(kept))
    assert (lost.decision[:, 3] == HOLD).all()
    assert_close(lost.H_hat[:, kept], skipped.H_hat, 1e-8)
    predicted, variance = twin.predict(twin(**during(pilots, slice(3))).state, 1)
    assert_close(lost.H_hat[:, 3], predicted)
    assert_close(lost.H_variance[:, 3], variance)


def test_a_prediction_beats_holding_and_fades_to_the_channels_power():
    x, pilots = link(epochs=24, links=6)
    twin = model("unrolled")
    track = twin(**single(pilots), ahead=3)
    assert nmse_db(track.x_ahead[:, 12:-3], x[:, 15:]) < nmse_db(track.x_hat[:, 12:-3], x[:, 15:]) - 2
    far, variance = twin.predict(track.state, 1e9)
    assert far.abs().max() < 1e-3 and 0.4 < variance.mean() / x.abs().square().mean() < 2.5


@pytest.mark.parametrize("fault", ["loud", "silence"])
def test_a_link_outlives_an_absurd_packet_or_gap(fault):
    x, pilots = link(epochs=24, links=6)
    at, pilots = torch.arange(24), single(pilots)
    loud = {"y": pilots["y"] * torch.where(at == 6, 1e11, 1)[:, None]}
    track = model("unrolled")(**pilots | (loud if fault == "loud" else {"time": at + 1e12 * (at > 6).double()}), lag=1)
    assert_finite(track)
    assert settled(track, x, 16)[0] < settled(model("unrolled")(**pilots), x, 16)[0] + 2


@pytest.mark.parametrize("gain", [1e-2, 1e2])
def test_a_packet_beyond_any_agc_is_followed_at_once(gain):
    x, pilots = link(epochs=8)
    scale = torch.where(torch.arange(8) % 3 == 2, gain, 1)[:, None]
    scaled = {"y": pilots["y"] * scale, "noise_var": pilots["noise_var"] * scale.T.square()}
    error, margin = settled(model("unrolled")(**single(pilots | scaled)), x * scale, 0)
    assert error < -14 and abs(margin) < 3


@pytest.mark.parametrize("name", ["unrolled", "unrolled-analytic"])
def test_a_long_link_at_a_high_snr_does_not_stray(name):
    """Nothing but the twin itself holds the estimate beyond the band, or the timing apart from the delays."""
    x = fading(3, 900, (2, 48)).x[:, ::3]
    pilots = Trajectories(x, None, (2, 48)).through(IDEAL, Sounding(None, 35, "srs", "fixed", comb=2), 0)[1]
    track = model(name)(**single(pilots.arguments()))
    (error, margin), young = settled(track, x, 200), nmse_db(track.x_hat[:, 16:48], x[:, 16:48])
    assert error < young + 3 and margin > -3


@pytest.mark.parametrize("tones", [torch.arange(96) % 12 < 2, torch.arange(96) < 48], ids=["pairs", "half"])
def test_the_variance_holds_on_patterns_that_training_lacks(tones):
    channel = to_channel(fading(4, 24, (4, 96), torch.cfloat).x, (4, 96))
    y = channel + 0.3 * torch.randn(channel.shape, dtype=channel.dtype, generator=torch.Generator().manual_seed(0))
    track = model("unrolled")(y[..., tones], noise_var=0.09, tones=tones.nonzero()[:, 0], grid=(4, 96))
    for epochs in (slice(2), slice(16, None)):
        assert (track.H_hat - channel)[:, epochs].abs().square().mean() < 2.5 * track.H_variance[:, epochs].mean()


def test_paths_on_every_delay_are_not_taken_for_noise_against_noise_var():
    draws = torch.randn(2, 3, 1, 4, 48, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    track = model("unrolled")(draws[0] + 0.03 * draws[1], noise_var=0.03**2, tones=torch.arange(48), grid=GRID)
    assert nmse_db(track.H_hat.flatten(2), draws[0].flatten(2)) < -15


def test_a_true_delay_range_never_hurts_and_settles_an_alias():
    x, pilots = link(epochs=24, links=6)
    twin, pilots = model("unrolled"), single(pilots)
    plain = settled(twin(**pilots), x)[0]
    for delay_range in ((0, 0.05), (-0.45, 0.45)):
        assert settled(twin(**pilots, delay_range=delay_range), x)[0] < plain + 0.5
    late = (-2j * torch.pi * 0.6 * torch.arange(48)).exp()
    track = twin(**pilots | {"y": pilots["y"] * late[::2].repeat(4)}, delay_range=(0.55, 0.7))
    assert nmse_db(track.H_hat[:, 12:].flatten(2), (to_channel(x, GRID) * late)[:, 12:].flatten(2)) < plain + 1


@pytest.mark.parametrize("sounding", [COMB, HOPS], ids=str)
def test_a_good_map_helps_and_a_rough_one_does_no_harm(sounding):
    x, pilots = link(sounding, epochs=8, links=12)
    twin, pilots, x = model("unrolled"), single(pilots), single(x)
    noise = torch.randn(x[:, 0].shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0)) * x.std()

    def error(x0):
        return nmse_db(twin(**pilots, x0=x0).x_hat, x)

    cold = error(None)
    assert error(x[:, 0] + 0.1 * noise) < cold - 1
    for rough in (x[:, 0] + noise, x[:, 0] * noise.sgn(), x[:, 0].roll(1, 0)):
        assert error(rough) < cold + 0.3


@pytest.mark.parametrize("sounding", [COMB, HOPS], ids=str)
def test_the_gate_refreshes_when_another_link_takes_the_place(sounding):
    x, pilots = link(sounding, epochs=24, links=6)
    other = (
        to_channel(x, GRID).roll(1, 0).flip(2) * (-0.2j * torch.pi * torch.arange(GRID[1])).exp()
    )  # and farther away
    x = torch.cat([x[:, :16], to_bins(other)[:, 16:20]], 1)
    y = Trajectories(x, None, GRID).through(IDEAL, sounding, 0)[1].y
    twin, pilots, tracks = model("unrolled"), single(during(pilots, slice(20)) | {"y": y}), []
    for gate in (nullcontext(), twin.ungated()):
        with gate:
            tracks.append(twin(**pilots))
    assert (tracks[0].decision[:, 1:16] == UPDATE).float().mean() > 0.97
    assert (tracks[0].decision[:, 16] == REFRESH).float().mean() > 0.6 and tracks[0].age[:, 16].min() == 0
    assert settled(tracks[0], x, 16)[0] < settled(tracks[1], x, 16)[0] - 0.5


@pytest.mark.parametrize(("sounding", "held"), [(HOPS, 3), (PORTS, 11)], ids=str)
def test_held_out_pilots_reach_no_candidate(sounding, held):
    """Changing them must move the three candidates' residuals by one and the same amount."""
    _, pilots = link(sounding, HANDSET, links=2)
    twin, seen = model("unrolled"), []
    state, last = twin(**during(pilots, slice(5))).state, during(pilots, 5) | {"noise_var": None}
    with patch.object(candidates, "decide", lambda _, residuals, noise: seen.append(residuals) or state.decision):
        twin.step(state, **last)
        is_held = seen[0][0, 0].view(2, GRID[0], -1)[0, 0, state.belief.layout.places] != 0
        tones = last["tones"][:, None] if "tones" in last else last["pilot_index"] % GRID[1]
        twin.step(state, **last | {"y": last["y"] + 100 * is_held[tones]})
    moved = seen[1] - seen[0]
    assert is_held.sum() == held and moved.abs().max() > 10
    assert_close(moved, moved[:, :1].expand_as(moved))


@pytest.mark.parametrize("sounding", [HOPS, PORTS, BEAMS], ids=str)
def test_gradients_to_pilots_and_weights_are_exact(sounding):
    _, pilots = link(sounding, HANDSET, epochs=5, links=2)
    twin, generator = et.load("unrolled").double().requires_grad_(), torch.Generator().manual_seed(0)
    # Each sounding's symbols and beams differ a little, so that no mode lies on the edge of being heard.
    sent = {name: pilots[name] for name in ("y", "beams", "symbols") if name in pilots}
    sent = {
        name: (each + 0.05 * torch.randn(each.shape, generator=generator)).requires_grad_()
        for name, each in sent.items()
    }

    def loss():
        track = twin(**pilots | sent, lag=1, ahead=1)
        parts = track.H_hat, track.x_smoothed, track.H_ahead
        return sum(part.real.sin().mean() for part in parts) + (track.H_variance.log() + track.variance.mean()).mean()

    loss().backward()
    for group in (
        *([each] for each in sent.values()),
        *(list(part.parameters()) for part in (twin.controller, twin.update, twin.smoother)),
    ):
        steps = [1e-7 * torch.randn(each.shape, dtype=each.dtype, generator=generator) for each in group]
        pairs = zip(group, steps, strict=True)
        slope = sum((each.grad.conj() * step).real.sum() for each, step in pairs if each.grad is not None)
        values = []
        with torch.no_grad():
            for sign in (1, -2, 1):
                torch._foreach_add_(group, steps, alpha=sign)
                values += [loss()] if len(values) < 2 else []
        assert float(slope) == pytest.approx(float(values[0] - values[1]) / 2, rel=1e-3)


def test_the_step_never_looks_at_a_value():
    """Tensors on the meta device have none."""
    _, pilots = link(HOPS, epochs=2)
    pilots = {key: value.to("meta") if torch.is_tensor(value) else value for key, value in pilots.items()}
    assert et.load("unrolled").to("meta")(**pilots).H_variance.shape == (3, 2, *GRID)


class Recorder(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain, self.shapes = gain, set()

    def forward(self, v, threshold):
        assert v.is_complex() and threshold.shape == v.shape and not threshold.is_complex()
        self.shapes.add(v.shape[1:])
        return self.gain * v * (1 - threshold / v.abs().clamp_min(1e-100)).relu()


def test_a_prox_sees_modes_and_delays_and_makes_the_estimate():
    _, pilots = link()
    twin, same = et.load("unrolled"), Recorder(1)
    twin.set_prox(same)
    assert_same_track(twin(**pilots, lag=1), model("unrolled")(**pilots, lag=1))
    assert same.shapes == {(4, 128)}
    twin.set_prox(Recorder(0), "update")
    assert not twin(**pilots).H_hat.any()


def test_with_nothing_learned_the_layers_hold_their_analytic_values():
    values = et.load("unrolled-analytic", changes={"unrolled.layers": 3, "unrolled.lam": 0.5}).layer_values()
    assert values["update.lam"].tolist() == [0.5] * 3 and values["update.step"].tolist() == [1] * 3
    assert model("unrolled").layer_values()["update.lam"].std() > 0


def test_a_pilot_matrix_is_refused_with_the_model_to_use():
    with pytest.raises(et.InputError, match=r"a pilot matrix.*'learned'"):
        model("unrolled")(torch.ones(1, 2, 12), torch.ones(12, 48, dtype=torch.cfloat), grid=(4, 12))


def test_tones_may_come_in_any_order_with_gaps():
    _, pilots = link()
    order = torch.randperm(46, generator=torch.Generator().manual_seed(0))
    numbers = torch.tensor([k for k in range(48) if k not in (21, 23)])[order]
    tones = (numbers == torch.arange(0, 48, 2)[:, None]).int().argmax(1)
    y, twin = pilots["y"].unflatten(-1, (4, -1)), model("unrolled")
    shuffled = twin(y, noise_var=pilots["noise_var"], tones=tones, grid=(4, 46), subcarrier_index=numbers - 24)
    assert_close(shuffled.H_hat, twin(**pilots).H_hat[..., numbers])


def test_training_moves_the_named_groups_and_no_other(tmp_path):
    x, _ = link(epochs=8, links=12)
    torch.save({"H": to_channel(single(x), GRID)}, tmp_path / "links.pt")
    options = {
        "model.twin": "unrolled-analytic",
        "model.changes": "{unrolled.trainable: [update, smoother.mu, controller.bins, controller.tones]}",
        "model.freeze": "[update.step, controller.tones]",
        "model.truncation": 4,
        "data.files": f"[{tmp_path / 'links.pt'}]",
        "data.conditions": "{pilot_kinds: [srs], hops: [2], radio_share: 0.5}",
        "data.batch_size": 2,
        "data.batches": 2,
        "charts.baselines": "[]",
        "trainer.max_epochs": 1,
        "trainer.default_root_dir": tmp_path / "run",
    }
    assert main(["train", "fit", *(f"--{name}={value}" for name, value in options.items())]) == 0
    trained = et.load(tmp_path / "run" / "model.pt").state_dict()
    start_at_zero = (name for name in trained if ".factors." in name or name.endswith("head.bias"))
    moved = {name.replace(".factors", "").removesuffix(".head.bias") for name in start_at_zero if trained[name].any()}
    assert moved == {
        *(f"update.{name}" for name in ("lam", "mu", "weight_exponent", "momentum")),
        "smoother.mu",
        "controller.bins",
    }


def test_another_depth_starts_from_the_shipped_weights_and_is_saved(tmp_path):
    deeper, (x, pilots) = et.load("unrolled", changes={"unrolled.layers": 11}), link()
    assert_close(deeper.layer_values()["update.lam"][::2], model("unrolled").layer_values()["update.lam"], 1e-6)
    et.save(deeper, tmp_path / "mine.pt")
    assert_same_track(track := et.load(tmp_path / "mine.pt")(**pilots), deeper(**pilots))
    assert nmse_db(track.x_hat, x) < nmse_db(model("unrolled")(**pilots).x_hat, x) + 0.5


def test_a_slot_s_answer_at_its_soundings_is_as_good_as_their_own_though_the_chains_turn():
    x, pilots = link(radio=Radio(chain_turns="any"))
    twin, times = model("unrolled"), torch.tensor([4.0, 5.0]).numpy()
    track = twin(**pilots)
    channel, variance = twin.at([twin(**during(pilots, slice(5))).state, track.state], times, times)
    assert nmse_db(to_bins(channel), x[:, 4:]) < nmse_db(track.x_hat[:, 4:], x[:, 4:]) + 0.5
    assert 0.5 < variance.mean() / track.H_variance[:, 4:].mean() < 1.1
