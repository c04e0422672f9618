"""`--ports` in the commands and in training, and `symbols` in pilot files."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_close, model, nmse_db

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.files.pilot_file import read_pilots
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training.batches import Conditions
from unfolded_et.training.data import TrajectoryData

pytestmark = pytest.mark.usefixtures("torch_solvers")
SRS = {"pilot_kind": "srs", "comb": 2, "snr": 20, "ports": 2}
FLAGS = "h.npz --pilot-kind srs --comb 2 --snr 20"


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    """Six still links of one path each, at different levels."""
    monkeypatch.chdir(tmp_path)
    angle, delay = np.random.default_rng(0).uniform(0.01, 0.04, (2, 6, 1, 1, 1))
    turns = np.zeros((4, 1, 1)) + 20 * angle * np.arange(2)[:, None] - delay * np.arange(48)
    np.savez("h.npz", H=np.exp(2j * np.pi * turns) * np.arange(1, 7)[:, None, None, None] ** 2)


def run(command):
    assert main(command.split()) == 0


def missed(pilots, channel):
    """What the sum over the ports leaves of y, over `noise_var`."""
    heard = channel.unflatten(0, (len(pilots["y"]), -1)).take_along_dim(pilots["tones"][:, None, :, None], -1)
    left = pilots["y"] - (heard * pilots["symbols"].transpose(1, 2).unsqueeze(3)).sum(1)
    return float((left.abs().square().mean((2, 3)) / pilots["noise_var"]).mean())


@pytest.mark.parametrize("radio", ["ideal", "handset"])
def test_simulated_pilots_are_the_sum_of_the_ports_in_the_stated_noise(radio):
    pilots, channel = et.simulate("h.npz", **SRS | {"ports": 3}, radio=radio)
    assert pilots["y"].shape == (2, 4, 2, 24) and pilots["symbols"].shape == (2, 4, 3, 24)
    assert missed(pilots, channel) == pytest.approx(1, abs=0.2)
    received = channel.abs().square().mean((1, 2, 3)).view(2, 3) * pilots["symbols"][:, 0, :, 0].abs().square()
    assert_close(received, received[:, :1].expand(2, 3), 1e-5)


def test_compare_and_estimate_agree_with_the_call_in_any_chunks(monkeypatch, capsys):
    pilots, channel = et.simulate("h.npz", "pilots.mat", **SRS)
    track = model("learned")(**pilots)
    monkeypatch.setattr("unfolded_et.memory.CHUNK_BYTES", 1)

    def mine(y, symbols, tones, grid):
        flat = (y.unsqueeze(1) / symbols.transpose(1, 2).unsqueeze(3)).flatten(0, 1)
        return flat.unflatten(-1, (-1, 2)).mean(-1).repeat_interleave(4, -1)

    result = et.compare("h.npz", {"learned": "learned", "mine": mine}, **SRS)
    expected = nmse_db(track.H_hat.flatten(2), channel.flatten(2))
    assert result.summary["learned"]["nmse_db"] == pytest.approx(expected, abs=0.05) and expected < -25
    assert result.summary["mine"]["nmse_db"] < -10 and "causal" not in str(result)

    fields = {name: np.asarray(value) for name, value in pilots.items()} | {"time_s": np.tile(np.arange(4.0), (3, 1))}
    for name, epochs in (("first", slice(2)), ("second", slice(2, 4))):
        scipy.io.savemat(f"{name}.mat", {key: v[:, epochs] if v.ndim > 1 else v for key, v in fields.items()})
        run(f"estimate {name}.mat --state link.state --out out.npz")
    assert_close(np.load("out.npz")["H_hat"], track.H_hat[:, 2:], 1e-3)
    assert "3 receivers x 2 ports" in capsys.readouterr().out


def test_tune_takes_ports(capsys):
    run(f"tune {FLAGS} --ports 2 --trajectories 2 --model wiener --out wiener.yaml")
    run(f"tune {FLAGS} --ports 2 --model static-omp --evaluations 2 --out omp.yaml")
    assert capsys.readouterr().out.count("2 ports") == 2


def test_one_port_s_file_serves_without_the_truth():
    pilots, _ = et.simulate("h.npz", **SRS | {"ports": 1})
    sequence = np.exp(1j * np.arange(24) ** 2)
    plain = {"y": pilots["y"].unflatten(-1, (2, 24)).numpy(), "tones": np.arange(0, 48, 2), "grid": (2, 48)}
    np.savez("plain.npz", **plain)
    np.savez("sent.npz", **plain | {"y": plain["y"] * sequence, "symbols": sequence})
    first, second = (et.compare(name, ["interpolate"]).summary["interpolate"] for name in ("plain.npz", "sent.npz"))
    assert first["withheld_nmse"] == pytest.approx(second["withheld_nmse"])
    np.savez("older.npz", y=pilots["y"], pilot_index=pilots["pilot_index"], grid=(2, 48), symbols=np.arange(14))
    assert read_pilots(Path("older.npz")).symbols is None


@pytest.mark.parametrize(
    "command, saying",
    [
        (f"compare {FLAGS} --ports 4", "use --trajectories 4"),
        ("compare h.npz --ports 2", "add --pilot-kind srs"),
        (
            "simulate h.npz --pilot-kind srs --comb 24 --ports 3 --out x.npz",
            "2 tones in a sounding cannot tell 3 ports",
        ),
        ("compare pilots.npz --pilots-only", "pilots alone cannot show"),
        ("estimate alike.npz --out x.npz", "cannot tell ports [0, 1]"),
        ("estimate short.npz --out x.npz", "symbols"),
    ],
)
def test_mistakes_get_one_line(command, saying, capsys):
    pilots, _ = et.simulate("h.npz", "pilots.npz", **SRS)
    np.savez("alike.npz", **pilots | {"symbols": np.ones((2, 24))})
    np.savez("short.npz", **pilots | {"symbols": np.ones((2, 23))})
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert saying in error and error.count("\n") == 1


def test_an_own_model_must_take_the_symbols():
    with pytest.raises(et.InputError, match="cannot tell ports apart"):
        et.compare("h.npz", {"mine": lambda y: y}, **SRS)


def test_training_batches_share_their_pilots():
    conditions = Conditions(pilot_kinds=("srs",), ports=2)
    data = TrajectoryData(files=["h.npz"], file_held_share=0.3, conditions=conditions, batch_size=4)
    batch = data.batch(0, 0, 0)
    assert batch.pilots.ports == 2 and torch.equal(batch.pilots.y[0], batch.pilots.y[1])
    assert missed(batch.pilots.arguments(), to_channel(batch.x, (2, 48))) == pytest.approx(1, abs=0.3)
    with pytest.raises(et.InputError, match="too few for 2 ports"):
        TrajectoryData(files=["h.npz"], conditions=conditions).held_back("validate")
    with pytest.raises(et.InputError, match="multiple of the 2 ports"):
        TrajectoryData(files=["h.npz"], conditions=conditions, batch_size=3)
