"""The commands on srs pilots, with the link's layout, late scoring and prediction."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_close, model, nmse_db
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.evaluation.commands.lineup import default_models

pytestmark = pytest.mark.usefixtures("undrawn")
TONES = np.fft.fftfreq(16, 1 / 16).astype(int)
SRS = "h.npz --pilot-kind srs --comb 2 --hops 2 --array 2,2 --noise fixed --snr 20"


@pytest.fixture(autouse=True)
def channels(tmp_path, monkeypatch):
    """Six links of one path each, stored in FFT order."""
    monkeypatch.chdir(tmp_path)
    doppler, delay = np.random.default_rng(0).uniform(0.01, 0.04, (2, 6, 1, 1, 1))
    turns = doppler * np.arange(8)[:, None, None] + 0.1 * np.arange(4)[:, None] - delay * TONES
    np.savez("h.npz", H=np.exp(2j * np.pi * turns), subcarrier_index=TONES)
    return torch.from_numpy(np.exp(2j * np.pi * turns))


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_fitted_wiener_scores_in_compare_as_it_does_in_estimate(channels, capsys):
    for command in (
        f"tune {SRS} --model wiener --out site.yaml",
        f"simulate {SRS} --out pilots.npz",
        "estimate pilots.npz --model site.yaml --ahead 2 --out out.npz",
        f"compare {SRS} --models site.yaml --score-from 3 --ahead 2 --out report",
    ):
        assert main(command.split()) == 0
    assert "predicted dB" in capsys.readouterr().out
    with np.load("out.npz") as out, np.load("pilots.npz") as pilots:
        assert pilots["array"].tolist() == [2, 2] and (pilots["subcarrier_index"] == TONES).all()
        assert TONES[pilots["pilot_index"][0, 0, :4]].tolist() == [-8, -6, -4, -2]
        now, later, variance = (torch.from_numpy(out[key]).flatten(2) for key in ("H_hat", "H_ahead", "H_variance"))
    truth, (site,) = channels.flatten(2), table("report/summary.csv")
    assert float(site["nmse_db"]) == pytest.approx(nmse_db(now[:, 3:], truth[:, 3:]), abs=1e-3)
    assert float(site["claimed_nmse_db"]) == pytest.approx(10 * np.log10(variance[:, 3:].numpy().mean()), abs=1e-3)
    assert float(site["ahead_nmse_db"]) == pytest.approx(nmse_db(later[:, 3:-2], truth[:, 5:]), abs=1e-3)
    assert float(site["nmse_db"]) < -18
    curve = [float(row["nmse_db"]) for row in table("report/per_horizon.csv") if row["model"] == "site"]
    assert curve[::2] == [float(site["nmse_db"]), float(site["ahead_nmse_db"])]
    events = EventAccumulator("report/tensorboard/site").Reload()
    assert [event.value for event in events.Scalars("ahead/nmse_db")] == pytest.approx(curve, abs=1e-3)
    assert et.load("site.yaml").settings.site is not None


def test_estimate_passes_the_layout_and_predicts_between_epochs():
    assert main(f"simulate {SRS} --out pilots.npz".split()) == 0
    assert main(["estimate", "pilots.npz", "--model", "interpolate", "--ahead", "0.5", "--out", "out.npz"]) == 0
    with np.load("out.npz") as out, np.load("pilots.npz") as pilots:
        track = model("interpolate")(
            **{key: pilots[key] for key in pilots if key not in ("H", "x", "format_version")}, ahead=0.5
        )
        for field in ("H_hat", "H_variance", "H_ahead", "H_ahead_variance", "x_ahead", "x_ahead_variance"):
            assert_close(out[field], getattr(track, field))


@pytest.mark.parametrize(
    ("grid", "sounding", "slow"),
    [
        ((16, 8), Sounding(kind="random"), []),
        ((4, 288), Sounding(288, kind="comb"), ["sbl", "kalman", "kf-cs"]),
        ((4, 288), Sounding(kind="random"), ["wiener", "sbl", "kalman", "kf-cs"]),
        ((32, 816), Sounding(kind="srs", hops=17), ["paper", "sbl", "kalman", "kf-cs"]),
    ],
)
def test_grid_pilots_bring_in_the_rivals_unless_they_are_slow(grid, sounding, slow):
    run, left_out = default_models(grid, sounding)
    assert left_out == slow and {"interpolate", "denoise", "wiener"} <= {*run, *slow}
    assert not {"interpolate", "denoise"} & {*default_models(grid, Sounding())[0]}


@pytest.mark.parametrize(
    ("command", "saying"),
    [
        ("compare h.npz --comb 2", "add --pilot-kind srs"),
        ("compare h.npz --array 3,2", "the 4 antennas"),
        ("compare h.npz --array 2x2", "such as 2,4,4"),
        ("compare h.npz --score-from 8", "from 0 to 7"),
        ("compare h.npz --score-from 5 --ahead 3", "0 to 2"),
        ("compare h.npz --models wiener", "--pilot-kind srs"),
        ("estimate h.npz --ahead -1 --out o.npz", "0 or more"),
        ("tune h.npz --model wiener --out o.yaml", "--pilot-kind srs"),
        (f"tune {SRS} --trajectories 1 --model wiener --out o.yaml", "at least 2 trajectories"),
    ],
)
def test_bad_wideband_requests_get_one_line(command, saying, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert saying in line
