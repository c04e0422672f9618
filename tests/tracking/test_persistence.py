"""Saved states."""

import errno
import json

import numpy as np
import pytest
import torch
from helpers import assert_close, during, every_model, link, model, single

import unfolded_et as et


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "état 1.state"
    model("paper").save_state(model("paper")(**link(epochs=2)[2]).state, path)
    return path


@every_model
@pytest.mark.parametrize("case", ["dense-double", "index-single-unknown-noise"])
def test_a_run_split_through_a_file_equals_the_unsplit_run(name, case, tmp_path):
    tracker, lag = model(name), 2 * model(name).smooths
    pilots = link(kind=case.split("-")[0])[2]
    if case != "dense-double":
        pilots = single(pilots) | {"noise_var": None}
    unsplit, first = tracker(**pilots, lag=lag), tracker(**during(pilots, slice(3)), lag=lag)
    tracker.save_state(first.state, tmp_path / "state")
    second = tracker(**during(pilots, slice(3, None)), state=tracker.load_state(tmp_path / "state"), lag=lag)
    for field in ("x_hat", "variance", "confidence", "age", "decision"):
        assert_close(torch.cat([getattr(first, field), getattr(second, field)], 1), getattr(unsplit, field), 1e-6)
    if lag:
        assert_close(second.x_smoothed, unsplit.x_smoothed[:, 3:], 1e-6)


def test_a_state_is_versioned_plain_arrays(saved):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    arrays["header"] = np.array(json.dumps(header | {"format_version": header["format_version"] + 1}))
    with saved.open("wb") as file:
        np.savez(file, **arrays)
    with pytest.raises(et.InputError, match="format version"):
        model("paper").load_state(saved)


@pytest.mark.parametrize(
    ("other", "changes"), [("kalman", None), ("paper-offgrid", None), ("paper", {"gate.risk": 0.3})], ids=str
)
def test_another_models_state_is_refused_by_name(saved, other, changes):
    with pytest.raises(et.InputError, match=f"model 'paper', not of '{other}"):
        et.load(other, changes=changes).load_state(saved)


@pytest.mark.parametrize(("change", "message"), [({"grid": (8, 4)}, "4 x 8.*8 x 4"), ({"batch": 2}, "3 trajectories")])
def test_another_links_state_is_refused_by_name(saved, change, message):
    with pytest.raises(et.InputError, match=message):
        model("paper")(**link(**change)[2], state=model("paper").load_state(saved))


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_state_is_refused(saved, kept):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(et.InputError, match="damaged"):
        model("paper").load_state(saved)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left on device"), et.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
    ids=["full-disk", "interrupt"],
)
def test_a_failed_write_leaves_the_old_file_whole(saved, monkeypatch, failure, raised):
    before, state = saved.read_bytes(), model("paper").load_state(saved)

    def fail_midway(file, **arrays):
        file.write(b"PK half")
        raise failure

    monkeypatch.setattr(np, "savez", fail_midway)
    with pytest.raises(raised):
        model("paper").save_state(state, saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_only_a_state_may_replace_a_state_file(tmp_path):
    twin, path = model("paper"), tmp_path / "link.state"
    track = twin(**link(epochs=2)[2])
    twin.save_state(track.state, path)
    for wrong in (track, None):
        with pytest.raises(et.InputError, match="track.state"):
            twin.save_state(wrong, path)
    assert torch.equal(twin.load_state(path).x_hat, track.x_hat[:, -1])
