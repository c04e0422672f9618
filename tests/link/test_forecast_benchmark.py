import csv
import runpy
import sys
from pathlib import Path

import pytest
import torch

pytest.importorskip("sionna")
SOURCE = Path(__file__).parents[2] / "benchmarks" / "forecast.py"


def test_holding_a_still_channel_leaves_the_noise(tmp_path, monkeypatch):
    main = runpy.run_path(str(SOURCE))["main"]
    small = {"ARRAY": (2, 1, 1), "TONES": 64, "GRID": (2, 64), "PROFILES": "A", "DELAY_SPREADS_S": (300e-9,)}
    main.__globals__.update(small, SNAPSHOTS=4, INTERVAL_S=1e-9)
    monkeypatch.setattr(sys, "argv", ["forecast", "--model", "ls", "--samples", "1", "--out", str(tmp_path / "a.csv")])
    main()
    rows = [row for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines()) if "ours" in row["samples"]]
    held, predicted = (
        torch.tensor([float(row["nmse_db"]) for row in rows if row["method"] == name]) for name in ("hold last", "ls")
    )
    assert len(held) == 18 and abs(held.median() + 10) < 1
    torch.testing.assert_close(predicted, held, atol=0.2, rtol=0)
