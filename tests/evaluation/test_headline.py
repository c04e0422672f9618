"""The benchmark behind the README's tables."""

import csv
from dataclasses import replace

import pytest
import torch

from benchmarks.headline import __main__ as headline
from benchmarks.headline import cases, scores
from benchmarks.headline.oracle import filtered

pytest.importorskip("sionna")


def test_the_oracle_is_the_dense_wiener_filter_of_the_soundings_so_far():
    draws, times = torch.Generator().manual_seed(0), torch.tensor([0, 2, 3])
    y, steering = (torch.randn(shape, dtype=torch.cdouble, generator=draws) for shape in ((3, 2), (3, 2, 2)))
    pole = torch.tensor([[0.9j], [0.5 + 0.3j]], dtype=torch.cdouble)
    found = filtered(y, steering, times, pole ** torch.arange(5), epochs=4, ahead=1)
    lag = torch.arange(5)[:, None] - torch.arange(5)
    prior = torch.block_diag(*(torch.where(lag < 0, each.conj() ** -lag, each**lag) for each in pole))  # path, time
    reads = (steering[..., None] * torch.eye(5)[times][:, None, None]).reshape(6, 10)
    for t, known in enumerate([2, 2, 4, 6]):
        A = reads[:known]
        mean = prior @ A.mH @ torch.linalg.solve(A @ prior @ A.mH + torch.eye(known), y.flatten()[:known])
        torch.testing.assert_close(found[:, t], mean.view(2, 5).T[t : t + 2])


def test_the_shipped_weights_hold_their_figure_on_the_first_comb_link():
    case, setup = cases.CASES["comb"], scores.Setup("learned", cases.WEIGHTS, 2)
    links = case.links(1, cases.TEST_SEED)
    learned, neural, oracle = (
        [float(10 * each.nmse.mean().log10()) for each in scores.compared(setup, case, links, "ideal", model)]
        for model in ("learned", "neural", "oracle")
    )
    assert learned[0] < -24.4 and learned[1] < -22.2  # now, and two epochs ahead
    assert oracle[0] < min(learned[0], neural[0]) and neural[0] < -24.7


def test_the_command_writes_its_tables_and_reuses_only_what_it_is_told_to(tmp_path, monkeypatch):
    comb = cases.CASES["comb"]
    monkeypatch.setitem(cases.CASES, "comb", replace(comb, scenario=replace(comb.scenario, grid=(4, 16), epochs=5)))
    monkeypatch.setattr(cases, "SURVEYED_EPOCHS", 16)
    for name, value in {"SETTLED": 1, "EVENT": 2, "RECOVERY": 1}.items():
        monkeypatch.setattr(scores, name, value)
    monkeypatch.setattr(headline, "TRIALS", scores.TRIALS[-1:])
    small = ["--cases=comb", "--links=2", "--fitting-links=2", "--processes=1", f"--out={tmp_path}"]
    headline.main(small)
    with (tmp_path / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4 * len(scores.MODELS) + 1 + len(scores.PARTS)
    assert all(float(row["worst_link_nmse_db"]) >= float(row["nmse_db"]) for row in rows)
    assert "| without synchroniser |" in (tmp_path / "tables.md").read_text(encoding="utf-8")

    ran = []
    monkeypatch.setattr(headline, "compared", lambda *job: ran.append(job[-1]) or scores.compared(*job))
    headline.main([*small, "--parts", "--models", "learned", "interpolate", "--reuse", "learned"])
    assert ran == ["interpolate"] * 2
