"""The first page's lists: what needs action, and then what can wait."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from monitor.diagnose.diagnosis import Diagnosis
from monitor.report.content import Fleet
from monitor.report.unwatched import sentences
from monitor.report.watch_list import Watched

T = TypeVar("T")


@dataclass(frozen=True)
class Rows(Generic[T]):
    shown: list[T]
    total: int


@dataclass(frozen=True)
class WorkList:
    """Diagnoses and incidents come the worst first, but of the ``closed`` ones, the latest alerts."""

    action: Rows[Diagnosis]
    acknowledged: Rows[Diagnosis]
    notices: Rows[Diagnosis]
    unwatched: Rows[tuple[str, str]]  # units and sentences
    dismissed: Rows[Diagnosis]
    watched: Rows[Watched]
    closed: Rows[Diagnosis]


def work_list(fleet: Fleet, most_rows: int, words: str = "") -> WorkList:
    """Only rows that have each of the ``words``, in any letter case."""
    wanted = words.casefold().split()

    def rows(entries: list[T], text_of: Callable[[T], str]) -> Rows[T]:
        if wanted:
            entries = [entry for entry in entries if all(word in text_of(entry).casefold() for word in wanted)]
        return Rows(entries[:most_rows], len(entries))

    def diagnoses(chosen: Callable[[Diagnosis], bool]) -> Rows[Diagnosis]:
        return rows([diagnosis for diagnosis in fleet.diagnoses if chosen(diagnosis)], _text_of)

    return WorkList(
        action=diagnoses(lambda diagnosis: diagnosis.status == "open" and diagnosis.severity != "notice"),
        acknowledged=diagnoses(lambda diagnosis: diagnosis.status == "acknowledged"),
        notices=diagnoses(lambda diagnosis: diagnosis.status == "open" and diagnosis.severity == "notice"),
        unwatched=rows(sentences(fleet.unwatched), " ".join),
        dismissed=diagnoses(lambda diagnosis: diagnosis.status == "dismissed"),
        watched=rows(fleet.watched, lambda entry: f"{entry.unit} {entry.summary}"),
        closed=rows(
            sorted(fleet.closed, key=lambda one: (one.severity != "notice", one.closed), reverse=True), _text_of
        ),
    )


def _text_of(diagnosis: Diagnosis) -> str:
    units = ["incident", *diagnosis.units] if diagnosis.is_incident else [diagnosis.unit]
    said = [diagnosis.severity, diagnosis.summary, diagnosis.note]
    return " ".join([diagnosis.id, diagnosis.group, *units, *diagnosis.targets, *said])
