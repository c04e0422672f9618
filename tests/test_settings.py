"""Model configs, as editors save them and as users mistype them."""

import codecs

import pytest

import unfolded_et as et
from unfolded_et.models.kinds import describe
from unfolded_et.settings import shipped_models, write_yaml

TEXT = "# réglage\nkind: twin\ngate:\n  risk: 1e-3\n  incumbent: update\nupdate:\n  layers: 1e1\n"


@pytest.fixture
def load_text(tmp_path):
    def load(content, name="my model.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return et.load(tmp_path / name)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["lf", "crlf"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
    ],
)
def test_encodings_and_exponents_read_alike(load_text, mark, encoding, newline):
    settings = load_text(mark + TEXT.replace("\n", newline).encode(encoding)).settings
    assert (settings.gate.risk, settings.gate.incumbent, settings.update.layers) == (0.001, "update", 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: twin\ngate: {rsik: 0.1}", "'gate.rsik'.*'risk'"),
        ("base: paper\nupdate: {lamda: 0.1}", "'update.lamda'.*'lam'"),
        ("base: kalman\ngate: {risk: 0.1}", "unknown key 'gate'"),
        ("kind: twin\ngate: {risk: 2}", "gate.risk is 2"),
        ("kind: twin\ngate: {risk: .nan}", "gate.risk"),
        ("kind: twin\ngate: {incumbent: refresh}", "gate.incumbent.*hold, update"),
        ("kind: twin\nupdate: {layers: 2.5}", "update.layers.*whole"),
        ("kind: twin\nupdate: {trainable: [lambda]}", "'lambda'"),
        ("kind: twin\nkind: sbl", "line 2.*twice"),
        ("kind: twin\ngate: [", "line 2"),
        ("kind: lasso", "'lasso'"),
        ("format_version: 99\nkind: twin", "version 99"),
        ("base: my model.yaml", "its own base"),
        ("", "no 'key: value'"),
    ],
)
def test_mistakes_are_named_with_their_file(load_text, text, message):
    with pytest.raises(et.InputError, match=message) as caught:
        load_text(text)
    assert "my model.yaml" in str(caught.value) and "\n" not in str(caught.value)


def test_a_base_supplies_whatever_is_not_given(load_text):
    load_text("base: paper-offgrid\ngate: {risk: 0.011}", "parent.yaml")
    expected = describe(et.load("paper-offgrid"))
    expected["gate"] |= {"risk": 0.011, "incumbent": "update"}
    assert describe(load_text("base: parent.yaml\ngate: {incumbent: update}")) == expected


def test_refresh_keys_that_are_left_out_keep_the_refresh_defaults(load_text):
    default = load_text("kind: twin").settings.refresh
    assert load_text(f"kind: twin\nrefresh: {{layers: {default.layers}}}").settings.refresh == default


@pytest.mark.parametrize("name", shipped_models())
def test_a_shipped_model_is_frozen_and_its_settings_survive_a_file(name, tmp_path):
    tracker = et.load(name)
    assert not any(parameter.requires_grad for parameter in tracker.parameters())
    write_yaml(tmp_path / "copy.yaml", describe(tracker))
    assert et.load(tmp_path / "copy.yaml").settings == tracker.settings


def test_an_unknown_model_lists_the_known_ones():
    with pytest.raises(et.InputError, match="'papre'.*paper-offgrid"):
        et.load("papre")
