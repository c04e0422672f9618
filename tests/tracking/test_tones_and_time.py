"""`tones` and `time` at the door."""

import numpy as np
import pytest
import torch
from helpers import assert_same_track, model, normal

import unfolded_et as et

GRID, LINKS, EPOCHS = (3, 12), 2, 3  # as many epochs as antennas, so that a mask's axes could be mistaken
TONES = torch.tensor([[0, 3, 6, 9], [1, 4, 7, 10], [11, 8, 5, 2]])
Y = torch.from_numpy(normal(np.random.default_rng(0), LINKS, EPOCHS, 3, 4))
PILOTS = {"y": Y, "tones": TONES, "grid": GRID, "noise_var": 0.1}


def listed(rows):
    return torch.tensor([[12 * row + tone for row in range(rows) for tone in epoch] for epoch in TONES.tolist()])


def step(state, t, dtype=torch.cdouble, **more):
    return model("kalman").step(state, Y[:, t].to(dtype), None, 0.1, tones=TONES[t], grid=GRID, **more)


@pytest.mark.parametrize("shape", [None, (4,), (3, 4), (2, 3, 4), (2, 3, 3, 4), (1, 1, 3, 4), (2, 3, 1, 4)])
def test_tones_are_those_positions_on_every_antenna(shape):
    mask = flat = None
    if shape:
        mask = torch.from_numpy(np.random.default_rng(1).random(shape) < 0.7)
        flat = (mask if len(shape) == 4 else mask[..., None, :]).expand(Y.shape).flatten(2)
    expected = model("kalman")(Y.flatten(2), None, 0.1, pilot_index=listed(3), grid=GRID, mask=flat)
    assert_same_track(model("kalman")(**PILOTS, mask=mask), expected, 0)


def test_with_beams_the_rows_of_y_are_beams():
    common = {"beams": normal(np.random.default_rng(2), 2, 3), "grid": GRID, "noise_var": 0.1}
    expected = model("kalman")(Y[:, :, :2].flatten(2), pilot_index=listed(2), **common)
    assert_same_track(model("kalman")(Y[:, :, :2], tones=TONES, **common), expected, 0)


def test_a_masked_tone_may_hold_anything():
    mask, y = TONES != 4, Y.clone()
    y[:, 1, :, 1] = torch.nan
    padded = PILOTS | {"y": y, "tones": torch.where(mask, TONES, -1)}
    assert_same_track(model("kalman")(**padded, mask=mask), model("kalman")(**PILOTS, mask=mask), 0)


def test_steps_agree_with_the_whole():
    state, time = None, [0.0, 0.5, 3.0]
    for t in range(EPOCHS):
        state = step(state, t, time=time[t])
    whole = model("kalman")(**PILOTS, time=time)
    torch.testing.assert_close(state.H_hat, whole.H_hat[:, -1])
    assert whole.state.time.tolist() == [3, 3] and whole.state.interval.tolist() == [2.5, 2.5]


def test_the_clock_keeps_large_times_in_single_precision_and_through_a_file(tmp_path):
    start = 3e11
    state = step(None, 0, time=[start, 5])
    assert state.interval is None
    state = step(state, 1, torch.cfloat, time=[start + 0.25, 7])
    assert state.interval.tolist() == [0.25, 2] and state.interval.dtype == torch.float32
    model("kalman").save_state(state, tmp_path / "state")
    state = step(model("kalman").load_state(tmp_path / "state"), 2)
    assert state.time.tolist() == [start + 1.25, 8] and state.interval is None


def test_a_callers_buffer_of_times_may_be_filled_again():
    now = torch.zeros(2, dtype=torch.float64)
    state = step(None, 0, time=now)
    assert step(state, 1, time=now.add_(2)).interval.tolist() == [2, 2]


def test_adopt_sees_the_interval(monkeypatch):
    tracker, seen = et.load("kalman"), []
    adopt = tracker.adopt
    monkeypatch.setattr(tracker, "adopt", lambda state, pilots: seen.append(state.interval) or adopt(state, pilots))
    tracker(**PILOTS, time=np.array([[1, 2, 5], [0, 4, 6]]))
    assert seen[0] is None and [each.tolist() for each in seen[1:]] == [[1, 4], [3, 2]]


def test_times_follow_the_device_without_waiting():
    track = model("kalman")(**PILOTS | {"y": Y.to("meta"), "tones": TONES.to("meta")}, time=[0, 1, 3])
    assert track.state.interval.is_meta


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tones": TONES + 1}, "tones runs from 1 to 12; they are 0-based"),
        ({"tones": TONES.double()}, "tones must hold integers"),
        ({"tones": TONES[:, :3]}, r"tones has shape \[3, 3\]"),
        ({"y": Y.flatten(2)}, r"with tones, y has shape .*\[B,T,A,M\] with A=3"),
        ({"grid": None}, "tones needs the grid"),
        ({"pilot_index": listed(3)}, "only one"),
        ({"mask": torch.ones(2, 3, 12)}, "a mask per tone has shape"),
        ({"time": [0, 2, 2]}, "time goes from 2 to 2 at epoch 2 of link 0; it must rise"),
        ({"time": [0, 1, np.inf]}, "time holds NaN or Inf"),
        ({"time": [0, 1]}, r"time has shape \[2\]"),
        ({"time": [0j, 1j, 2j]}, "time holds no real numbers"),
        ({"time": "now"}, "time holds no real numbers"),
    ],
)
def test_bad_input_gets_one_line(changes, message):
    with pytest.raises(et.InputError, match=message):
        model("kalman")(**PILOTS | changes)


def test_time_must_rise_against_the_state():
    state = step(None, 0, time=[1, 4])
    with pytest.raises(et.InputError, match="time is 4 on link 1, whose state is already at 4"):
        step(state, 1, time=4)
    with pytest.raises(et.InputError, match="already at 4"):
        model("kalman")(**PILOTS, state=state, time=[2, 5, 6])


@pytest.mark.parametrize("interval", [0.005, 10])
def test_time_in_seconds_or_slots_is_refused(interval):
    tracker, pilots, state = model("ls"), {"tones": TONES[0], "grid": GRID, "noise_var": 0.1}, None
    with pytest.raises(et.InputError, match=f"median gap of {interval}; it counts usual intervals"):
        tracker(Y[:, [0, 1, 2, 0]], **pilots, time=interval * np.arange(4))
    with pytest.raises(et.InputError, match="it counts usual intervals"):
        for t in range(15):
            state = tracker.step(state, Y[:, 0], **pilots, time=interval * t)
    # After one usual gap, these are a burst or a lull.
    state = tracker.step(state, Y[:, 0], **pilots, time=state.time + 1)
    state = tracker(Y[:, [0, 1, 2, 0]], **pilots, state=state, time=state.time[0] + interval * torch.arange(1, 5)).state
    for _ in range(15):
        state = tracker.step(state, Y[:, 0], **pilots, time=state.time + interval)
