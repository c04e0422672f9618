"""Progress bars and tables in the terminal, and tables as CSV."""

import csv
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import StringIO
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from unfolded_et.analysis.metrics import Interval
from unfolded_et.atomic import replacing


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. Outside a terminal nothing is drawn."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)


def plus_minus(value: Interval, digits: int = 2) -> str:
    if math.isnan(value.mean):
        return "-"
    return f"{value.mean:.{digits}f}" + ("" if math.isnan(value.ci95) else f" ±{value.ci95:.{digits}f}")


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    print(table_text(rows))


def table_text(rows: Sequence[Mapping[str, str]]) -> str:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(rows[0]):
        table.add_column(name, justify="right" if position else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row.values()))
    # A narrow terminal wraps the lines; rich would cut digits off.
    Console(file=(text := StringIO()), width=400, color_system=None, force_jupyter=False).print(table)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lines = text.getvalue() if encoding.lower().startswith("utf") else text.getvalue().replace("─", "-")
    return "\n".join(line.rstrip() for line in lines.splitlines())


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """NaN becomes an empty cell. An apostrophe keeps a spreadsheet from running a model's name as a formula."""

    def cell(name: str, value: Any) -> Any:
        if name == "model" and value.lstrip().startswith(tuple("=+-@'")):
            return f"'{value}"
        return ("" if math.isnan(value) else f"{value:.6g}") if isinstance(value, float) else value

    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: cell(name, value) for name, value in row.items()} for row in rows)
