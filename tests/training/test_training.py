"""Training through its command line, at the smallest sizes that still show each behaviour."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sionna_channels import SionnaScenario
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.cli import main
from unfolded_et.engines.bins.analytic import SCALES, SHARES
from unfolded_et.sensing.grid import to_channel
from unfolded_et.solvers import admm, fista
from unfolded_et.training import callbacks, module
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.losses import tracking_loss
from unfolded_et.training.sources import FileSource, SimulatorSource

ROOT = Path(__file__).parents[2]
TINY = {
    "model": {"twin": "learned-untrained", "truncation": 4, "diagonal_every": 2},
    "data": {
        "simulator": [{"name": "sparse", "grid": [4, 8], "paths": [3, 3]}],
        "batch_size": 3,
        "trajectory_epochs": 8,
        "batches": 2,
        "held_trajectories": 2,
    },
    "charts": {"baselines": []},
    "trainer": {"max_epochs": 1, "enable_progress_bar": False, "accelerator": "cpu", "logger": False},
}


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "train.yaml"
    path.write_text(yaml.safe_dump(TINY), encoding="utf-16")
    return path


def train(config, run, *options, command="fit"):
    return main(["train", command, "--config", str(config), "--trainer.default_root_dir", str(run), *map(str, options)])


def in_two_processes(config, run, preparation=""):
    """What each process holds after its last batch. Each first runs the line `preparation`."""
    (run / "probe.py").write_text(
        f"import torch, lightning\n{preparation}\n"
        "class Probe(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, module, outputs, batch, index):\n"
        "        seen = {'x': batch.x, 'weights': module.twin.state_dict()}\n"
        "        seen['counts'] = module.global_step, module.skipped_batches\n"
        "        torch.save(seen, f'{trainer.default_root_dir}/rank{trainer.global_rank}.pt')\n"
    )
    command = [sys.executable, ROOT / "train.py", "fit", "--config", config, "--trainer.default_root_dir", run]
    command += ["--trainer.devices", "2", "--trainer.strategy", "ddp", "--trainer.callbacks+=probe.Probe"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    path = os.pathsep.join(map(str, (run, Path(__file__).parent)))
    subprocess.run(command, env={**os.environ, **loopback, "PYTHONPATH": path}, check=True, timeout=300)
    return [torch.load(run / f"rank{rank}.pt") for rank in (0, 1)]


def weights(path):
    return et.load(path).state_dict()


def changed(before, after):
    return {module.short_name(name) for name in before if not torch.equal(before[name], after[name])}


def test_untrained_trainable_twin_is_paper_mode():
    names = {"update": fista.FACTOR_BOUNDS, "refresh": fista.FACTOR_BOUNDS, "smoother": admm.FACTOR_BOUNDS}
    changes = {f"{part}.trainable": list(known) for part, known in {**names, "prior": SCALES + SHARES}.items()}
    trainable = module.TwinTraining("paper", changes).twin.eval()
    x, x0, grid = SparseScenario(epochs=6).draw(3, seed=1)
    pilots = whole(Sounding().epochs(x.cdouble(), grid, seed=1))._asdict()
    expected, found = et.load("paper")(**pilots, x0=x0, lag=2), trainable(**pilots, x0=x0, lag=2)
    assert found.x_hat.requires_grad
    for name in ("x_hat", "variance", "confidence", "decision", "x_smoothed"):
        torch.testing.assert_close(getattr(found, name).detach(), getattr(expected, name), rtol=1e-6, atol=1e-8)


def test_the_paper_modes_own_values_all_learn(tmp_path):
    brief = "--data.batches=2", "--data.batch_size=6", "--data.held_trajectories=2", "--data.trajectory_epochs=10"
    options = *brief, "--trainer.max_epochs=1", "--trainer.logger=false", "--charts.baselines=[]"
    assert train("unfold-paper", tmp_path, *options) == 0
    twin = et.load(tmp_path / "model.pt")
    moved = [value for value in twin.state_dict().values() if value.any()]
    assert len(moved) == 14 and twin.update.solver.factors.lam.all() and twin.smoother.solver.factors.rho.all()
    x, x0, grid = SparseScenario(epochs=1).draw(4, seed=1)
    pilots = whole(Sounding().epochs(x.cdouble(), grid, seed=1))
    with twin.ungated():
        x_hat = twin(**pilots._asdict(), x0=x0).x_hat[:, 0]
    left = (pilots.phi[:, 0].mH @ (pilots.y[:, 0, :, None] - pilots.phi[:, 0] @ x_hat[..., None]))[..., 0]
    refitted = (x_hat - x0).abs() > 1e-6
    assert refitted.sum() > 4 and left[refitted].abs().max() < 1e-6  # least squares, as in the paper


def test_smoothing_counts_in_choosing_the_best_weights():
    levels = {"val/nmse_db": -10.0, "val_nmse_db/a": -12.0, "val_nmse_db/b": -8.0}
    assert callbacks.criterion(levels) == -10 and callbacks.criterion(levels | {"val_lagged_nmse_db/a": -14.0}) == -11


def test_training_lowers_the_error(config, tmp_path):
    options = ["--model.twin", "learned-scalars-untrained", "--model.changes", '{"update": {"lam": 3.0}}']
    options += ["--model.learning_rate", 0.15, "--data.batches", 30, "--data.conditions.wifi_share", 0]
    assert train(config, tmp_path, *options) == 0
    x, x0, grid = SparseScenario((4, 8), 20, 3, 1, swapped_paths=1, blocked_paths=1).draw(24, seed=5)
    pilots = whole(Sounding().epochs(x, grid, seed=5))._asdict()
    start = et.load("learned-scalars-untrained", changes={"update.lam": 3.0})
    before, after = ((twin(**pilots, x0=x0).x_hat - x).norm() for twin in (start, et.load(tmp_path / "model.pt")))
    assert after < 0.8 * before


def test_a_run_leaves_checkpoints_and_charts(config, tmp_path, capsys):
    options = ["--trainer.logger", "null", "--charts.baselines", "[kalman]", "--model.freeze", "[refresh]"]
    assert train(config, tmp_path, *options) == 0
    table = {line.split()[1]: line.split()[2:] for line in capsys.readouterr().out.splitlines() if " sparse " in line}
    before, after, gain = float(table["before"][0]), float(table["after"][0]), float(table["after"][2])
    assert list(table) == ["before", "after", "kalman"] and gain == pytest.approx(after - before, abs=0.02)
    assert not changed(weights(tmp_path / "model.pt"), weights(tmp_path / "last.ckpt"))
    runs = (EventAccumulator(str(tmp_path / "version_0" / run)).Reload() for run in ("", "kalman", "start"))
    ours, theirs, start = runs
    assert [event.value for event in ours.Scalars("val_nmse_db/sparse")] == pytest.approx([before, after], abs=0.01)
    assert [event.value for event in start.Scalars("val/nmse_db")] == pytest.approx([before, before], abs=0.01)
    assert start.Scalars("val_lagged_nmse_db/sparse")[0].value == pytest.approx(float(table["before"][2]), abs=0.01)
    for tag in ("val/nmse_db", "val_nmse_db/sparse"):
        assert {event.step for event in ours.Scalars(tag)} == {event.step for event in theirs.Scalars(tag)}
    shares = [ours.Scalars(f"val_gate_{name}/sparse")[0].value for name in ("update", "refresh", "hold")]
    assert sum(shares) == pytest.approx(1)
    assert {"layers/update", "layers/smoother", "layers/nmse"} == set(ours.Tags()["images"])
    assert ours.PluginTagToContent("hparams")
    for command, tag in (("validate", "val/nmse_db"), ("test", "test/nmse_db")):
        assert train(config, tmp_path, "--ckpt_path", tmp_path / "last.ckpt", command=command) == 0
        assert tag in capsys.readouterr().out
    assert train(config, tmp_path) == 2
    assert "earlier run" in capsys.readouterr().err
    assert train(config, tmp_path, "--ckpt_path", tmp_path / "last.ckpt", "--model.freeze", "[prior]") == 2
    assert "same groups" in capsys.readouterr().err


def test_a_run_from_before_learned_had_its_audit_resumes(config, tmp_path):
    entry = torch.load(ROOT / "checkpoints" / "learned.pt")["unfolded_et"]
    entry["weights"] = {name: value for name, value in entry["weights"].items() if ".audit." not in name}
    del entry["model"]["spectral"]["audited"]
    torch.save({"unfolded_et": entry}, earlier := tmp_path / "earlier.pt")
    assert train(config, run := tmp_path / "run", "--model.twin", earlier) == 0
    assert (
        train(config, run, "--model.twin", "learned", "--ckpt_path", run / "last.ckpt", "--trainer.max_epochs", 2) == 0
    )
    assert not et.load(run / "last.ckpt").settings.spectral.audited and et.load("learned").settings.spectral.audited

    # Its states go on whole under the audit.
    twin = et.load(earlier, changes={"gate.risk": 0.01})
    state = twin(torch.ones(1, 2, 2, 4) + 0j, noise_var=0.1, tones=[0, 2, 4, 6], grid=(2, 8)).state
    twin.save_state(state, tmp_path / "state")
    with np.load(tmp_path / "state") as file:
        header = np.array(str(file["header"]).replace('"audited": false, ', ""))
        np.savez(tmp_path / "state.npz", **dict(file) | {"header": header})
    assert torch.equal(
        et.load("learned", changes={"gate.risk": 0.01}).load_state(tmp_path / "state.npz").H_hat, state.H_hat
    )


def test_a_run_from_before_learned_had_its_spectral_prior_resumes(config, tmp_path):
    options = ["--model.twin", "learned", "--trainer.logger", "false"]
    assert train(config, tmp_path, *options, "--model.changes", '{"spectral": null}') == 0
    assert train(config, tmp_path, *options, "--ckpt_path", tmp_path / "last.ckpt", "--trainer.max_epochs", 2) == 0
    assert et.load(tmp_path / "last.ckpt").spectral is None and torch.load(tmp_path / "last.ckpt")["epoch"] == 1


def test_frozen_groups_keep_their_values(config, tmp_path):
    options = ["--model.twin", "learned", "--model.freeze", "[prior, update.lam]"]
    matrices = ["--data.conditions.pilot_kinds", "[gaussian]"]  # on other pilots its smoother may not run
    assert train(config, tmp_path, *options, *matrices) == 0
    moved = changed(weights("learned"), weights(tmp_path / "model.pt"))
    assert {"update.step", "smoother.rho"} <= moved
    assert not [name for name in moved if name.startswith("prior") or name == "update.lam"]


def test_a_series_of_bad_batches_stops_and_resuming_equals_an_unbroken_run(config, tmp_path, monkeypatch, capsys):
    assert train(config, tmp_path / "whole", "--trainer.max_epochs", 2) == 0
    calls = []

    def failing(*arguments):
        calls.append(1)
        return tracking_loss(*arguments) * (np.nan if len(calls) >= 6 else 1)

    with monkeypatch.context() as patch:
        patch.setattr("unfolded_et.training.stretch.tracking_loss", failing)
        patch.setattr(module, "MOST_BAD_BATCHES", 2)
        assert train(config, tmp_path / "broken", "--trainer.max_epochs", 2) == 2
    last = tmp_path / "broken" / "last.ckpt"
    (line,) = capsys.readouterr().err.splitlines()
    assert "not finite" in line and str(last) in line
    assert changed(weights(last), weights(tmp_path / "whole" / "last.ckpt"))
    assert train(config, tmp_path / "broken", "--trainer.max_epochs", 2, "--ckpt_path", last) == 0
    torch.testing.assert_close(weights(last), weights(tmp_path / "whole" / "last.ckpt"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--trainer.precision", "bf16-mixed"], "complex"),
        (["--model.freeze", "[updates]"], "updates"),
        (["--model.twin", "kalman"], "tune"),
        (["--model.twin", "paper"], "frozen"),
        (["--model.changes", "{smoother: {trainable: [rho]}}", "--model.lag", "0"], "smoother.rho gets no gradient"),
        (["--model.lerning_rate", "1"], "lerning_rate"),
        (["--data.batch_size", "0"], "batch_size"),
        (["--data.conditions.cold_share", "2"], "cold_share"),
        (["--data.files+=absent.mat"], "absent.mat"),
        (["--ckpt_path", "absent.ckpt"], "absent.ckpt"),
        (["--ckpt_path", ROOT / "checkpoints" / "learned.pt"], "--model.twin"),
        (["--charts.baselines", "[kalmann]"], "kalmann"),
        (["--data.conditions.pilot_share", "[34, 34]"], "share"),
        (["--trainer.gradient_clip_val", "1"], "clip_norm"),
        (["--trainer.accumulate_grad_batches", "2"], "batch_size"),
        (["--trainer.strategy", "dpp"], "dpp"),
        (["--trainer.devices", "0"], "devices"),
        (["--trainer.val_check_interval", "9"], "val_check_interval"),
        (["--trainer.default_root_dir", ROOT / "train.py"], "folder"),
    ],
)
def test_bad_options_get_one_line(config, tmp_path, capsys, options, cause):
    assert train(config, tmp_path / "run", *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "run" / "model.pt").exists()


def test_two_processes_train_one_model_on_their_own_data(config, tmp_path):
    first, second = in_two_processes(config, tmp_path)
    assert not torch.equal(first["x"], second["x"])
    assert not changed(first["weights"], second["weights"])
    assert not changed(first["weights"], weights(tmp_path / "model.pt"))
    assert first["weights"]["update.solver.factors.lam"].any()


def test_a_file_is_split_by_trajectory(tmp_path):
    x, _, grid = SparseScenario((4, 8), 6).draw(20, seed=2)
    np.save(tmp_path / "h.npy", to_channel(x, grid).numpy() * 1e-6)
    parts = FileSource(tmp_path / "h.npy", None, None, 0.1, seed=0).parts
    directions = torch.nn.functional.normalize(x.flatten(1), dim=1)
    origins = {name: (part.flatten(1).conj() @ directions.T).abs().argmax(1).tolist() for name, part in parts.items()}
    assert [len(origins[name]) for name in ("fit", "validate", "test")] == [16, 2, 2]
    assert sorted(sum(origins.values(), [])) == list(range(20))


def test_batches_are_fresh_and_seeded():
    data = TrajectoryData([SimulatorSource()], batch_size=2, trajectory_epochs=4)
    first = data.batch(0, 0, 0)
    assert torch.equal(first.pilots.y, data.batch(0, 0, 0).pilots.y)
    assert not any(torch.equal(first.x, data.batch(*other).x) for other in ((1, 0, 0), (0, 1, 0), (0, 0, 1)))


def test_the_loss_is_least_for_an_honest_variance():
    x = torch.randn(8, 10, 32, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    losses = [tracking_loss(x + 0.1, torch.full(x.shape, claimed), x, 0.1) for claimed in (0.007, 0.01, 0.014)]
    assert losses[1] < min(losses[0], losses[2])


@pytest.mark.parametrize("model", ["umi", "cdl"])
def test_sionna_channels_move_at_their_speed_and_spare_the_global_generator(model):
    torch.manual_seed(3)
    before = torch.get_rng_state()
    scenario = SionnaScenario(model, "nlos", (4, 6), 5, speed_m_s=(0.1, 0.1))
    channels = scenario.draw(3, seed=1)
    assert torch.equal(before, torch.get_rng_state())
    assert channels.shape == (3, 5, 4, 6) and torch.equal(channels, scenario.draw(3, seed=1))
    fastest_turn = 2 * np.pi * 0.1 * 28e9 / 3e8 * 1e-3
    assert 0.1 * fastest_turn < channels.diff(dim=1).norm() / channels[:, 1:].norm() < 1.2 * fastest_turn


class Terminator(Callback):
    """Notes each batch, and sends SIGTERM in the second."""

    seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen.append(batch.x)
        if len(self.seen) == 2:
            signal.raise_signal(signal.SIGTERM)


def test_a_terminated_run_resumes_with_the_batches_that_it_has_not_had(config, tmp_path, capsys):
    options = "--data.batches", 3, f"--trainer.callbacks+={__name__}.Terminator", "--model.twin", "learned-scalars"
    with pytest.raises(SystemExit, match="143"):
        train(config, tmp_path, *options)
    assert "Resume with" in capsys.readouterr().out
    assert train(config, tmp_path, *options, "--ckpt_path", tmp_path / "last.ckpt") == 0
    data = TrajectoryData(**TINY["data"] | {"simulator": [SimulatorSource("sparse", grid=(4, 8), paths=(3, 3))]})
    torch.testing.assert_close(Terminator.seen, [data.batch(0, 0, index).x for index in range(3)])


def test_a_run_leaves_its_best_model_without_a_validation_and_in_a_new_folder(config, tmp_path, monkeypatch):
    options = "--model.twin", "learned-scalars"
    assert train(config, tmp_path, *options, "--trainer.check_val_every_n_epoch", 5) == 0
    assert changed(weights("learned-scalars"), weights(tmp_path / "model.pt"))
    resumed = *options, "--ckpt_path", tmp_path / "last.ckpt"
    assert train(config, tmp_path, *resumed, "--trainer.max_epochs", 2) == 0
    monkeypatch.setattr(callbacks, "criterion", lambda _: 0.0)
    assert train(config, tmp_path / "new", *resumed, "--trainer.max_epochs", 3) == 0
    assert not changed(weights(tmp_path / "model.pt"), weights(tmp_path / "new" / "model.pt"))


def test_files_of_one_name_are_both_read(tmp_path):
    for room in "AB":
        (tmp_path / room).mkdir()
        np.save(tmp_path / room / "train.npy", np.ones((3, 2, 2, 4), complex))
    data = TrajectoryData(files=[str(tmp_path / room / "train.npy") for room in "AB"])
    assert list(data.held_back("test")) == ["A/train.npy", "B/train.npy"]
