"""`as_step`, `compile=True` and `export` give the twin's own answer."""

import runpy
import sys
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from unittest.mock import MagicMock, patch

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_track, model, single
from torch.utils._pytree import tree_map

import unfolded_et as et
from benchmarks.devices import fading
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.engines import compiled

GRID, LINKS, EPOCHS = (3, 20), 3, 12
LAYOUT = {"delay_range": (-0.05, 0.1)}


@cache
def link():
    """A tracker's arguments, and the step's for each epoch. One link changes its units, and one loses a packet."""
    hops = Sounding(kind="srs", hops=2, noise="fixed")
    pilots = single(fading(LINKS, EPOCHS, GRID).through(read_radio("handset"), hops, 0)[1].arguments())
    pilots["y"][0, 7:] *= 1e-3
    pilots["noise_var"][0, 7:] *= 1e-6
    pilots["y"][1, 3] = 0
    y = torch.full((LINKS, EPOCHS, GRID[0] * GRID[1]), torch.nan + 0j).scatter(-1, pilots["pilot_index"], pilots["y"])
    y = y.unflatten(-1, GRID)
    epochs = torch.view_as_real(y).unbind(1), y[:, :, 0].isfinite().unbind(1), pilots["noise_var"].unbind(1)
    return pilots | LAYOUT, [tuple(part.contiguous() for part in epoch) for epoch in zip(*epochs, strict=True)]


@cache
def expected():
    return model("unrolled")(**link()[0])


def stepped(function, memory):
    for epoch in link()[1]:
        memory, channel, variance = function(memory, *epoch)
    return torch.view_as_complex(channel.contiguous()), variance


def mapped(step):
    return lambda *given: tree_map(
        lambda part: part[:, 0], torch.func.vmap(step)(*tree_map(lambda p: p[:, None], given))
    )


TRANSFORMS = {
    "eager": lambda step: step,
    "vmap": mapped,
    "one graph": partial(torch.compile, fullgraph=True, backend="eager"),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_step_gives_the_twins_answer(transform):
    step = model("unrolled").as_step(GRID, **LAYOUT)
    assert not any(part.any() or part.is_complex() for part in step.initial(LINKS).values())
    channel, variance = stepped(TRANSFORMS[transform](step), step.initial(LINKS))
    assert expected().decision[:, 1:].unique().tolist() == [0, 1, 2]
    assert_close(channel, expected().H_hat[:, -1], 1e-3)
    assert_close(variance, expected().H_variance[:, -1], 1e-3)


def test_a_noise_var_of_zero_is_unknown():
    step, (pilots, epochs) = model("unrolled").as_step(GRID, **LAYOUT), link()
    channel, _ = stepped(lambda memory, y, mask, noise_var: step(memory, y, mask, 0 * noise_var), step.initial(LINKS))
    assert_close(channel, model("unrolled")(**pilots | {"noise_var": None}).H_hat[:, -1], 1e-5)
    with pytest.raises(et.InputError, match="y has shape"):
        step(step.initial(LINKS), epochs[0][0][..., 0], *epochs[0][1:])


def test_the_onnx_file_takes_any_number_of_links(tmp_path, monkeypatch, capfd):
    """It is made by way of `torch.export`."""
    runtime, path = pytest.importorskip("onnxruntime"), str(tmp_path / "twin.onnx")
    assert main(["export", "--grid", "3,20", "--delay-range", "-0.05,0.1", "--out", path]) == 0
    session = runtime.InferenceSession(path)
    names = [each.name for each in session.get_outputs()]

    def run(rows, memory, *epoch):
        given = {f"memory.{name}": part for name, part in memory.items()}
        given |= {name: part[rows].numpy() for name, part in zip(("y", "mask", "noise_var"), epoch, strict=True)}
        found = dict(zip(names, session.run(None, given), strict=True))
        return {name: found[f"next.{name}"] for name in memory}, *map(torch.tensor, (found["H"], found["variance"]))

    for rows in ([1], [0, 1, 2, 0, 2]):
        zeros = tree_map(np.asarray, model("unrolled").as_step(GRID, **LAYOUT).initial(len(rows)))
        answers = expected().H_hat[rows, -1], expected().H_variance[rows, -1]
        for found, wanted in zip(stepped(partial(run, rows), zeros), answers, strict=True):
            assert (found - wanted).norm() < 10 ** (-35 / 20) * wanted.norm()
    monkeypatch.setattr(sys, "argv", ["run_onnx.py", path])
    assert runpy.run_path(str(Path(__file__).parents[2] / "examples" / "run_onnx.py"))["error"] < 0.03
    assert not capfd.readouterr().err and str(Path(et.__file__).parent).encode() not in Path(path).read_bytes()


@pytest.mark.parametrize("name", ["learned", "paper", "denoise"])
def test_other_models_are_refused(name, tmp_path, capsys):
    for call in (lambda: model(name).as_step(GRID), lambda: et.load(name, compile=True)):
        with pytest.raises(et.InputError, match="use 'unrolled'"):
            call()
    assert main(["export", "--model", name, "--grid", "3,20", "--out", str(tmp_path / "twin.onnx")]) == 2
    assert main(["compare", "--models", name, "--compile", "--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("unrolled") == 2


@pytest.fixture
def compiler(monkeypatch):
    """Stands in for torch's, which takes minutes."""
    monkeypatch.setattr(compiled, "_uncompiled", set())
    monkeypatch.setattr(compiled, "_compiled", compiler := MagicMock(side_effect=lambda function: function))
    return compiler


def test_a_compiled_twin_sends_every_epoch_to_the_compiler(compiler):
    assert_same_track(et.load("unrolled", compile=True)(**link()[0]), expected(), 1e-4)
    assert compiler.call_count == EPOCHS
    flags = {"pilot_kind": "srs", "comb": 2, "trajectories": 1}
    et.compare(expected().H_hat[:, :2], [model("unrolled"), "denoise"], compile=True, **flags)
    assert compiler.call_count > EPOCHS and not model("unrolled").compiled


def test_training_compiles_its_own_steps_only(compiler, tmp_path):
    torch.save({"H": expected().H_hat[:, :3]}, tmp_path / "links.pt")
    options = {"model.twin": "unrolled", "model.compile": True, "data.files": f"[{tmp_path / 'links.pt'}]"}
    options |= {"data.conditions.pilot_kinds": "[srs]", "data.batch_size": 2, "data.batches": 1, "charts.baselines": []}
    options |= {"trainer.max_epochs": 1, "trainer.logger": False, "trainer.default_root_dir": tmp_path / "run"}
    assert main(["train", "fit", *(f"--{name}={value}" for name, value in options.items())]) == 0
    assert compiler.call_count == 3


def test_without_a_compiler_it_runs_eagerly(compiler):
    compiler.side_effect = lambda _: torch.compile(
        lambda *given: given[-1].y + 1, backend=MagicMock(side_effect=OSError)
    )
    with pytest.warns(RuntimeWarning, match="runs eagerly") as said:
        assert_same_track(et.load("unrolled", compile=True)(**link()[0]), expected(), 1e-4)
    assert len(said) == compiler.call_count == 1


def test_a_graphs_results_outlast_its_next_replay():
    """A replay writes the same tensor each time."""
    with patch.object(torch, "cuda", MagicMock(device=nullcontext)):
        graph = compiled._Graph(lambda x: (2 * x,), (torch.zeros(2),), torch.device("cpu"))
    graph._graph.replay = lambda: torch.mul(graph._inputs[0], 2, out=graph._outputs[0])
    first, second = (graph((torch.full((2,), value),))[0] for value in (1.0, 3.0))
    assert (first.tolist(), second.tolist()) == ([2, 2], [6, 6])
