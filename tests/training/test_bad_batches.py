"""A rare batch that is not finite is skipped and counted."""

from dataclasses import replace

import pytest
import torch
import yaml
from test_training import TINY, changed, in_two_processes, train
from torch import distributed

from unfolded_et.training.stretch import Stretch

STRETCH = Stretch.__call__


def spoiling(fault, steps):
    """A stretch with a `fault` at these steps, on the last process only."""

    def stretch(self, state, batch, start, smooth, step):
        state, loss, error = STRETCH(self, state, batch, start, smooth, step)
        if step not in steps or (distributed.is_initialized() and distributed.get_rank() == 0):
            return state, loss, error
        if fault == "decomposition":
            torch.linalg.cholesky(-torch.eye(2))
        if fault == "gradient":
            return state, loss + (0 * loss).sqrt(), error
        if fault == "state":
            state = replace(state, belief=replace(state.belief, memory=state.belief.memory * torch.nan))
        return state, loss + torch.nan, error

    return stretch


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "train.yaml"
    path.write_text(yaml.safe_dump(TINY))
    return path


def counts(run):
    record = torch.load(run / "last.ckpt")["unfolded_et"]["training"]
    return record["steps"], record["skipped_batches"]


@pytest.mark.parametrize(("fault", "steps"), [("loss", 3), ("gradient", 3), ("state", 2), ("decomposition", 2)])
def test_the_step_is_skipped_and_the_rest_of_a_spoiled_trajectory(config, tmp_path, monkeypatch, capsys, fault, steps):
    monkeypatch.setattr(Stretch, "__call__", spoiling(fault, {0}))
    assert train(config, tmp_path / "run") == 0
    assert counts(tmp_path / "run") == (steps, 1) and "Skipped a batch" in capsys.readouterr().out


def test_a_good_batch_ends_a_series_and_the_count_outlives_resuming(config, tmp_path, monkeypatch):
    monkeypatch.setattr(Stretch, "__call__", spoiling("loss", {0, 1}))
    monkeypatch.setattr("unfolded_et.training.module.MOST_BAD_BATCHES", 2)
    run = tmp_path / "run"
    assert train(config, run, "--trainer.max_epochs", 2) == 0
    assert train(config, run, "--trainer.max_epochs", 3, "--ckpt_path", run / "last.ckpt") == 0
    assert counts(run) == (6, 3)


def test_two_processes_skip_together(config, tmp_path):
    spoil = "import test_bad_batches as test; test.Stretch.__call__ = test.spoiling('state', {0})"
    first, second = in_two_processes(config, tmp_path, spoil)
    assert first["counts"] == second["counts"] == (2, 1) and not changed(first["weights"], second["weights"])
