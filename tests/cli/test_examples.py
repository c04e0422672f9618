"""The examples and the notebook, run small."""

import csv
import json
from pathlib import Path

import pytest
import torch
import yaml

import unfolded_et as et
from examples import learned_shrinkage, neural_estimator
from unfolded_et.solvers.shrinkage import soft_threshold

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


def test_the_notebook_ends_in_the_overlaid_curves(tmp_path, monkeypatch):
    cells = json.loads((Path(__file__).parents[2] / "examples" / "channel_to_curves.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        exec(code.replace("= 4, 24, 4, 96, 12", "= 1, 6, 4, 48, 6"), names := {})
    found = errors(tmp_path / "runs" / "notebook")
    assert names["links"] == 1 and found["learned"] < found["running_mean"] < -3
    assert len(names["result"].figures["nmse"].axes[0].lines) >= len(found) == 5
