"""The commands and code that the docs show, run as written."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import scipy.io
import torch

from unfolded_et.cli import main

ROOT = Path(__file__).parents[2]
# Added to the guide's commands to keep them short.
BRIEFLY = {
    "train": [
        "--data.batches",
        "1",
        "--data.batch_size",
        "2",
        "--trainer.max_epochs",
        "1",
        "--trainer.logger",
        "false",
    ],
    "tune": ["--evaluations", "3"],
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def channels(rng, trajectories, epochs):
    """Three off-grid paths each, as [antenna, subcarrier, epoch, trajectory]."""
    antenna, subcarrier, epoch = np.ogrid[:16, :8, :epochs]
    draws = rng.uniform(-1, 1, (trajectories, 3, 4)) * [np.pi, np.pi, 0.1, np.pi]
    links = [
        sum(np.exp(1j * (a * antenna + d * subcarrier + w * epoch + p)) for a, d, w, p in paths) for paths in draws
    ]
    return np.stack(links, -1)


def test_from_a_mat_file_to_an_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    scipy.io.savemat("channels.mat", {"H": channels(rng, 4, 8)})
    scipy.io.savemat("unseen.mat", {"H": channels(rng, 2, 8)})
    truth = channels(rng, 1, 20)[..., 0].transpose(2, 0, 1)
    index = (np.arange(34) * 128 // 34 + np.arange(20)[:, None]) % 128
    y = np.take_along_axis(truth.reshape(20, -1), index, 1) + rng.normal(0, 0.005**0.5, (20, 68)).view(complex)
    scipy.io.savemat("pilots.mat", {"y": y, "pilot_index": index * 1.0, "grid": [16.0, 8.0], "noise_var": 0.01})
    shutil.copy("pilots.mat", "later-pilots.mat")

    commands = [shlex.split(block.replace("\\\n", " "))[1:] for block in blocks("docs/your-data.md", "sh")]
    with_truth, without = ["compare", "train", "tune", "compare", "estimate"], ["train", "tune", "compare"]
    assert [command[0] for command in commands] == with_truth + without
    for command in commands:
        assert main(command + BRIEFLY.get(command[0], [])) == 0, command

    last = scipy.io.loadmat("estimate.mat")["H_hat"][0, -1]
    assert np.linalg.norm(last - truth[-1]) < 0.25 * np.linalg.norm(truth[-1])
    assert Path("link.state").exists()


def test_the_readme_example_tracks_its_channel():
    (example,) = blocks("README.md", "python")
    names = {}
    exec(example, names)
    assert (names["track"].H_hat[:, -1] - names["H"][:, -1]).norm() < 0.1 * names["H"][:, -1].norm()


def test_the_beams_example_tracks_its_channel():
    (example,) = blocks("docs/beams.md", "python")
    names = {}
    with torch.random.fork_rng(devices=[]):
        exec(example, names)
    assert (names["state"].H_hat - names["H"]).norm() < 0.3 * names["H"].norm()


def test_the_own_model_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = blocks("docs/your-model.md", "python")
    names = {"small": channels(np.random.default_rng(0), 2, 4).transpose(3, 2, 0, 1)}
    exec(example.replace('"comb"', "small"), names)
    assert names["mine"](**names["pilots"]).shape == names["H"].shape and Path("runs/mine/nmse.png").exists()


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))]
    assert len(links) > 10
    assert not [(page.name, link) for page, link in links if "://" not in link and not (page.parent / link).exists()]
