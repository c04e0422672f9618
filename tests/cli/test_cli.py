"""The commands, from simulated files to reports."""

import csv
import errno
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from helpers import GRID, assert_close, channel_matrix, during, link, model, nmse_db, normal
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et import memory
from unfolded_et.cli import main
from unfolded_et.evaluation.reports.comparison import Comparison
from unfolded_et.evaluation.reports.console import write_csv

PROTOCOL = """
sparse: {grid: [4, 8], epochs: 6, paths: 3, changing_paths: 1, swap_epochs: [], blocked_paths: 1, blockage_epochs: [4]}
sounding: {pilots: 17, snr_db: 15}
trajectories: 4
tuning_trajectories: 4
"""


def run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def read(path):
    with np.load(path) as archive:
        return dict(archive)


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def save(path, pilots):
    np.savez(path, **{key: np.asarray(value) for key, value in pilots.items() if value is not None})
    return path


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A protocol, a file simulated from it, and a comparison on it."""
    folder = tmp_path_factory.mktemp("données d'essai")
    (folder / "small.yaml").write_text(PROTOCOL)
    source = ("--protocol", folder / "small.yaml")
    run("simulate", *source, "--out", folder / "pilots.npz")
    run("compare", *source, "--models", "paper,ls", "--lag", 2, "--out", folder / "report")
    return folder


@pytest.fixture
def refused(tmp_path, capsys):
    def check(*arguments, saying):
        before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert saying in line
        assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before

    return check


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_estimate_writes_what_python_returns(home, tmp_path, suffix):
    out = tmp_path / f"out{suffix}"
    run("estimate", home / "pilots.npz", "--model", "paper", "--lag", 2, "--out", out)
    written, given = read(out) if suffix == ".npz" else scipy.io.loadmat(out), read(home / "pilots.npz")
    arguments = {key: torch.from_numpy(given[key]) for key in ("y", "phi", "noise_var", "x0")}
    track = model("paper")(**arguments, grid=GRID, lag=2)
    for field in ("x_hat", "variance", "confidence", "age", "decision", "x_smoothed"):
        assert_close(written[field], getattr(track, field), 1e-5)
    assert_close(written["H_hat"], (written["x_hat"] @ channel_matrix(GRID).T).reshape(4, 6, *GRID), 1e-5)


def test_compare_reports_the_error_that_estimate_makes_on_the_simulated_file(home, tmp_path):
    rows = {row["model"]: row for row in table(home / "report" / "summary.csv")}
    assert list(rows) == ["paper", "ls"]
    truth = torch.from_numpy(read(home / "pilots.npz")["x"])
    for name, row in rows.items():
        run("estimate", home / "pilots.npz", "--model", name, "--out", tmp_path / "out.npz")
        x_hat = torch.from_numpy(read(tmp_path / "out.npz")["x_hat"])
        assert float(row["nmse_db"]) == pytest.approx(nmse_db(x_hat, truth), abs=1e-3)
        assert float(row["blockage_nmse_db"]) == pytest.approx(nmse_db(x_hat[:, 3], truth[:, 3]), abs=1e-3)
        assert float(row["nmse_db_ci95"]) > 0 and bool(row["lagged_nmse_db"]) == (name == "paper")
    for plot in ("nmse", "rate", "angle_delay"):
        assert (home / "report" / f"{plot}.png").read_bytes().startswith(b"\x89PNG")
    assert "snr_db: 15" in (home / "report" / "config.yaml").read_text()


def test_tensorboard_runs_share_tags_and_hold_the_csvs_curves(home):
    rows = table(home / "report" / "per_epoch.csv")
    for name in ("paper", "ls"):
        events = EventAccumulator(str(home / "report" / "tensorboard" / name)).Reload()
        assert {"accuracy/rate", "gate/update", "gate/refresh", "gate/hold"} < set(events.Tags()["scalars"])
        assert events.Tags()["images"] == ["angle_delay"]
        curve = {event.step: event.value for event in events.Scalars("accuracy/nmse_db")}
        expected = {int(row["epoch"]): float(row["nmse_db"]) for row in rows if row["model"] == name}
        assert len(curve) == 6 and curve == pytest.approx(expected, abs=1e-3)


@pytest.mark.usefixtures("undrawn")
def test_chunking_changes_no_result(home, tmp_path, monkeypatch):
    def estimated(name):
        out, state = tmp_path / f"{name}.npz", tmp_path / f"{name}.state"
        for sign in (1, -1):
            file = save(tmp_path / "in.npz", (given := read(home / "pilots.npz")) | {"y": sign * given["y"]})
            run("estimate", file, "--model", "paper", "--lag", 2, "--state", state, "--out", out)
        return read(out)

    expected = estimated("whole")
    monkeypatch.setattr(memory, "CHUNK_BYTES", 1)
    for field, value in estimated("chunked").items():
        assert_close(value, expected[field], 1e-4)
    run("compare", "--protocol", home / "small.yaml", "--models", "paper", "--out", tmp_path)
    chunked, whole = (
        [float(row["nmse_db"]) for row in table(f / "per_epoch.csv")] for f in (tmp_path, home / "report")
    )
    assert chunked == pytest.approx(whole[:6], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "lag", "kind"), [("paper", 2, "dense"), ("paper", 2, "index"), ("kalman", 0, "index")]
)
def test_a_run_split_by_state_equals_the_unsplit_run(tmp_path, name, lag, kind):
    _, x0, pilots = link(epochs=8, kind=kind)
    results = []
    for epochs, state in ((slice(None), "whole"), (slice(4), "split"), (slice(4, None), "split")):
        file, out = save(tmp_path / "pilots.npz", during(pilots, epochs) | {"x0": x0}), tmp_path / "out.npz"
        run("estimate", file, "--model", name, "--lag", lag, "--state", tmp_path / state, "--out", out)
        results.append(read(out))
    whole, first, second = results
    for field in ("x_hat", "variance", "confidence", "age", "decision", "H_hat"):
        assert_close(np.concatenate([first[field], second[field]], 1), whole[field])
    if lag:
        # The first file's last rows were written before their later epochs arrived.
        assert_close(first["x_smoothed"][:, :-lag], whole["x_smoothed"][:, : 4 - lag])
        assert_close(second["x_smoothed"], whole["x_smoothed"][:, 4:])


def test_estimate_says_when_it_estimates_the_noise(tmp_path, capsys):
    for change in ({}, {"noise_var": None}):
        run("estimate", save(tmp_path / "in.npz", link()[2] | change), "--model", "sbl", "--out", tmp_path / "out.npz")
        assert ("noise level was estimated" in capsys.readouterr().out) == bool(change)


@pytest.mark.usefixtures("undrawn")
def test_tune_writes_a_better_model_that_the_other_commands_take(home, tmp_path):
    poor, tuned = tmp_path / "poor.yaml", tmp_path / "tuned.yaml"
    poor.write_text("base: static-fista\nrecovery: {lam: 3.0, support_limit: 1}")
    source = ("--protocol", home / "small.yaml")
    run("tune", *source, "--model", poor, "--keys", "recovery.support_limit", "--evaluations", 4, "--out", tuned)
    recovery = et.load(tuned).settings.recovery
    assert recovery.support_limit > 1 and recovery.lam == 3.0
    sounding = ("--pilots", 20, "--snr", 25, "--pilot-kind", "random")
    run("compare", home / "pilots.npz", "--variable", "H", *sounding, "--models", f"{poor},{tuned}", "--out", tmp_path)
    errors = {row["model"]: float(row["nmse_db"]) for row in table(tmp_path / "summary.csv")}
    assert errors["tuned"] < errors["poor"] - 1


@pytest.mark.usefixtures("undrawn")
def test_compare_runs_on_quadriga_traces(shared_data, tmp_path):
    file, axes = shared_data / "quadriga" / "umi_nlos_test.mat", "antenna,subcarrier,epoch,trajectory"
    run("compare", file, "--axes", axes, "--trajectories", 4, "--models", "static-fista,sbl", "--out", tmp_path)
    static, sbl = table(tmp_path / "summary.csv")
    assert sbl["settings"] == "off-grid"
    assert float(sbl["nmse_db"]) < float(static["nmse_db"]) - 1 < 0


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        (lambda p: {"y": p["y"] * np.nan}, "finite"),
        (lambda p: {"phi": p["phi"][:, :, 1:]}, "phi"),
        (lambda p: {"noise_var": 0.0}, "noise_var"),
        (lambda p: {"noise_var": -20.0}, "noise_var"),
        (lambda p: {"y": np.array([{}, []], object)}, "object"),
        (lambda p: {"grid": (5, 5)}, "grid"),
        (lambda p: {"phi": None}, "pilot_index"),
    ],
)
def test_estimate_refuses_bad_pilots(tmp_path, refused, change, saying):
    pilots = link()[2]
    file = save(tmp_path / "in.npz", pilots | change(pilots))
    refused("estimate", file, "--model", "paper", "--state", tmp_path / "s", "--out", tmp_path / "o.npz", saying=saying)


@pytest.mark.parametrize(
    ("command", "saying"),
    [
        ("estimate cut.npz --model paper --out o.npz", "cut.npz"),
        ("estimate absent.npz --model paper --out o.npz", "absent.npz"),
        ("estimate in.npz --model papre --out o.npz", "papre"),
        ("estimate in.npz --model paper --out o.csv", ".npz or .mat"),
        ("estimate in.npz --model paper --out in.npz", "must differ"),
        ("estimate in.npz --model paper --out o.npz --lag -1", "lag"),
        ("estimate in.npz --model kalman --out o.npz --lag 1", "no smoother"),
        ("estimate in.npz --model paper --out o.npz --state cut.npz", "damaged"),
        ("estimate in.npz --model paper", "--out"),
        ("compare --models paper --trajectories 0 --out o", "--trajectories"),
        ("compare --models paper --trajectories 1 --pilots 0 --out o", "pilots"),
        ("compare --models paper --trajectories 1 --snr nan --out o", "snr"),
        ("compare --models paper --trajectories 1 --pilots 129 --pilot-kind comb --out o", "129 pilots"),
        ("compare --models paper --trajectories 1 --out in.npz", "in.npz"),
        ("compare --models paper --trajectories 1000000000 --out o", " GB"),
        ("compare --models paper --trajectories 1 --pilots 100000000 --out o", " GB"),
        ("simulate --trajectories 1 --pilots 100000000 --out o.npz", " GB"),
        ("tune --model ls --trajectories 1 --out o.yaml", "no constants"),
        ("tune --model paper --trajectories 1 --keys gate.risk --out o.yaml", "gate.risk"),
    ],
)
def test_bad_requests_are_refused(tmp_path, monkeypatch, refused, command, saying):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.npz").write_bytes(save(tmp_path / "in.npz", link()[2]).read_bytes()[:5000])
    refused(*command.split(), saying=saying)


def test_a_covariance_too_large_for_memory_is_refused(tmp_path, refused):
    pilots = {"y": np.ones((1, 2, 8), complex), "pilot_index": np.arange(8), "grid": (256, 4096), "noise_var": 1.0}
    file = save(tmp_path / "in.npz", pilots)
    refused("estimate", file, "--model", "kalman", "--out", tmp_path / "o.npz", saying=" GB")


def test_a_state_moves_on_only_with_its_own_model_grid_and_a_written_output(tmp_path, refused, monkeypatch):
    file, rest = save(tmp_path / "in.npz", link()[2]), ("--state", tmp_path / "s", "--out", tmp_path / "o.mat")
    run("estimate", file, "--model", "paper", *rest)
    refused("estimate", file, "--model", "sbl", *rest, saying="'paper'")
    refused(
        "estimate", save(tmp_path / "other.npz", link(2, grid=(8, 4))[2]), "--model", "paper", *rest, saying="4 x 8"
    )

    def full_disk(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(scipy.io, "savemat", full_disk)
    refused("estimate", save(file, link(seed=1)[2]), "--model", "paper", *rest, saying="No space")


def test_a_command_needs_no_lightning_and_outlives_its_reader(home, tmp_path):
    script = (
        "import sys, unfolded_et as et\n"
        "from unfolded_et.evaluation.commands import compare, estimate\n"
        "from unfolded_et.cli import main\n"
        "from unfolded_et.settings import shipped_models\n"
        "[et.load(name) for name in shipped_models()]\n"
        "assert main(sys.argv[1:]) == 0\n"
        "assert not [name for name in sys.modules if 'lightning' in name]\n"
    )
    # It prints before it writes its file.
    tune = ["tune", "--protocol", home / "small.yaml", "--model=static-omp", "--evaluations=2", "--out"]
    command = [sys.executable, "-c", script, *tune, tmp_path / "tuned.yaml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0
    assert (tmp_path / "tuned.yaml").exists()


@pytest.mark.usefixtures("undrawn")
def test_compare_says_what_it_assumed_and_spares_a_large_grid_the_cubic_baselines(tmp_path, capsys):
    np.save(tmp_path / "h.npy", np.ones((1, 2, 8, 160), np.complex64))
    options = ["--pilot-kind", "comb", "--pilots", "40", "--lag", "100000", "--out", str(tmp_path)]
    assert main(["compare", str(tmp_path / "h.npy"), *options]) == 0
    said = capsys.readouterr().out
    assert "With no --axes" in said and "name them in --models" in said
    models = [row.split(",")[0] for row in (tmp_path / "summary.csv").read_text().splitlines()[1:]]
    assert models == ["learned", "paper-offgrid", "interpolate", "denoise", "wiener", "static-fista"]


def test_a_comparison_without_out_keeps_the_earlier_ones(home, tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Comparison, "write", lambda self, out: write_csv(out / "summary.csv", self.table))
    source = ("compare", "--protocol", home / "small.yaml", "--trajectories", 1, "--models")
    for name in ("ls", "stale", "static-omp"):
        run(*source, name)
    refused(*source, "papre", saying="papre")
    found = {folder.name: table(folder / "summary.csv")[0]["model"] for folder in (tmp_path / "runs").iterdir()}
    assert found == {"compare-1": "ls", "compare-2": "stale", "compare": "static-omp"}


def test_model_names_stay_text_and_apart(tmp_path):
    names = ["run_$a_$b", "_mine", "=1+1", "a/b", "a_b", "A_B", ".", "truth"]
    channel = np.exp(1j * np.arange(16)).reshape(1, 2, 2, 4)
    result = et.compare(channel, dict.fromkeys(names, "ls"), ahead=1, pilot_kind="beams", beams=1)
    for name in ("nmse", "ahead"):
        assert [text.get_text() for text in result.figures[name].legends[0].get_texts()] == names
    assert [panel.get_title() for panel in result.figures["angle_delay"].axes][:9] == ["true channel", *names]
    for figure in result.figures.values():
        assert not [text for text in figure.findobj(Text) if "$" in text.get_text() and text.get_parse_math()]
    replace(result, draw=dict, log=lambda name, writer: None).write(tmp_path)
    assert [row["model"] for row in table(tmp_path / "summary.csv")] == [*names[:2], "'=1+1", *names[3:]]
    runs = [path.parent.name for path in tmp_path.glob("tensorboard/*/events.*")]
    assert len(set(map(str.lower, runs))) == len(names) and "a_b" in runs


def test_pilots_that_a_state_has_had_are_refused(tmp_path, refused):
    pilots, rest = link()[2], ("--model", "ls", "--state", tmp_path / "s", "--out", tmp_path / "o.npz")
    files = [save(tmp_path / f"{a}{b}.npz", during(pilots, slice(a, b))) for a, b in ((0, 2), (2, 4), (3, 6))]
    lost = save(tmp_path / "lost.npz", pilots | {"y": 0 * pilots["y"]})
    for file in (files[0], lost, lost, files[1]):
        run("estimate", file, *rest)
    for file in files:
        refused("estimate", file, *rest, saying="already had")


@pytest.mark.parametrize("other", ["scattered", "silent"])
def test_a_file_tracked_in_parts_keeps_the_whole_state(tmp_path, monkeypatch, other):
    rng, index = np.random.default_rng(0), np.tile(np.arange(0, 32, 2), (2, 3, 1))
    index[1] = rng.permutation(32)[:16] if other == "scattered" else index[1]
    y = np.exp(-0.2j * index) + 0.05 * normal(rng, *index.shape)
    pilots = {"y": y * np.array([1, other != "silent"])[:, None, None], "pilot_index": index, "grid": (2, 16)}
    monkeypatch.setattr(memory, "CHUNK_BYTES", 1)
    run("estimate", save(tmp_path / "in.npz", pilots), "--state", tmp_path / "s", "--out", tmp_path / "o.npz")
    twin = model("learned")
    found, whole = twin.load_state(tmp_path / "s"), twin(**pilots).state
    assert type(found.belief) is type(whole.belief)
    assert_close(twin(**pilots, state=found).H_hat, twin(**pilots, state=whole).H_hat, 1e-5)
