"""`et.simulate` and `et.compare`, and a user's own models in them."""

import csv
import sys
from dataclasses import fields

import numpy as np
import pytest
import torch
from helpers import nmse_db
from recorded import GRID, paths, saved, sounded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.cli.arguments import build_parser
from unfolded_et.evaluation.flags import FLAGS, SOUNDING_FLAGS
from unfolded_et.sensing.grid import to_channel

H = to_channel(paths(3, 8), GRID)
FULL_BAND = {"pilot_kind": "srs"}
CODE = """
from pathlib import Path
Path(__file__).with_name("imported").touch()
def heard(y, grid):
    return y.unflatten(-1, grid)
"""


def heard(y, grid):
    return y.unflatten(-1, grid)


def rows(path):
    with path.open(encoding="utf-8") as file:
        return {row["model"]: row for row in csv.DictReader(file)}


def test_every_field_of_the_sounding_is_a_flag_and_every_flag_a_keyword():
    flags = vars(build_parser().parse_args(["simulate", "--out", "o.npz"]))
    assert flags.keys() - {"command", "channels", "out", "channels_only", "verbose"} == set(FLAGS)
    assert len(SOUNDING_FLAGS) == len(fields(Sounding)) and all(flags[name] is None for name in FLAGS)


@pytest.mark.usefixtures("undrawn")
def test_python_and_the_commands_draw_the_same_pilots_and_scores(tmp_path):
    np.save(file := tmp_path / "h.npy", H.numpy())
    flags = {"pilot_kind": "srs", "comb": np.int64(2), "snr": 15, "radio": "handset"}
    typed = [str(file), *(f"--{name.replace('_', '-')}={value}" for name, value in flags.items())]
    assert main(["simulate", *typed, "--out", str(tmp_path / "p.npz")]) == 0
    assert main(["compare", *typed, "--models", "interpolate", "--out", str(tmp_path)]) == 0
    pilots, received = et.simulate(H, **flags)
    with np.load(tmp_path / "p.npz") as written:
        assert all(np.array_equal(written[name], value) for name, value in {**pilots, "H": received}.items())
    tracker, given = et.load("interpolate"), []

    def wrapped(**keywords):
        given.append(keywords)
        track = tracker(**keywords)
        return track.H_hat, track.H_variance

    result = et.compare(H.numpy().T, ["interpolate", wrapped], axes="tone,antenna,epoch,trajectory", **flags)
    assert given[0].keys() == pilots.keys() and given[0]["y"].equal(pilots["y"])
    expected = nmse_db(tracker(**pilots).H_hat.flatten(2), received.flatten(2))
    written = rows(tmp_path / "summary.csv")["interpolate"]
    for row in (*result.summary.values(), written):
        assert float(row["nmse_db"]) == pytest.approx(expected, abs=1e-3)
        assert float(row["claimed_nmse_db"]) == pytest.approx(float(written["claimed_nmse_db"]), abs=1e-2)
    assert result.summary["wrapped"]["causal"]


def test_a_protocol_is_named_and_its_map_reaches_the_model():
    pilots, channel = et.simulate("tracking", trajectories=2)
    result = et.compare(
        "tracking", {"map": lambda x0, y, grid: to_channel(x0, grid)[:, None].expand(-1, 50, -1, -1)}, trajectories=2
    )
    expected = nmse_db(to_channel(pilots["x0"], (16, 8)).flatten(1), channel[:, 0].flatten(1))
    assert result.curves["map"]["nmse_db"][0] == pytest.approx(expected, abs=1e-3)


def test_an_own_model_gets_the_table_the_figures_and_a_tensorboard_run(tmp_path, capsys):
    def spoiler(y, grid):
        return heard(y.zero_(), grid).numpy()

    result = et.compare(H, {"<spoiler>": spoiler, "mine": heard, "ls": "ls"}, tmp_path, ahead=1, lag=1, **FULL_BAND)
    assert not capsys.readouterr().out
    assert result.summary["mine"]["nmse_db"] == pytest.approx(-10, abs=0.3)
    assert f"{result.summary['mine']['nmse_db']:.2f}" in str(result) and "&lt;spoiler&gt;" in result._repr_html_()
    assert {f"{name}.png" for name in result.figures} == {path.name for path in tmp_path.glob("*.png")}
    assert result.figures["nmse"]._repr_png_().startswith(b"\x89PNG")
    events = EventAccumulator(str(tmp_path / "tensorboard" / "mine")).Reload().Scalars("accuracy/nmse_db")
    assert [event.value for event in events] == pytest.approx(result.curves["mine"]["nmse_db"].tolist())


def in_blocks(channel):
    return channel.unflatten(1, (2, 4)).mean(2).repeat_interleave(4, 1)


@pytest.mark.parametrize("links", [1, 3])
@pytest.mark.parametrize(
    ("estimate", "causal"),
    [
        (lambda h: h.cumsum(1) / torch.arange(1, 9)[:, None, None], True),
        (lambda h: torch.fft.ifft(torch.fft.fft(h, 16, 1), dim=1)[:, :8], True),
        (lambda h: h + 0.1 * torch.randn_like(h), True),
        (lambda h: h.numpy() + 0.1 * np.random.default_rng().standard_normal(h.shape), True),
        (lambda h: h + 0.01 * h.roll(-1, 1), False),
        (lambda h: torch.cat([h[:, 1:2], h[:, 1:]], 1), False),
        (in_blocks, False),
        (lambda h: (h, h.abs().mean(1, keepdim=True).expand(h.shape)), False),
    ],
)
def test_a_look_at_later_epochs_is_found_out(links, estimate, causal):
    result = et.compare(1e-6 * H[:links], {"mine": lambda y, grid: estimate(heard(y, grid))}, **FULL_BAND)
    assert result.summary["mine"]["causal"] == causal and ("mine (not causal)" in str(result)) != causal


def test_a_module_is_scored_in_evaluation_mode_and_in_its_own_precision():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(1.0))
            self.layers[0].load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})

        def forward(self, y, grid, **others):
            return heard(torch.view_as_complex(self.layers(torch.view_as_real(y))), grid)

    summary = et.compare(H.cdouble(), [network := Network(), heard], **FULL_BAND).summary
    assert summary["Network"]["nmse_db"] == pytest.approx(summary["heard"]["nmse_db"], abs=1e-4) and network.training


@pytest.mark.parametrize(
    ("model", "saying"),
    [
        (lambda y: y, r"shape \[3, 8, 64\].*\[3, 8, 4, 16\]"),
        (lambda y: None, "NoneType"),
        (lambda y: (H, H.abs()[0]), "H_variance of shape"),
        (lambda y: H / (torch.arange(8) != 5)[:, None, None], "NaN.*epoch 5"),
        (lambda y: (H, H.abs() * torch.nan), "NaN.*H_variance"),
        (lambda y: (H, -H.abs()), "negative"),
        (lambda pilots: H, "argument 'pilots'"),
        (3, "int"),
    ],
)
def test_a_bad_model_gets_one_line_with_its_name(tmp_path, model, saying):
    with pytest.raises(et.InputError, match=f"^model 'mine' .*{saying}.*$"):
        et.compare(H, {"mine": model}, tmp_path, **FULL_BAND)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("channels", "flags", "saying"),
    [
        (H[0], {}, "four axes"),
        (H * torch.nan, {}, "NaN"),
        ([1, 2], {}, "list"),
        (H, {"snr_db": 3}, "did you mean 'snr'"),
        (H, {"trajectories": "2"}, "whole number"),
        (H, {"pilot_kind": "dmrs"}, "srs"),
        (H, {"protocol": "comb"}, "not both"),
    ],
)
def test_bad_channels_and_keywords_are_refused(channels, flags, saying):
    with pytest.raises(et.InputError, match=saying):
        et.simulate(channels, **flags)


@pytest.mark.usefixtures("undrawn")
def test_code_is_imported_only_where_the_user_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    np.save("h.npy", H.numpy())
    (tmp_path / "my_estimators.py").write_text(CODE)
    (tmp_path / "model.yaml").write_text("base: my_estimators.py:heard")
    command = ["compare", "h.npy", "--pilot-kind", "srs", "--out", ".", "--models"]
    assert main([*command, "model.yaml"]) == 2 and not (tmp_path / "imported").exists()
    assert main([*command, "my_estimators.py:heard,my_estimators:heard"]) == 0
    errors = [float(row["nmse_db"]) for row in rows(tmp_path / "summary.csv").values()]
    assert errors == pytest.approx([-10, -10], abs=0.3)
    for wrong, saying in {
        "my_estimators.py:herd": "no 'herd'",
        "absent.py:f": "no file",
        "absent.a:f": "no module",
    }.items():
        capsys.readouterr()
        assert main([*command, wrong]) == 2 and saying in capsys.readouterr().err


def test_on_recorded_pilots_an_own_model_sees_neither_withheld_nor_later_ones(tmp_path):
    def wrapped(**pilots):
        return et.load("ls")(**pilots).H_hat

    def cheat(y, grid):
        return heard(y + y.roll(-1, 1) * (torch.arange(y.shape[1]) < y.shape[1] - 1)[:, None], grid)

    summary = et.compare(saved(tmp_path / "p.npz", sounded(paths(2, 5), "srs")), ["ls", wrapped, cheat]).summary
    assert summary["wrapped"]["withheld_nmse"] == pytest.approx(summary["ls"]["withheld_nmse"], rel=1e-4)
    assert summary["cheat"]["withheld_nmse"] > 0.7


def test_the_table_shows_what_the_mean_hides():
    levels = torch.tensor([0.01, 0.1, 0.02])[:, None, None, None].repeat(1, 8, 1, 1)
    assert "of the mean" not in str(et.compare(H, {"mine": lambda y: H * (1 + levels.sqrt())}))
    levels[2, 6] = 10
    result = et.compare(H, {"mine": lambda y: H * (1 + levels.sqrt())}, score_from=2)
    assert result.summary["mine"]["median_nmse_db"] == pytest.approx(10 * np.log10(0.02), abs=1e-3)
    assert result.summary["mine"]["worst_link_nmse_db"] == pytest.approx(10 * np.log10(10.1 / 6), abs=1e-3)
    assert "epoch 6 of trajectory 2 (0-based) makes 93% of the mean error, which without it is -13.63 dB" in str(result)
