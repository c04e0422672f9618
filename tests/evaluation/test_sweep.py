"""`sweep`, in Python and on the command line."""

import csv
import math

import numpy as np
import pytest
from recorded import GRID, paths
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.sensing.grid import to_channel

H = to_channel(paths(4, 6), GRID)


def raw(y, grid):
    return y.unflatten(-1, grid)


def test_the_points_share_their_draws_and_are_those_of_compare():
    result = et.sweep(H, {"raw": raw, "denoise": "denoise"}, snr=np.array([0, 10, 20]), pilot_kind="srs")
    errors = [point.mean for point in result.curves["raw"]]
    assert np.diff(errors) == pytest.approx([-10, -10], abs=1e-3) and abs(errors[0]) < 0.5
    alone = et.compare(H, ["denoise"], snr=10, pilot_kind="srs").summary["denoise"]
    assert result.curves["denoise"][1] == (alone["nmse_db"], alone["nmse_db_ci95"])
    lines = [container.lines[0] for container in result.figure.axes[0].containers]
    assert len({line.get_marker() for line in lines}) == len({line.get_linestyle() for line in lines}) == 2


def test_the_command_writes_what_a_paper_needs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H.numpy())
    (tmp_path / "50%_a&b.yaml").write_text("base: ls")
    command = ["sweep", "h.npy", "--models", "50%_a&b.yaml", "--pilot-kind", "random", "--snr", "60"]
    assert main([*command, "--pilot-ratio", "0.25,0.5"]) == 0
    out = tmp_path / "runs" / "sweep"
    with (out / "curves.csv").open() as file:
        errors = [float(row["nmse_db"]) for row in csv.DictReader(file)]
    assert errors == pytest.approx([10 * math.log10(0.75), 10 * math.log10(0.5)], abs=0.2)  # what was not sounded
    assert (out / "nmse.pdf").read_bytes().startswith(b"%PDF") and b"Type3" not in (out / "nmse.pdf").read_bytes()
    assert rf"50\%\_a\&b & ${errors[0]:.1f} \pm" in (out / "table.tex").read_text()
    events = EventAccumulator(str(out / "tensorboard" / "50%_a&b")).Reload()
    assert [event.step for event in events.Scalars("nmse_db/pilot_ratio_in_thousandths")] == [250, 500]
    assert main([*command, "--radio", "ideal,handset"]) == 0 and (tmp_path / "runs/sweep-1/table.tex").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"snr": 10}, "no flag is a list"),
        ({"snr": [0, 10], "comb": [1, 2]}, "snr and comb"),
        ({"snr": [0, 0]}, "once"),
        ({"comb": [1, 99]}, "does not fit"),
        ({"snrr": [0, 10]}, "did you mean 'snr'"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_model_runs(flags, cause):
    with pytest.raises(et.InputError, match=cause):
        et.sweep(H, [lambda y: pytest.fail("it ran")], pilot_kind="srs", **flags)
