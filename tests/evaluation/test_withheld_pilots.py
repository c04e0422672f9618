"""`compare` and `tune` on pilot files."""

import csv

import numpy as np
import pytest
import torch
from helpers import model, nmse_db
from recorded import GRID, paths, saved, sounded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.scoring.withheld import plan_for, score_withheld
from unfolded_et.evaluation.scoring.withholding import withholding
from unfolded_et.sensing.grid import to_channel


def compared(folder, file, *flags):
    assert main(["compare", file, "--out", str(folder), *flags]) == 0
    with (folder / "summary.csv").open() as table:
        return list(csv.DictReader(table))


@pytest.mark.parametrize(
    ("sounding", "shared", "cycle", "never"),
    [
        ({"kind": "gaussian"}, False, 1, 0),
        ({"kind": "random"}, False, 1, 0),
        ({"kind": "srs", "comb": 2}, True, 1, 0.5),
        ({"kind": "srs", "comb": 2, "moving": True}, True, 1, 0),
        ({"kind": "srs", "hops": 2}, True, 2, 0),
        ({"kind": "beams", "beams": 1, "comb": 2}, True, 4, 0.5),
    ],
)
def test_the_pattern_is_read_from_the_pilots(sounding, shared, cycle, never):
    pilots = sounded(paths(epochs=80), **sounding)
    plan = withholding(pilots)
    assert plan[1:] == (shared, cycle, pytest.approx(never))
    assert not plan.withheld[:, 0].any() and plan.withheld[:, 1:].any(-1).all()
    # Ages 0 to cycle - 1 have the mean (cycle - 1) / 2.
    assert cycle * plan.withheld.all(-1).float().mean() == pytest.approx((cycle - 1) / 2, abs=0.1)
    if shared:
        by_row = plan.withheld.unflatten(-1, (sounding.get("beams", GRID[0]), -1))
        assert (by_row == by_row[:, :, :1]).all()


def test_missing_pilots_and_lost_packets_are_not_scored():
    pilots = sounded(paths())
    mask = torch.rand(pilots.y.shape, generator=torch.Generator().manual_seed(0)) < 0.7
    lost = torch.isin(torch.arange(20), torch.tensor([0, 7])).unsqueeze(-1)
    withheld = withholding(pilots._replace(y=pilots.y * ~lost, mask=mask)).withheld
    assert not (withheld & ~mask).any()
    assert (~withheld.any(-1)[0]).nonzero().flatten().tolist() == [0, 1, 7]


@pytest.mark.parametrize("kind", ["random", "srs"])
def test_a_withheld_pilot_reaches_neither_the_model_nor_its_gate(kind):
    pilots, twin, trials = sounded(paths(epochs=5), kind), et.load("learned"), []
    withheld = plan_for(Recording(pilots), score_from=4).withheld
    step = twin.step
    twin.step = lambda *state, **given: trials.append(step(*state, **given)) or trials[-1]
    results = []
    for y in (pilots.y, pilots.y + 100 * withheld):
        results.append((score_withheld(twin, Recording(pilots._replace(y=y)), withheld), trials[-1]))
    (clean, first), (spoiled, second) = results
    assert torch.equal(first.x_hat, second.x_hat) and (spoiled.miss[:, 4] > 10 * clean.miss[:, 4]).all()
    assert type(first.belief) is type(twin(**pilots._asdict()).state.belief)


def test_the_score_is_near_the_true_error_and_ranks_as_it_does(tmp_path):
    x = paths(4, 30)
    pilots = sounded(x, "gaussian", pilots=36, snr_db=5)
    rows = compared(tmp_path, saved(tmp_path / "p.npz", pilots), "--models", "ls,kalman", "--score-from", "5")
    assert [row["model"] for row in rows] == ["kalman", "ls"]
    assert float(rows[1]["behind_best_db"]) > float(rows[1]["behind_best_db_ci95"])
    true = nmse_db(model("kalman-offgrid")(**pilots._asdict()).x_hat[:, 5:], x[:, 5:])
    assert 10 * np.log10(float(rows[0]["withheld_nmse"])) == pytest.approx(true, abs=1.2)


@pytest.mark.usefixtures("undrawn")
def test_the_output_says_what_the_score_lacks(tmp_path, capsys):
    pilots = sounded(paths(1, 9), "srs", comb=2)
    for changed, sayings in [
        (pilots._replace(noise_var=None), ["has no noise_var", "50% of the channel", "predicted overall", "stretches"]),
        (pilots._replace(noise_var=30 * pilots.noise_var), ["-inf is zero or less"]),
        (sounded(paths(1, 9), "beams", beams=2), ["every 2 epochs"]),
    ]:
        compared(tmp_path, saved(tmp_path / "p.npz", changed), "--models", "interpolate")
        printed = capsys.readouterr().out
        assert all(saying in printed for saying in sayings), printed


@pytest.mark.usefixtures("undrawn")
def test_a_file_with_channels_means_those_unless_told_otherwise(tmp_path, capsys):
    x, file = paths(epochs=4), str(tmp_path / "both.npz")
    np.savez(tmp_path / "h.npz", H=to_channel(x, GRID).numpy())
    assert main(["simulate", str(tmp_path / "h.npz"), "--out", file]) == 0
    assert "nmse_db" in compared(tmp_path, file, "--models", "ls")[0]
    assert "withheld_nmse" in compared(tmp_path, file, "--models", "ls", "--pilots-only")[0]
    assert not (tmp_path / "rate.png").exists()
    assert EventAccumulator(str(tmp_path / "tensorboard" / "ls")).Reload().Tags()["scalars"] == ["withheld/miss_db"]
    single = saved(tmp_path / "single.npz", sounded(x[:, :1]))
    for flags, saying in [
        ([file, "--pilots-only", "--snr", "0"], "--snr needs true channels"),
        ([file, "--pilots-only", "--lag", "2"], "--lag needs true channels"),
        (["--pilots-only"], "needs a pilot file"),
        ([single], "no pilots can be withheld"),
    ]:
        assert main(["compare", *flags, "--out", str(tmp_path)]) == 2
        assert saying in capsys.readouterr().err


@pytest.mark.parametrize(
    ("poor", "key", "kind"),
    [("base: kalman-offgrid\nchange: 3.0", "change", "random"), ("base: wiener\ndoppler: 0.5", "doppler", "srs")],
)
def test_tuning_on_pilots_lowers_the_true_error(tmp_path, poor, key, kind):
    x, start, tuned = paths(epochs=12), tmp_path / "poor.yaml", tmp_path / "tuned.yaml"
    pilots = sounded(x, kind)
    start.write_text(poor)
    flags = ["--model", str(start), "--keys", key, "--evaluations", "4", "--out", str(tuned)]
    assert main(["tune", saved(tmp_path / "p.npz", pilots), *flags]) == 0
    before, after = (nmse_db(et.load(path)(**pilots._asdict()).x_hat, x) for path in (start, tuned))
    assert after < before - 0.5
