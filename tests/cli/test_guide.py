"""The commands and code that the docs show, run as written."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from unfolded_et.cli import main

pytestmark = pytest.mark.usefixtures("undrawn")
ROOT = Path(__file__).parents[2]
# Added to the guide's commands to keep them short.
BRIEFLY = {
    "train": ["--data.batches=1", "--data.batch_size=2", "--trainer.max_epochs=1", "--trainer.logger=false"],
    "tune": ["--evaluations", "3"],
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def channels(rng, trajectories, epochs):
    """Three off-grid paths each, which a comb of 2 resolves, as [antenna, subcarrier, epoch, trajectory]."""
    antenna, subcarrier, epoch = np.ogrid[:16, :8, :epochs]
    draws = (rng.uniform(-1, 1, (trajectories, 3, 4)) - [0, 1, 0, 0]) * [np.pi, 0.4, 0.1, np.pi]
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
    tones = np.arange(0, 8, 2)
    y = truth[..., tones] + rng.normal(0, 0.005**0.5, (20, 16, 8)).view(complex)
    scipy.io.savemat("pilots.mat", {"y": y, "tones": tones * 1.0, "grid": [16.0, 8.0], "noise_var": 0.01})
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
    example, ports = blocks("docs/wideband.md", "python")
    names = {}
    with torch.random.fork_rng(devices=[]):
        exec(example, names)
    assert (names["state"].H_hat - names["H"]).norm() < 0.3 * names["H"].norm()
    exec(ports, names)
    assert (names["by_port"][:, 1, -1] - names["H"].flip(1)).norm() < 0.1 * names["H"].norm()


def test_the_unrolled_examples_track_their_channel():
    names = {}
    with torch.random.fork_rng(devices=[]):
        exec("\n".join(blocks("docs/unrolled.md", "python")), names)
    for found, t in ((names["track"].H_hat[:, -1], -1), (torch.view_as_complex(names["H_hat"]), 0)):
        assert (found - names["H"][:, t]).norm() < 0.15 * names["H"][:, t].norm()


def test_the_own_model_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, shrinkage = blocks("docs/your-model.md", "python")
    names = {"torch": torch, "small": channels(np.random.default_rng(0), 2, 4).transpose(3, 2, 0, 1)}
    exec(example.replace('"comb"', "small"), names)
    assert names["mine"](**names["pilots"]).shape == names["H"].shape and Path("runs/mine/nmse.png").exists()
    exec(shrinkage, names)
    assert isinstance(names["twin"].update.prox, names["Garrote"])


def test_links_between_pages_lead_somewhere():
    def leads(page, link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not anchor or not target.exists():
            return target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\(([^)]+)", page.read_text(encoding="utf-8"))]
    assert len(links) > 10
    assert not [(page.name, link) for page, link in links if "://" not in link and not leads(page, link)]
