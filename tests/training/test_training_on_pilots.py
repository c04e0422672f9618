"""Training without the truth."""

import numpy as np
import pytest
import torch
from helpers import model, nmse_db
from recorded import paths, saved, sounded

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.errors import InputError
from unfolded_et.evaluation.scoring.expectation import forecast_miss
from unfolded_et.models.checkpoint import write_checkpoint
from unfolded_et.training.batches import Batch
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.module import TwinTraining
from unfolded_et.training.pilot_source import PilotBatch
from unfolded_et.training.sources import SimulatorSource
from unfolded_et.training.stretch import Stretch


@pytest.mark.parametrize("kind", ["random", "srs"])
def test_pilots_train_every_parameter_that_the_truth_does(kind):
    x, training = paths(epochs=6), TwinTraining("learned")
    pilots, twin, reached = sounded(x, kind), training.twin, []
    for batch in (Batch(x, 0 * x[:, 0], pilots), PilotBatch(0 * x[:, 0], pilots)):
        twin.zero_grad()
        with twin.ungated():
            Stretch(twin, 10, 3, 0, 0.1, None)(twin.initial_state(batch.x0), batch, 0, False, 0)[1].backward()
        reached.append({name for name, p in twin.named_parameters() if p.grad is not None and p.grad.any()})
    assert len(reached[0]) > 5 and reached[0] <= reached[1]


@pytest.mark.parametrize("kind", ["random", "srs"])
def test_jumps_in_phase_and_timing_do_not_count_against_the_forecast(kind):
    misses = []
    for jumps in (False, True):
        pilots = sounded(paths(4, 13, jumps=jumps), kind)
        earlier = {name: v[:, :12] if torch.is_tensor(v) else v for name, v in pilots._asdict().items()}
        misses.append(forecast_miss(model("learned"), model("learned")(**earlier).state, pilots.epoch(12)))
    steady, jumpy = misses
    assert jumpy.jumped.sum() > 2 * steady.jumped.sum()
    assert jumpy.power.mean() < 1.5 * steady.power.mean() and jumpy.claimed.mean() < 3 * steady.claimed.mean()


def test_one_long_recording_is_cut_into_runs_that_do_not_overlap(tmp_path):
    pilots = sounded(paths(1, 30), "beams", beams=2)
    file = saved(tmp_path / "long.npz", pilots._replace(y=pilots.y.cdouble() * 1e-25, noise_var=None))
    data = TrajectoryData(simulator=[SimulatorSource(grid=(4, 16))], files=[file], batch_size=2, trajectory_epochs=10)
    batches = [data.batch(0, 0, index) for index in range(6)]
    assert {type(batch) for batch in batches} == {Batch, PilotBatch}
    parts = [next(b for b in batches if isinstance(b, PilotBatch))]
    parts += [data.held_back(split)["long"] for split in ("validate", "test")]
    runs = pilots.y.reshape(3, -1) / pilots.y.reshape(3, -1).abs().square().mean(-1, keepdim=True).sqrt()
    found = [np.flatnonzero([run.allclose(part.pilots.y[0].flatten(), atol=1e-4) for run in runs]) for part in parts]
    assert sorted(np.concatenate(found)) == [0, 1, 2]
    with pytest.raises(InputError, match="too few to train"):
        TrajectoryData(pilot_files=[saved(tmp_path / "short.npz", sounded(paths(1, 8)))])


def test_training_on_pilots_lowers_the_true_error_on_other_links(tmp_path):
    x, start, restless = paths(16, 11), tmp_path / "start.pt", et.load("learned-untrained")
    restless.prior.output.bias.data[0] += 3  # it expects twenty times the change
    write_checkpoint(start, restless, {})
    pilots = sounded(x[4:])
    lossy = pilots._replace(y=pilots.y * (torch.arange(11) != 6).unsqueeze(-1))
    options = {
        "data.pilot_files+": saved(tmp_path / "p.npz", lossy),
        "model.twin": start,
        "model.learning_rate": 0.01,
        "model.truncation": 5,
        "data.trajectory_epochs": 11,
        "data.batch_size": 4,
        "data.batches": 6,
        "trainer.max_epochs": 1,
        "trainer.default_root_dir": tmp_path,
        "charts.baselines": "[ls]",
    }
    assert main(["train", "fit", "--config", "finetune-pilots", *(f"--{k}={v}" for k, v in options.items())]) == 0
    unseen = sounded(x[:4])._asdict()
    before, after = (nmse_db(et.load(m)(**unseen).x_hat, x[:4]) for m in (start, tmp_path / "model.pt"))
    assert after < before - 0.2
