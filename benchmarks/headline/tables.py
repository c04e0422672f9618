"""The errors as CSV and as Markdown."""

import math
from pathlib import Path
from typing import Any

from benchmarks.headline.scores import Errors
from unfolded_et.analysis.metrics import interval, interval_db
from unfolded_et.atomic import replacing
from unfolded_et.evaluation.reports.console import plus_minus, write_csv
from unfolded_et.evaluation.reports.spread import median_and_worst_link, ruling_epoch

TITLES = {
    "mean": "Mean NMSE in dB, with its 95% interval over links",
    "training": "What the two networks have had",
    "spread": "The median epoch / the worst link / the predicted NMSE",
    "ablation": "`learned` with one part switched off: its NMSE, and the mean loss per link in dB with its interval",
}


def summary(errors: Errors) -> dict[str, Any]:
    mean, (median, worst) = interval_db(errors.nmse), median_and_worst_link(errors.nmse)
    return {
        **{name: getattr(errors, name) for name in ("table", "row", "model")},
        "links": len(errors.nmse),
        "nmse_db": mean.mean,
        "ci95_db": mean.ci95,
        "median_nmse_db": 10 * math.log10(median),
        "worst_link_nmse_db": 10 * math.log10(worst),
        "claimed_nmse_db": math.nan if errors.claimed is None else interval_db(errors.claimed).mean,
    }


def markdown(results: list[Errors], trained: dict[str, dict[str, str]]) -> str:
    cells: dict[str, dict[str, dict[str, str]]] = {name: {} for name in TITLES} | {"training": trained}
    whole = {each.row: each.nmse for each in results if each.table == "ablation" and each.model == "learned"}
    notes = []
    for each in results:
        figures = summary(each)
        if each.table == "models":
            spread = (figures[f"{name}_nmse_db"] for name in ("median", "worst_link", "claimed"))
            texts = {"mean": plus_minus(interval_db(each.nmse), 1)}
            texts["spread"] = " / ".join(f"{value:.1f}" for value in spread if not math.isnan(value))
        else:
            # The same links on both sides, so their own spread drops out.
            loss = interval(10 * (each.nmse.mean(1) / whole[each.row].mean(1)).log10())
            texts = {"ablation": f"{figures['nmse_db']:.1f}" + f" ({plus_minus(loss, 1)})" * (each.model != "learned")}
        for table, text in texts.items():
            cells[table].setdefault(each.row, {})[each.model] = text.replace("-", "−")
        notes += ruling_epoch(f"- {each.row}, {each.model}", each.nmse, each.first)
    return "\n\n".join([*(_table(TITLES[name], rows) for name, rows in cells.items() if rows), "\n".join(notes)])


def _table(title: str, rows: dict[str, dict[str, str]]) -> str:
    columns = list(next(iter(rows.values())))
    lines = [["", *columns], ["---", *["--:"] * len(columns)], *([row, *cells.values()] for row, cells in rows.items())]
    return f"{title}:\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write(out: Path, heading: str, results: list[Errors], trained: dict[str, dict[str, str]]) -> str:
    write_csv(out / "summary.csv", list(map(summary, results)))
    text = f"{heading}\n\n{markdown(results, trained)}".rstrip() + "\n"
    with replacing(out / "tables.md") as scratch:
        scratch.write_text(text, encoding="utf-8")
    return text
