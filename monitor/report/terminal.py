"""Tables for the terminal."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import Verdict, View, list_verdicts
from monitor.diagnose.sentences import with_unit
from monitor.report.standings import Standing, standings
from monitor.report.unwatched import Unwatched, sentences, unwatched
from monitor.report.watch_list import watch_list
from monitor.text import signed, when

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


def verdict_table(verdicts: Sequence[Verdict]) -> Table:
    def row(verdict: Verdict) -> list[object]:
        deviation = signed(verdict.deviation) if verdict.reason in ("high", "low") else ""
        closed = "still open" if verdict.closed is None else when(verdict.closed)
        what = [verdict.reason, verdict.basis, deviation]
        return [verdict.unit, verdict.target, *what, when(verdict.since), closed, ", ".join(verdict.suspects)]

    header = ["Unit", "Target", "Verdict", "Basis", "Deviation", "Since", "Closed", "Suspects"]
    return table(header, map(row, verdicts), numeric=(4,))


def diagnosis_lines(diagnoses: Sequence[Diagnosis]) -> Text:
    """A line for each diagnosis or incident: the open ones and then the closed ones, each the worst first."""
    lines = []
    for diagnosis in sorted(worst_first(diagnoses), key=lambda diagnosis: diagnosis.closed is not None):
        line = printable(f"{with_unit(diagnosis)}.")
        grade = Text(f"{diagnosis.severity:9}", _STYLES[diagnosis.severity])
        if diagnosis.status != "open":
            line += printable(f" {diagnosis.status.capitalize()}{diagnosis.note and ': '}{diagnosis.note}.")
        if diagnosis.closed is None:
            lines.append(grade + Text(line, "" if diagnosis.severity == "notice" else "bold"))
        else:
            lines.append(grade + Text(f"{line} Closed at {when(diagnosis.closed)} ({diagnosis.cause})."))
    return Text("\n").join(lines)


def print_unwatched(entries: Sequence[Unwatched]) -> None:
    if lines := [printable(f"{unit}: {sentence}.") for unit, sentence in sentences(entries)]:
        stdout().print("", "Unwatched", *lines, sep="\n", soft_wrap=True)


def print_fleet(views: Sequence[View], incidents: Sequence[Diagnosis] = ()) -> None:
    """The ranking, the watch list, what is unwatched, any verdicts, and then the diagnoses and incidents."""
    console = stdout()
    console.print(ranking(standings(views)))
    if watched := watch_list(views):
        lines = [printable(f"{entry.unit}: {entry.summary}.") for entry in watched]
        console.print("", "Watch list (no verdict yet)", *lines, sep="\n", soft_wrap=True)
    print_unwatched(unwatched(views))
    if verdicts := [verdict for view in views for verdict in list_verdicts(view.findings, view.snapshots)]:
        console.print("", verdict_table(verdicts))
    if diagnoses := [*incidents, *(diagnosis for view in views for diagnosis in view.diagnoses)]:
        console.print("", diagnosis_lines(diagnoses), sep="\n", soft_wrap=True)


def print_new_alerts(alerts: Sequence[Mapping[str, Any]]) -> None:
    lines = [printable(f"{alert['id']}  {alert['severity']:9}{alert['summary']}.") for alert in alerts]
    stdout().print("", f"New alerts: {len(alerts):,}", *lines, sep="\n", soft_wrap=True)
