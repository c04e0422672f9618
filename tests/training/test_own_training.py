"""Training a user's network or prox, the checkpoint's record, and the end of fine-tuning."""

import json

import numpy as np
import pytest
import torch
import yaml
from recorded import GRID, paths, saved, sounded
from test_training import TINY, changed, train, weights
from torch import nn

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.models.checkpoint import write_checkpoint
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training import callbacks

H = to_channel(paths(6, 8), GRID)
FULL_BAND = "--data.conditions={pilot_kinds: [srs], combs: [1], hops: [1], nominal_comb: 1, wifi_share: 0}"


class LastEpoch(nn.Module):
    """Its best gain is near one, and it starts far from that."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.gain = nn.Parameter(torch.full((), 0.2, dtype=dtype))

    def forward(self, y, grid, noise_var):
        earlier = torch.cat([y[:, :1], y[:, :-1]], 1).unflatten(-1, grid)
        return self.gain * earlier, noise_var[..., None, None].expand(earlier.shape)


class Garrote(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, v, threshold):
        return v * (1 - (self.scale * threshold) ** 2 / (v.real**2 + v.imag**2 + 1e-6)).relu()


class Predictor(LastEpoch):
    def __init__(self):
        super().__init__()
        self.carry = nn.Parameter(torch.zeros(()))

    def forward(self, y, grid, ahead):
        return y.unflatten(-1, grid) * (self.carry if ahead else self.gain)


class Pointwise(nn.Module):
    def __init__(self, outputs=32):
        super().__init__()
        self.mix = nn.Conv2d(50, outputs, 1, bias=False)
        nn.init.zeros_(self.mix.weight)

    def forward(self, inputs, clues, weight, hidden):
        return self.mix(inputs), hidden


COMPLEX, CONTROLLER = LastEpoch(torch.cfloat), {"controller": Pointwise()}


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "train.yaml"
    path.write_text(yaml.safe_dump(TINY))
    return path


@pytest.fixture
def on_file(tmp_path):
    np.save(tmp_path / "h.npy", H.numpy())
    return "--data.simulator=[]", f"--data.files+={tmp_path / 'h.npy'}"


def record(path):
    return torch.load(path)["unfolded_et"]["training"]


@pytest.mark.parametrize(("name", "truth"), [("LastEpoch", True), ("LastEpoch", False), ("COMPLEX", True)])
def test_a_network_learns_from_channels_or_from_pilots_alone(config, tmp_path, on_file, name, truth):
    pilots = saved(tmp_path / "p.npz", sounded(paths(6, 8), "srs"))
    data = on_file if truth else ("--data.simulator=[]", f"--data.pilot_files+={pilots}")
    options = [f"--model.twin={__file__}:{name}", "--model.learning_rate=0.1", "--data.batches=25", FULL_BAND]
    assert train(config, tmp_path / "run", *options, *data) == 0
    start = LastEpoch(torch.cfloat if name == "COMPLEX" else torch.float32)
    trained = et.load(best := tmp_path / "run" / "model.pt", network=start)
    assert abs(trained.gain - 0.9) < 0.25 and start.gain == 0.2
    summary = et.compare(H, {"loaded": trained, "named": f"{__file__}:{name}@{best}"}, pilot_kind="srs").summary
    assert summary["named"]["nmse_db"] == summary["loaded"]["nmse_db"] < -8
    with pytest.raises(et.InputError, match="needs the code of its network, LastEpoch"):
        et.load(best)
    with pytest.raises(et.InputError, match="do not fit this Garrote"):
        et.load(best, network=Garrote())


def test_a_twin_with_a_prox_trains_resumes_loads_and_keeps_its_state(config, tmp_path):
    options = [f"--model.twin={__file__}:Garrote@learned-scalars", "--model.freeze=[prior, update, refresh, smoother]"]
    assert train(config, tmp_path, *options) == 0
    assert (
        train(config, tmp_path, *options, "--ckpt_path", last := tmp_path / "last.ckpt", "--trainer.max_epochs=2") == 0
    )
    twin = et.load(last, prox=(given := Garrote()), changes={"gate.risk": 0.1})
    assert twin.update.solver.prox is twin.smoother.solver.prox and twin.update.solver.prox.scale != given.scale == 1
    assert not changed(weights("learned-scalars"), twin.state_dict())
    assert [run["steps"] for run in (*record(last)["earlier"], record(last))] == [600, 8]
    for prox, saying in ((None, "needs the code of its prox, Garrote"), (nn.Identity(), "do not fit this prox")):
        with pytest.raises(et.InputError, match=saying):
            et.load(last, prox=prox)

    pilots = sounded(paths(1, 4))
    command = ["estimate", saved(tmp_path / "p.npz", pilots), f"--model={__file__}:Garrote@{last}"]
    assert main([*command, f"--out={tmp_path / 'o.npz'}", f"--state={tmp_path / 's'}"]) == 0
    twin = et.load(last, prox=Garrote())
    torch.testing.assert_close(twin.load_state(tmp_path / "s").x_hat, twin(**pilots._asdict()).x_hat[:, -1])


def test_a_network_that_takes_ahead_learns_to_predict_and_is_scored(config, tmp_path, on_file):
    options = [f"--model.twin={__file__}:Predictor", "--model.learning_rate=0.1", "--data.batches=25", FULL_BAND]
    assert train(config, tmp_path / "run", *options, *on_file, "--model.ahead=2") == 0

    def peeking(y, grid, ahead):
        return y.unflatten(-1, grid).roll(-ahead, 1)

    models = {"trained": et.load(tmp_path / "run" / "model.pt", network=Predictor()), "peeking": peeking}
    trained, peeked = et.compare(H, models, pilot_kind="srs", ahead=2).summary.values()
    assert trained["ahead_nmse_db"] < -8 and trained["causal"]
    assert peeked["ahead_nmse_db"] == pytest.approx(-10, abs=0.3) and not peeked["causal"]


def test_a_controller_takes_the_place_of_ours(config, tmp_path, on_file):
    pilots = sounded(paths(1, 4), "srs", comb=2).arguments()
    ours, mine = (et.load("unrolled-analytic", prox=prox)(**pilots).H_hat for prox in (None, CONTROLLER))
    torch.testing.assert_close(mine, ours)
    options = f"--model.twin={__file__}:CONTROLLER@unrolled-analytic", "--data.batches=1", "--model.lag=0"
    assert train(config, tmp_path / "run", *options, *on_file, FULL_BAND) == 0
    twin = et.load(tmp_path / "run" / "model.pt", prox=CONTROLLER, changes={"unrolled.layers": 3})
    assert twin.controller.bins.mix.weight.any() and not CONTROLLER["controller"].mix.weight.any()
    with pytest.raises(et.InputError, match="controller's corrections"):
        et.load("unrolled", prox={"controller": Pointwise(5)})(**pilots)


def test_a_prox_that_would_idle_stops_training_and_is_remarked_in_inference(config, tmp_path, on_file, capsys):
    (tmp_path / "mine.py").write_text("from test_own_training import Garrote\nPROX = {'update': Garrote()}")
    options = f"--model.twin={tmp_path / 'mine.py'}:PROX@learned", "--data.batches=1", "--data.trajectory_epochs=2"
    assert train(config, tmp_path / "run", *options, *on_file, FULL_BAND) == 2
    assert "prox gets no gradient" in (line := capsys.readouterr().err.splitlines()[-1]) and "'unrolled'" in line
    with pytest.warns(UserWarning, match="calls a prox only") as warned:
        et.load("learned", prox=Garrote())(**sounded(paths(1, 3), "srs", comb=2).arguments())
    assert len(warned) == 1


@pytest.mark.parametrize(("name", "solver"), [("learned", "births"), ("paper", "smoother"), ("unrolled", "smoother")])
def test_a_prox_in_a_solver_that_does_not_run_is_remarked_once(name, solver):
    pilots = sounded(paths(1, 3), "srs" if name == "unrolled" else "gaussian").arguments()
    with pytest.warns(UserWarning, match=f"prox in {solver} is never called") as warned:
        et.load(name, prox={solver: Garrote()})(**pilots)
    assert len(warned) == 1


def test_a_controller_is_no_prox():
    with pytest.raises(et.InputError, match="pass a controller as"):
        et.load("unrolled", prox=torch.nn.MultiheadAttention(2, 1))


@pytest.mark.parametrize("truth", [True, False])
def test_unrolled_fine_tunes_on_channels_or_on_pilots(tmp_path, on_file, truth):
    pilots = saved(tmp_path / "p.npz", sounded(paths(6, 8), "srs", comb=2))
    data = on_file[1] if truth else f"--data.files+={pilots}"
    brief = "--data.batches=2", "--trainer.max_epochs=1", "--trainer.logger=false"
    assert train("finetune-unrolled", run := tmp_path / "run", data, *brief) == 0
    assert {"update.lam", "controller.bins.head.weight"} <= changed(weights("unrolled"), weights(run / "last.ckpt"))


def test_proxes_of_their_own_in_each_layer_are_not_merged(tmp_path):
    layers = [Garrote() for _ in range(12)]
    layers[3].scale.data.fill_(2)
    write_checkpoint(path := tmp_path / "m.pt", et.load("learned-scalars", prox={"update": layers}), {})
    twin = et.load(path, prox=[Garrote() for _ in range(12)])
    assert twin.update.solver.prox[3].scale == 2 and twin.refresh.solver.prox is None
    with pytest.raises(et.InputError, match="a module of its own"):
        et.load(path, prox=[Garrote()] * 12)


@pytest.mark.parametrize("section", [{"model": {"twin": "CODE"}}, {"charts": {"baselines": ["CODE"]}}])
def test_a_config_cannot_name_a_model_s_code(config, tmp_path, capsys, section):
    (tmp_path / "code.py").write_text("raise SystemExit('imported')")
    config.write_text(json.dumps(TINY | section).replace("CODE", f"{tmp_path.as_posix()}/code.py:Network"))
    assert train(config, tmp_path / "run") == 2 and "may not name code" in capsys.readouterr().err


def test_the_record_lists_every_earlier_run(config, tmp_path):
    brief = "--data.batches=1", "--data.trajectory_epochs=4", "--model.lag=0"
    assert train(config, tmp_path / "a", "--model.twin=learned-scalars-untrained", *brief) == 0
    assert train(config, tmp_path / "b", "--model.twin", tmp_path / "a" / "model.pt", *brief) == 0
    (tmp_path / "based.yaml").write_text("base: b/model.pt")
    assert train(config, tmp_path / "c", "--model.twin", tmp_path / "based.yaml", *brief) == 0
    first, second, third = (record(tmp_path / run / "model.pt") for run in "abc")
    assert "earlier" not in first and second.pop("earlier") == [first] and third["earlier"] == [first, second]


@pytest.mark.parametrize(
    ("errors", "epochs", "best"), [([-5, -4, -5.01, -9], 2, -5), ([-5, -4, -6, -5, -5, -9], 4, -6)]
)
def test_fine_tuning_stops_and_says_what_it_gained(
    config, tmp_path, on_file, monkeypatch, capsys, errors, epochs, best
):
    coming = iter(errors)
    monkeypatch.setattr(callbacks, "criterion", lambda levels: next(coming))
    options = ["--model.twin=learned-scalars", "--trainer.max_epochs=9", "--data.batches=1", "--model.lag=0"]
    assert train(config, run := tmp_path / "run", *options, *on_file, "--data.trajectory_epochs=4") == 0
    said, is_start = capsys.readouterr().out, best == errors[0]
    assert f"Stopped after {epochs} epochs" in said and "vs before" in said
    assert (
        ("starting weights" in said) == is_start != bool(changed(weights("learned-scalars"), weights(run / "model.pt")))
    )
    assert record(run / "model.pt")["validation_nmse_db"] == best
