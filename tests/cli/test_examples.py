"""The examples and the notebook, run small."""

import csv
import json
import math
from pathlib import Path

import pytest
import torch
import yaml

import unfolded_et as et
from examples import layers, learned_shrinkage, neural_estimator, sum_rate
from unfolded_et.solvers.shrinkage import soft_threshold

pytestmark = pytest.mark.usefixtures("undrawn")
BRIEFLY = ["--batches=2", "--data.trajectory_epochs=5", "--trainer.logger=false"]


def errors(run):
    with (run / "summary.csv").open() as file:
        return {row["model"]: float(row["nmse_db"]) for row in csv.DictReader(file)}


def test_the_shrinkage_starts_as_the_soft_threshold_and_is_trained(tmp_path):
    v, threshold = torch.linspace(-2, 2, 9) * (0.6 + 0.8j), torch.tensor(0.7)
    torch.testing.assert_close(learned_shrinkage.Shrinkage()(v, threshold), soft_threshold(v, threshold))
    learned_shrinkage.main([*BRIEFLY, "--links=1", f"--out={tmp_path}"])
    assert et.load(tmp_path / "model.pt", prox=learned_shrinkage.SHRINKAGES).update.solver.prox.last.weight.any()
    found = errors(tmp_path)
    assert found["learned shrinkage"] != found["soft threshold"] < -5


def test_the_neural_estimator_is_trained_and_is_causal(tmp_path, capsys):
    pytest.importorskip("sionna")
    small = {"model": "cdl", "grid": [2, 16], "epochs": 5}
    protocol = {"sionna": small, "sounding": {"kind": "srs", "comb": 2}, "trajectories": 1}
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(protocol))
    neural_estimator.main([str(tmp_path / "small.yaml"), *BRIEFLY, "--links=3", f"--out={tmp_path}"])
    assert errors(tmp_path)["neural"] < 0 and "not causal" not in capsys.readouterr().out


def test_the_layers_figure_comes_from_twins_of_that_depth(tmp_path):
    pytest.importorskip("sionna")
    brief = "--data.batches=1", "--data.batch_size=2", "--data.trajectory_epochs=4", "--data.held_trajectories=1"
    layers.main(["--depths=2", "--links=2", f"--out={tmp_path}", "--model.truncation=2", *brief])
    for run in ("unrolled-2", "paper-2"):
        factors = et.load(tmp_path / run / "model.pt").solvers()["update"].factors.lam
        assert len(factors) == 2 and factors.all()
    assert (tmp_path / "layers.png").exists()


def test_the_sum_rate_is_zero_forcings_and_trains_the_twin():
    apart = torch.eye(4, dtype=torch.cfloat)[:, None, :, None]
    assert sum_rate.sum_rate(2j * apart, apart) == pytest.approx(4 * math.log2(1 + sum_rate.SNR / 4), abs=1e-3)
    pytest.importorskip("sionna")
    rates = sum_rate.main(["--steps=1", "--groups=1"])
    assert len({float(rate) for rate in rates.values()}) == 3 and min(rates.values()) > 4


def test_the_notebook_ends_in_the_overlaid_curves(tmp_path, monkeypatch):
    cells = json.loads((Path(__file__).parents[2] / "examples" / "channel_to_curves.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        exec(code.replace("= 4, 24, 4, 96, 12", "= 1, 6, 4, 48, 6"), names := {})
    found = errors(tmp_path / "runs" / "notebook")
    assert names["links"] == 1 and found["learned"] < found["running_mean"] < -3
    assert len(names["result"].figures["nmse"].axes[0].lines) >= len(found) == 5
