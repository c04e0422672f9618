"""The state file's format, and which models accept a state."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same_track, during, link, model

import unfolded_et as et
from unfolded_et.engines.twin import Twin, TwinSettings
from unfolded_et.models.kinds import KINDS
from unfolded_et.twin import parts
from unfolded_et.twin.belief import PlainBelief
from unfolded_et.twin.gate import GateSettings

V1 = Path(__file__).parents[1] / "stored" / "v1"
STATE = "belief unit age decision started layout clock smoothed prediction"
BINS = "mean variance confidence"
CONTROLLER = f"{BINS} power doppler drift history memory"
# Users' files hold these names. Add a line for a new part; any other change needs a new version and a migration.
FORMAT = {
    "state": STATE,
    "radio-state": f"{STATE} noise_weight receiver port",
    "bin-state": f"{STATE} noise_weight receiver port phase_jitter coverage window",
    "layout": "grid array subcarrier_index delay_range",
    "clock": "time interval unit",
    "port": "profile comb soundings noise stated leak",
    "synchroniser": "syncs age heard chances error misfit loudness loud",
    "coverage": "patterned unsounded last_seen repeated doubt level bin_error entry_error",
    "prediction": "x_ahead x_ahead_variance H_ahead H_ahead_variance",
    "epoch-record": "y phi unit refreshed estimate anchor anchor_ridge transition offset ridge weights",
    "dense-pilots": "matrix",
    "grid-pilots": "index gain grid",
    "beam-pilots": "index gain grid beams",
    "plain": BINS,
    "interpolate": f"{BINS} entry_variance last over_time over_band",
    "interpolate-beams": f"{BINS} entry_variance last over_time over_band table",
    "denoise": f"{BINS} entry_variance last sounded level over_time table",
    "last-values": "value noise age",
    "wiener": f"{BINS} entry_variance history gaps",
    "readings": "index value noise",
    "beam-readings": "index value noise beams",
    "analytic": BINS,
    "controller": CONTROLLER,
    "correlated-controller": f"{CONTROLLER} covariance",
    "filter": f"{BINS} power",
    "correlated-filter": f"{BINS} power covariance",
    "spectral": "link estimate error scale summary surprise excess calibration silence learning phase_variance "
    "subcarriers subcarrier_index noise_known epochs lag",
    "wideband-link": "window spectra modes profile",
    "pilot-window": "values heard beams noise age sync level",
    "spectra": "power delay doppler mode_delay doppler_delay doppler_mode cell reach extent",
    "unrolled": "memory link window",
    "unrolled-epoch": "memory interval",
    "unrolled-memory": "mean covariance level shift spread hidden notes modes scatter noise precision exposure "
    "silence mode_doubt known age pilots residual bank tone_doubt sync centre rate anchor odds habits joints tilts "
    "strays gauge chains chain_odds unit power told heard interval",
}


@pytest.fixture
def saved(tmp_path):
    path, twin = tmp_path / "link.state", model("learned")
    twin.save_state(twin(**link(epochs=3)[2], lag=1).state, path)
    return path


def test_tags_and_field_names_are_pinned():
    assert {tag: " ".join(parts.field_names(part)) for tag, part in parts.PARTS.items()} == FORMAT
    assert all(tracker.kind == kind for kind, (tracker, _) in KINDS.items())


def test_the_header_names_no_class(saved):
    with np.load(saved) as archive:
        text = str(archive["header"])
    header = json.loads(text)
    assert (header["format_version"], header["model"]["kind"]) == (4, "twin")
    assert not [part for part in (Twin, *parts.PARTS.values()) if part.__name__ in text]


def test_a_new_part_needs_one_line_and_keeps_plain_values(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Mine(PlainBelief):
        extra: tuple

    twin, extra = model("paper"), (3, 0.1, True, None, "text", ((1, 2), ()))
    state = twin.initial_state(link()[1])
    state = type(state)(**vars(state) | {"belief": Mine(**vars(state.belief), extra=extra)})
    with pytest.raises(TypeError, match="not registered"):
        twin.save_state(state, tmp_path / "state")
    with pytest.raises(ValueError, match="belongs to PlainBelief"):
        parts.stored("plain")(Mine)
    monkeypatch.setitem(parts.PARTS, "mine", Mine)
    twin.save_state(state, tmp_path / "state")
    assert repr(twin.load_state(tmp_path / "state").belief.extra) == repr(extra)


@pytest.mark.parametrize("part", ["prior.output.bias", "update.solver.factors.lam"])
def test_a_state_of_other_shipped_weights_restarts_as_a_map(saved, part):
    retrained, written, pilots = et.load("learned"), model("learned").load_state(saved), link(seed=1, epochs=2)[2]
    retrained.get_parameter(part).add_(0.01)
    with pytest.warns(UserWarning, match="other weights"):
        state = retrained.load_state(saved)
    as_map = retrained(**pilots, x0=written.x_hat, v0=written.variance, lag=1)
    assert_same_track(retrained(**pilots, state=state, lag=1), as_map)


def test_a_version_1_state_of_learned_opens_whole_until_the_controller_is_retrained():
    twin = et.load("learned")
    with np.load(V1 / "learned.state") as archive:
        memory = archive["state.belief.memory"]
    np.testing.assert_array_equal(twin.load_state(V1 / "learned.state").belief.memory, memory)
    twin.prior.output.bias.add_(0.01)
    with pytest.warns(UserWarning, match="other weights"):
        assert type(twin.load_state(V1 / "learned.state").belief) is PlainBelief


@pytest.mark.parametrize("version", [1, 2])
def test_weights_that_a_belief_does_not_depend_on_may_be_added(saved, version):
    path, grown = (V1 / "twin.state", et.load(V1 / "twin.pt")) if version == 1 else (saved, et.load("learned"))
    grown.another_prior = torch.nn.Linear(2, 2)
    with np.load(path) as archive:
        np.testing.assert_array_equal(grown.load_state(path).belief.memory, archive["state.belief.memory"])


def test_a_users_model_refuses_a_state_of_other_weights():
    twin = et.load(V1 / "twin.pt")
    twin.prior.output.bias.add_(0.01)
    with pytest.raises(et.InputError, match="other settings or weights"):
        twin.load_state(V1 / "twin.state")


@pytest.mark.parametrize("section", [None, GateSettings()], ids=["unused", "inherited-from-a-base"])
@pytest.mark.parametrize(("source", "state"), [("twin.pt", "twin.state"), ("analytic.yaml", "analytic.state")])
def test_a_users_state_opens_after_the_settings_gain_a_section(source, state, section):
    @dataclass(frozen=True)
    class Later(TwinSettings):
        added: GateSettings | None = None

    twin = et.load(V1 / source)
    expected = twin.load_state(V1 / state)
    twin.settings = Later(**vars(twin.settings), added=section)
    assert torch.equal(twin.load_state(V1 / state).x_hat, expected.x_hat)


@pytest.mark.filterwarnings("error")
def test_a_retuned_preset_continues_its_state(tmp_path):
    pilots, retuned = link()[2], et.load("kalman", changes={"change": 0.3})
    state, retuned.name = model("kalman")(**during(pilots, slice(3))).state, "kalman"
    model("kalman").save_state(state, tmp_path / "state")
    rest = during(pilots, slice(3, None))
    assert_same_track(retuned(**rest, state=retuned.load_state(tmp_path / "state")), retuned(**rest, state=state))
