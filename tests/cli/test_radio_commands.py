"""`--radio` in the commands and in protocols."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_close, model, nmse_db

from unfolded_et.channels.radio import Radio, read_radio
from unfolded_et.cli import main
from unfolded_et.settings import build, read_yaml

pytestmark = pytest.mark.usefixtures("undrawn")
SRS = "h.npz --pilot-kind srs --comb 2 --noise fixed --snr 20"


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    """Four still links of one path each."""
    monkeypatch.chdir(tmp_path)
    angle, delay = np.random.default_rng(0).uniform(0.01, 0.04, (2, 4, 1, 1, 1))
    turns = np.zeros((8, 1, 1)) + 20 * angle * np.arange(4)[:, None] - delay * np.arange(16)
    np.savez("h.npz", H=np.exp(2j * np.pi * turns))
    return np.exp(2j * np.pi * turns)


def run(command):
    assert main(command.split()) == 0


def summary():
    with Path("report/summary.csv").open(encoding="utf-8") as file:
        return next(csv.DictReader(file))


def test_compare_scores_what_simulate_writes(channels, capsys):
    run(f"simulate {SRS} --radio handset --out pilots.npz")
    run(f"simulate {SRS} --radio handset --channels-only --out received.npz")
    run(f"compare {SRS} --radio handset --models interpolate --out report")
    assert capsys.readouterr().out.count("radio with random_phase, timing_jitter_bins 0.5") == 3
    assert build(Radio, read_yaml(Path("report/config.yaml"))["radio"]) == read_radio("handset")
    with np.load("pilots.npz") as file, np.load("received.npz") as alone:
        assert_close(alone["H"], file["H"])
        track = model("interpolate")(**{key: file[key] for key in ("y", "noise_var", "pilot_index", "grid")})
        received = torch.from_numpy(file["H"]).flatten(2)
    assert nmse_db(received, torch.from_numpy(channels).flatten(2)) > 0
    assert float(summary()["nmse_db"]) == pytest.approx(nmse_db(track.H_hat.flatten(2), received), abs=1e-3)


def test_predictions_are_not_charged_for_the_next_random_phase():
    Path("mine.yaml").write_text("random_phase: true")
    run("compare h.npz --pilot-kind srs --snr 30 --radio mine.yaml --models ls --ahead 2 --out report")
    assert float(summary()["ahead_nmse_db"]) == pytest.approx(-30, abs=1)


def test_a_protocol_names_its_radio_and_the_flag_overrides_it(capsys):
    Path("mine.yaml").write_text("sparse: {epochs: 3}\ntrajectories: 2\nradio: wifi")
    run("simulate --protocol mine.yaml --out wifi.npz")
    assert "chain_turns quarter" in capsys.readouterr().out
    run("simulate --protocol mine.yaml --radio ideal --out ideal.npz")
    assert "radio" not in capsys.readouterr().out
    with np.load("wifi.npz") as wifi, np.load("ideal.npz") as ideal:
        assert (wifi["x0"] == ideal["x0"]).all() and not np.allclose(wifi["x"], ideal["x"])


@pytest.mark.parametrize("options", ["--model wiener", "--model static-fista --evaluations 2"])
def test_tune_hears_the_neighbour(options, capsys):
    def before_db(radio):
        Path("mine.yaml").write_text(radio)
        run(f"tune h.npz --pilot-kind srs --snr 20 --radio mine.yaml {options} --out tuned.yaml")
        return float(capsys.readouterr().out.partition("NMSE on the tuning data")[2].split()[0])

    quiet = before_db("format_version: 1")
    assert before_db("neighbour_db: 20") > quiet + 6
    assert "wiener" not in options or before_db("random_phase: true") == quiet


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        (None, "no radio 'mine.yaml'; give a YAML file or one of handset, ideal, wifi"),
        ("neighbor_db: 3", "mine.yaml: unknown key 'neighbor_db'; did you mean 'neighbour_db'?"),
        ("chain_turns: half", "use one of none, quarter, any"),
        ("burst_share: 3", "at most 1"),
        ("spur_db: 900", "at most 100"),
        ("gain_jitter_db: -1", "at least 0"),
        ("random_phase: 1", "true or false"),
        ("spur_db: [", "correct the YAML"),
        ("format_version: 2", "upgrade"),
    ],
)
def test_a_bad_radio_gets_one_line(text, saying, capsys):
    if text:
        Path("mine.yaml").write_text(text)
    assert main(f"simulate {SRS} --radio mine.yaml --out pilots.npz".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert saying in line and not Path("pilots.npz").exists()


def test_recorded_pilots_take_no_radio(capsys):
    run(f"simulate {SRS} --out pilots.npz")
    assert main(["compare", "pilots.npz", "--pilots-only", "--radio", "wifi"]) == 2
    assert "--radio needs true channels" in capsys.readouterr().err
