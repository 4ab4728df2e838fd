"""Tables for the terminal."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import ListedVerdict, View, list_verdicts
from monitor.diagnose.sentences import with_unit
from monitor.report.standings import Standing, standings
from monitor.report.unwatched import Unwatched, sentences, unwatched
from monitor.report.watch_list import watch_list
from monitor.text import signed, when

T = TypeVar("T")

_MOST_LINES = 50  # of each list
_STYLES = {"notice": "dim", "warning": "yellow", "critical": "bold red"}


def printable(text: str) -> str:
    """Escapes line breaks and terminal controls, so that a name in the data can't forge a line."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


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
    def row(rank: int, entry: Standing) -> list[object]:
        verdict = Text(f"anomalous: {entry.reason}", "bold red") if entry.reason else Text(entry.state)
        counts = [entry.cycles, f"{entry.scored:,}", f"{entry.flagged_ratio:.2%}"]
        return [rank, entry.unit, entry.target, *counts, verdict]

    header = ["Rank", "Unit", "Target", "Cycles", "Scored", "Flagged", "Verdict"]
    return table(header, (row(rank, entry) for rank, entry in enumerate(entries, 1)), numeric=(0, 3, 4, 5))


def verdict_table(verdicts: Sequence[ListedVerdict]) -> Table:
    def row(verdict: ListedVerdict) -> list[object]:
        deviation = signed(verdict.deviation) if verdict.reason in ("high", "low") else ""
        closed = "still open" if verdict.closed is None else when(verdict.closed)
        what = [verdict.reason, verdict.basis, deviation]
        return [verdict.unit, verdict.target, *what, when(verdict.since), closed, ", ".join(verdict.suspects)]

    header = ["Unit", "Target", "Verdict", "Basis", "Deviation", "Since", "Closed", "Suspects"]
    return table(header, map(row, verdicts), numeric=(4,))


def _open_first(diagnoses: Sequence[Diagnosis]) -> list[Diagnosis]:
    return sorted(worst_first(diagnoses), key=lambda diagnosis: diagnosis.closed is not None)


def diagnosis_lines(diagnoses: Sequence[Diagnosis]) -> Text:
    """A line for each diagnosis or incident: the open ones and then the closed ones, each the worst first."""
    lines = []
    for diagnosis in _open_first(diagnoses):
        line = printable(f"{with_unit(diagnosis)}.")
        grade = Text(f"{diagnosis.severity:9}", _STYLES[diagnosis.severity])
        if diagnosis.status != "open":
            line += printable(f" {diagnosis.status.capitalize()}{diagnosis.note and ': '}{diagnosis.note}.")
        if diagnosis.closed is None:
            lines.append(grade + Text(line, "" if diagnosis.severity == "notice" else "bold"))
        else:
            lines.append(grade + Text(f"{line} Closed at {when(diagnosis.closed)} ({diagnosis.cause})."))
    return Text("\n").join(lines)


def _print_worst(heading: str, entries: Sequence[T], render: Callable[[Sequence[T]], RenderableType]) -> None:
    """The first few, if there are any."""
    if not entries:
        return
    console = stdout()
    if heading:
        console.print(heading)
    shown = render(entries[:_MOST_LINES])
    console.print(shown, soft_wrap=not isinstance(shown, Table))
    if len(entries) > _MOST_LINES:
        console.print(f"And {len(entries) - _MOST_LINES:,} more, which --json lists.")


def _as_lines(lines: Sequence[str]) -> str:
    return "\n".join(map(printable, lines))


def print_unwatched(entries: Sequence[Unwatched]) -> None:
    _print_worst("\nUnwatched", [f"{unit}: {sentence}." for unit, sentence in sentences(entries)], _as_lines)


def print_fleet(views: Sequence[View], incidents: Sequence[Diagnosis] = ()) -> None:
    """The ranking, the watch list, what is unwatched, any verdicts, and then the diagnoses and incidents."""
    _print_worst("", standings(views), ranking)
    watched = [f"{entry.unit}: {entry.summary}." for entry in watch_list(views)]
    _print_worst("\nWatch list (no verdict yet)", watched, _as_lines)
    print_unwatched(unwatched(views))
    verdicts = [verdict for view in views for verdict in list_verdicts(view.cases, view.snapshots)]
    _print_worst(" ", sorted(verdicts, key=lambda verdict: verdict.closed is not None), verdict_table)
    diagnoses = [*incidents, *(diagnosis for view in views for diagnosis in view.diagnoses)]
    _print_worst(" ", _open_first(diagnoses), diagnosis_lines)


def print_new_alerts(alerts: Sequence[Mapping[str, Any]]) -> None:
    """All of them, since each is told only once."""
    lines = [printable(f"{alert['id']}  {alert['severity']:9}{alert['summary']}.") for alert in alerts]
    stdout().print("", f"New alerts: {len(alerts):,}", *lines, sep="\n", soft_wrap=True)
