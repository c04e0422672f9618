"""Model configs, as editors save them and as users mistype them."""

import codecs

import pytest
import torch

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
        (b"", "cp1252"),
        (codecs.BOM_UTF8, "cp1252"),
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


@pytest.mark.parametrize(
    ("comment", "encoding"),
    [("Â… ±5 µs\xa0€", "cp1252"), ("настройка", "cp1251"), ("表示: 設定", "cp932"), ("门限", "gbk")],
)
def test_a_code_page_is_harmless_in_comments_and_refused_in_values(load_text, comment, encoding):
    text = f"# {comment}\nbase: paper\ngate: {{risk: 0.011}}  # {comment}\n"
    assert load_text(text.encode(encoding)).settings.gate.risk == 0.011
    with pytest.raises(et.InputError, match="line 2.*save the file as UTF-8"):
        load_text(text.replace("paper", f"'my #{comment}.yaml'").encode(encoding))


def test_model_names_match_in_any_case_unless_a_file_has_that_name(load_text, tmp_path, monkeypatch):
    for name in ("KF-CS", "Learned"):
        assert (et.load(name).name, et.load(name).settings) == (name.lower(), et.load(name.lower()).settings)
    assert load_text("base: SBL").settings == et.load("sbl").settings
    (tmp_path / "SBL").write_bytes(shipped_models()["learned"].read_bytes())
    assert load_text("base: SBL").trained
    monkeypatch.chdir(tmp_path)
    assert et.load("SBL").trained


@pytest.mark.parametrize("name", ["learned", "learned-untrained"])
@pytest.mark.parametrize("changes", [None, {"gate.risk": 0.01}])
def test_loading_neither_reads_nor_moves_the_global_generator(name, changes):
    weights = []
    for seed in (1, 2):
        before = torch.manual_seed(seed).get_state()
        weights.append(et.load(name, changes=changes).state_dict())
        assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    # Units that start alike would learn alike.
    (hidden,) = (value for key, value in weights[0].items() if key.endswith("hidden.weight"))
    assert torch.linalg.matrix_rank(hidden) > len(hidden) // 2
