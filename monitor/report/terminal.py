"""Tables for the terminal."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from monitor.report.content import sentence
from monitor.report.standings import Standing


def printable(text: str) -> str:
    """Escapes line breaks and terminal controls, so that a name in the data can't forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def stdout() -> Console:
    return Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 400)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], numeric: Sequence[int] = ()) -> Table:
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        result.add_column(name, justify="right" if at in numeric else "left", overflow="fold")
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else Text(printable(str(cell))) for cell in row))
    return result


def ranking(entries: Sequence[Standing]) -> Table:
    def verdict(entry: Standing) -> Text:
        return Text(f"anomalous: {entry.reason}", "bold red") if entry.reason else Text(entry.verdict)

    rows = (
        (rank, e.unit, e.target, e.cycles, f"{e.scored:,}", f"{e.flagged_ratio:.2%}", verdict(e))
        for rank, e in enumerate(entries, 1)
    )
    return table(["Rank", "Unit", "Target", "Cycles", "Scored", "Flagged", "Verdict"], rows, numeric=(0, 3, 4, 5))


def verdict_lines(entries: Sequence[Standing]) -> Text:
    return Text("".join("\n" + printable(f"{entry.unit}: {sentence(entry)}") for entry in entries if entry.reason))
