"""Files that earlier releases wrote still open, whole. Add samples for a new version; never rewrite these."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import read_channels

import unfolded_et as et
from unfolded_et.channels.protocol import read_protocol
from unfolded_et.cli import main
from unfolded_et.files.pilot_file import read_pilots

V1 = Path(__file__).parent / "stored" / "v1"
V2 = V1.with_name("v2")  # only the state has later versions
LINKS = V1.with_name("v3-links")  # a checkpoint that was fine-tuned on a site, and its states
UNROLLED = V1.with_name("v4-unrolled")
SPLIT = 4  # the states were saved after this many epochs of pilots.npz, with a lag of 2


def recorded(epochs):
    file = read_pilots(V1 / "pilots.npz")
    parts = {
        name: torch.from_numpy(getattr(file, name)[:, epochs].copy()) for name in ("y", "pilot_index", "noise_var")
    }
    return {**parts, "grid": file.grid}


@pytest.mark.parametrize(
    ("model", "state"), [("twin.pt", "twin.state"), ("run.ckpt", "twin.state"), ("analytic.yaml", "analytic.state")]
)
def test_a_stored_model_continues_its_stored_state(model, state):
    tracker = et.load(V1 / model)
    track = tracker(**recorded(slice(SPLIT, None)), state=tracker.load_state(V1 / state), lag=2)
    expected = scipy.io.loadmat(V1 / state.replace(".state", "-estimate.mat"))
    for name in ("x_hat", "variance", "confidence", "age", "decision", "x_smoothed"):
        wanted = expected[name][:, SPLIT:]
        np.testing.assert_allclose(getattr(track, name), wanted, atol=2e-3 * np.abs(wanted).max())


@pytest.mark.filterwarnings("ignore:.*other weights")
@pytest.mark.parametrize("name", ["learned", "paper", "kalman"])
def test_a_shipped_models_state_opens_whatever_its_present_constants(name):
    tracker = et.load(name)
    state = tracker.load_state(V1 / f"{name}.state")
    with np.load(V1 / f"{name}.state") as saved:
        np.testing.assert_array_equal(state.belief.mean, saved["state.belief.mean"])
    assert tracker(**recorded(slice(SPLIT, None)), state=state).x_hat.isfinite().all()


def test_stored_data_and_configs_open(tmp_path):
    protocol = read_protocol(str(V1 / "protocol.yaml"))
    assert (protocol.sparse.grid, protocol.sounding.kind, protocol.trajectories) == ((2, 8), "random", 1)
    with np.load(V1 / "pilots.npz") as saved:
        np.testing.assert_array_equal(read_channels(V1 / "pilots.npz"), saved["H"])
        np.testing.assert_array_equal(read_pilots(V1 / "pilots.npz").y, saved["y"])
    options = ["--config", str(V1 / "train.yaml"), "--model.twin", str(V1 / "twin.pt")]
    options += ["--ckpt_path", str(V1 / "run.ckpt"), "--trainer.default_root_dir", str(tmp_path)]
    assert main(["train", "fit", *options, "--trainer.max_epochs", "2"]) == 0
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 2 * torch.load(V1 / "run.ckpt")["global_step"]


def test_a_version_2_state_of_a_wideband_link_continues():
    tracker, file = et.load(V2 / "twin.pt"), read_pilots(V2 / "pilots.npz")
    later = {
        name: torch.from_numpy(getattr(file, name)[:, SPLIT:].copy()) for name in ("y", "pilot_index", "noise_var")
    }
    track = tracker(**later, state=tracker.load_state(V2 / "twin.state"), lag=2)
    with np.load(V2 / "twin-estimate.npz") as expected:
        for name in ("H_hat", "H_variance", "decision", "x_smoothed"):
            wanted = expected[name][:, SPLIT:]
            np.testing.assert_allclose(getattr(track, name), wanted, atol=2e-2 * np.abs(wanted).max())


@pytest.mark.parametrize("pilots", ["comb", "random"])
@pytest.mark.parametrize("version", ["v2-radio", "v3", "v4"])
def test_a_state_keeps_what_it_knows_of_a_jumping_radio(version, pilots):
    """Its phase, timing and chains jump in every packet. The arrays are what the release that wrote it went on to."""
    tracker, stem = et.load(V2 / "twin.pt"), V1.with_name(version) / pilots
    state = tracker.load_state(stem.with_suffix(".state"))
    with np.load(stem.with_suffix(".npz")) as saved:
        y, index, truth, last, theirs = (saved[k] for k in ("y", "pilot_index", "H", "H_hat_at_saving", "H_hat"))
    np.testing.assert_allclose(state.H_hat, last, atol=1e-4)
    assert state.coherence < 0.2
    ours = tracker(torch.from_numpy(y), pilot_index=torch.from_numpy(index), noise_var=0.01, state=state).H_hat
    assert np.linalg.norm(ours.numpy() - truth) < 1.2 * np.linalg.norm(theirs - truth)


def continued(tracker, state, recording, **told):
    """Its error on the pilots that follow the state, over that of the twin that stored it; and that one's estimate."""
    with np.load(recording) as saved:
        pilots = {name: torch.from_numpy(values) for name, values in saved.items()}
    truth, last, theirs = (pilots.pop(name) for name in ("H", "H_hat_at_saving", "H_hat"))
    return (tracker(**pilots, **told, state=state, lag=2).H_hat - truth).norm() / (theirs - truth).norm(), last


@pytest.mark.parametrize("link", ["beams", "ports", "time", "map"])
def test_a_site_model_continues_its_states(link):
    tracker = et.load(LINKS / "site.pt")
    state = tracker.load_state(LINKS / f"{link}.state")
    loss, last = continued(tracker, state, LINKS / f"{link}.npz", noise_var=0.01)
    torch.testing.assert_close(state.H_hat, last, atol=1e-4, rtol=0)
    assert loss < 1.1


def test_a_state_that_holds_only_a_map_gives_it_back():
    tracker = et.load(LINKS / "site.pt")
    with np.load(LINKS / "map-alone.state") as saved:
        x0 = saved["state.belief.mean"] * saved["state.unit"]
    np.testing.assert_allclose(tracker.load_state(LINKS / "map-alone.state").x_hat, x0, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*other weights")
@pytest.mark.parametrize(
    ("model", "name", "most"),
    [*((UNROLLED / "twin.pt", name, 1.1) for name in ("hops", "ports", "beams")), ("unrolled", "hops-shipped", 1.5)],
    ids=["hops", "ports", "beams", "whatever the shipped weights"],
)
def test_the_unrolled_twin_continues_its_states(model, name, most):
    tracker = et.load(model)
    state = tracker.load_state(UNROLLED / f"{name}.state")
    loss, last = continued(tracker, state, UNROLLED / f"{name.partition('-')[0]}.npz")
    if model != "unrolled":
        torch.testing.assert_close(state.H_hat, last, atol=1e-4, rtol=0)
    assert loss < most
