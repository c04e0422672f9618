"""A small seeded part of the survey of random links, pilots and radios."""

from dataclasses import replace

import pytest
from helpers import model

from benchmarks.survey import report
from benchmarks.survey.cases import LINKS, SEEDS, draw_case
from benchmarks.survey.scores import BEHIND_DB, RIVALS, TOO_HUMBLE_DB, TOO_SURE_DB, Result, scored, summary

SMALL = replace(LINKS, epochs=24, tones=(24, 96), antennas=(1, 8), most_bins=256)


@pytest.mark.parametrize("number", range(6))
def test_learned_is_ahead_and_honest(number):
    pytest.importorskip("sionna")
    case = draw_case(SEEDS["tune"], number, links=SMALL)
    error, predicted = scored(model("learned"), case.real)
    assert -TOO_HUMBLE_DB < error - predicted < TOO_SURE_DB, case.description
    assert error < min(scored(model(name), case.real)[0] for name in RIVALS) + BEHIND_DB, case.description


def test_the_report_counts_and_names_each_fault():
    results = [Result(-20, -20, -10, -21), Result(-5, -17, -8, -20), Result(-20, -14, -10, -20), Result(-9, -13, 0, -9)]
    assert list(summary(results).values()) == ["4", "50.0%", "1", "25.0%", "25.0%", "6.5", "4.0"]
    worst = report.worst_cases(results, [dict.fromkeys(("link", "pattern", "pilots"), "")] * 4)
    named = [(row["fault"], row["case"]) for row in worst]
    assert named[:4] == [("too sure", "1"), ("too sure", "3"), ("too humble", "2"), ("behind a rival", "1")]
    (axes,) = report.predicted_against_real(results, ["comb"] * 4).axes
    assert axes.collections[-1].get_offsets().tolist() == [[each.error, each.predicted] for each in results]
