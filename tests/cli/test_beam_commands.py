"""The commands and pilot files, with swept and chosen beams."""

import csv
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_close, nmse_db, normal

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.errors import InputError
from unfolded_et.evaluation.commands.lineup import line_up
from unfolded_et.files.pilot_file import read_pilots
from unfolded_et.training.batches import Conditions

BEAMS = "h.npz --beams 2 --array 2,4 --snr 15 --pilot-kind"
BOOK = np.kron(*(np.fft.fft(np.eye(size), norm="ortho") for size in (2, 4)))


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    """Three links of two paths each, [B,T,A,K]."""
    monkeypatch.chdir(tmp_path)
    t, column, row, k = (axis[..., None] for axis in np.ogrid[:8, :2, :4, :8])
    draws = np.random.default_rng(0).uniform([-0.02, 0, 0, -0.1], [0.02, 1, 1, 0], (3, 2, 4)).transpose(0, 2, 1)
    links = np.stack([np.exp(2j * np.pi * (v * t + u * column + w * row + d * k)).sum(-1) for v, u, w, d in draws])
    np.savez("h.npz", H=links.reshape(3, 8, 8, 8))
    return links.reshape(3, 8, 8, 8)


def test_chosen_beams_meet_the_sweeps_noise_and_score_as_their_recording_does(channels, capsys):
    for command in (
        f"simulate {BEAMS} beams --out swept.npz",
        f"simulate {BEAMS} chosen-beams --out chosen.mat",
        "estimate chosen.mat --out out.npz",
        f"tune {BEAMS} chosen-beams --model wiener --out site.yaml",
        f"compare {BEAMS} chosen-beams --models learned,site.yaml --out report",
    ):
        assert main(command.split()) == 0
    assert "cannot choose its beams got the sweep" in capsys.readouterr().out
    swept, chosen, estimate = dict(np.load("swept.npz")), scipy.io.loadmat("chosen.mat"), np.load("out.npz")["H_hat"]
    assert_close(swept["beams"][0].reshape(16, 8), np.tile(BOOK, (2, 1)))
    assert_close(chosen["beams"][:, 0], swept["beams"][:, 0])
    assert not np.allclose(chosen["beams"], swept["beams"])
    noises = [file["y"] - (file["beams"] @ channels).reshape(3, 8, -1) for file in (swept, chosen)]
    assert_close(*noises)
    for file in (swept, chosen):
        assert_close(file["noise_var"], np.mean(abs(channels) ** 2, (2, 3)) / 10**1.5)

    with Path("report/summary.csv").open(encoding="utf-8") as file:
        twin, site = csv.DictReader(file)
    assert (twin["beams"], site["beams"]) == ("chosen", "swept")
    flat = (torch.from_numpy(each).flatten(2) for each in (estimate, channels))
    assert float(twin["nmse_db"]) == pytest.approx(nmse_db(*flat), abs=1e-3)
    believed, actual = (np.sum(abs(BOOK @ each) ** 2, -1) for each in (estimate, channels))
    gain = np.take_along_axis(actual, believed.argmax(-1)[..., None], -1)[..., 0] / actual.max(-1)
    assert float(twin["beam_gain_db"]) == pytest.approx(10 * np.log10(gain.mean()), abs=1e-3)
    assert Path("report/beams.png").exists()


@pytest.mark.parametrize(("kind", "counted"), [("beams", "beams"), ("chosen-beams", "beams"), ("srs", "ports")])
def test_the_unrolled_twin_takes_beams_and_ports(channels, kind, counted):
    truth, flags = channels[:2, :3], {"pilot_kind": kind, counted: 2, "array": (2, 4)}
    row = et.compare(truth, ["unrolled-analytic"], **flags).summary["unrolled-analytic"]
    assert row.get("beams") == {"beams": "swept", "chosen-beams": "chosen"}.get(kind) and row["nmse_db"] < 0
    if kind != "chosen-beams":
        _, received = et.simulate(truth, "p.npz", **flags)
        assert main(["estimate", "p.npz", "--model", "unrolled-analytic", "--out", "out.npz"]) == 0
        estimate = torch.from_numpy(np.load("out.npz")["H_hat"])
        assert nmse_db(estimate.flatten(2), received.flatten(2)) == pytest.approx(row["nmse_db"], abs=1e-2)


@pytest.mark.parametrize("shape", [(2, 8), (5, 2, 8), (3, 1, 2, 8), (3, 5, 2, 8), (1, 8), (3, 5, 1, 8)], ids=str)
@pytest.mark.parametrize("picked", [False, True])
def test_pilot_files_hold_beams(shape, picked):
    rng, index = np.random.default_rng(0), np.arange(0, shape[-2] * 4, 1 + picked)
    beams, extra = normal(rng, *shape), {"pilot_index": index} if picked else {}
    scipy.io.savemat("p.mat", {"y": normal(rng, 3, 5, len(index)), "beams": beams, "grid": [8, 4], **extra})
    read = read_pilots(Path("p.mat"))
    assert_close(read.beams, beams.reshape((1,) * (4 - len(shape)) + shape))
    assert read.pilot_index.ravel().tolist() == index.tolist()


def test_unfit_beams_are_refused_unless_the_file_is_whole_without_them():
    fields = {"y": np.ones((5, 8), complex), "grid": [8, 4], "beams": np.ones((8, 2))}
    for change, saying in (
        ({}, r"\[R,A\] = \[2,8\]"),
        ({"grid": [8, 3]}, "add pilot_index"),
        ({"grid": []}, "the grid"),
    ):
        np.savez("p.npz", **fields | change)
        with pytest.raises(InputError, match=saying):
            read_pilots(Path("p.npz"))
    np.savez("p.npz", **fields, pilot_index=np.arange(8))
    with pytest.raises(InputError, match=r"beams .*\[R,A\]"):
        read_pilots(Path("p.npz"))
    np.savez("p.npz", **fields, phi=np.eye(8, 32))
    assert read_pilots(Path("p.npz")).beams is None


def test_a_warning_is_one_line(capsys, monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", lambda *given: sys.stderr.write(warnings.formatwarning(*given[:4])))
    np.savez("p.npz", H_re=np.ones((1, 2, 2, 4)), H_im=np.ones((1, 2, 2, 4)))
    assert main(["simulate", "p.npz", "--variable", "H_re", "--out", "out.npz"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("unfolded-et: warning: p.npz: H_re")


@pytest.mark.parametrize(
    ("flags", "saying"),
    [
        ("--beams 2", "add --pilot-kind beams"),
        ("--pilot-kind chosen-beams", "add --beams R"),
        ("--pilot-kind beams --beams 9", "more than the codebook's 8"),
        ("--pilot-kind beams --beams 2 --hops 2", "leave out --hops"),
    ],
)
def test_bad_beam_requests_get_one_line(flags, saying, capsys):
    assert main(f"compare h.npz {flags}".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert saying in line


def test_training_sweeps_take_two_to_eight_epochs_and_small_arrays_get_srs():
    rng, conditions = np.random.default_rng(0), Conditions(pilot_kinds=("beams",))
    assert {conditions.draw((64, 24), 1, rng)[0].cycle(64) for _ in range(60)} == set(range(2, 9))
    assert conditions.draw((4, 24), 1, rng)[0].kind == "srs"
    assert Sounding(kind="beams", beams=3, comb=2).rows((8, 24)) == 36


def test_shipped_names_line_up_in_any_letter_case():
    assert line_up(["PAPER", "paper", "Kalman"], off_grid=True).settings == {"paper": "on-grid", "kalman": "off-grid"}
