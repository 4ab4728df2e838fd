"""The timeline of an evaluation: a lane for each unit, with its diagnoses and its entries in the maintenance log."""

from collections.abc import Iterable
from dataclasses import dataclass

from monitor.failures import guarded
from monitor.offline.assessment import Assessment
from monitor.report.charts import Label
from monitor.report.evaluation import lead
from monitor.text import when

_TIME_LABELS = 4
_QUIET_LANES = 12  # units with nothing to show get a lane until there are this many
_MOST_LANES = 500


@dataclass(frozen=True)
class Mark:
    style: str  # a CSS class
    left: float  # this and the width are in percent of the lane
    width: float
    text: str


@dataclass(frozen=True)
class Lanes:
    marks: dict[str, list[Mark]]  # by unit
    labels: list[Label]
    other_units: int


@guarded("chart", lambda *_: Lanes({}, [], 0))
def lanes(assessment: Assessment, units: Iterable[str], start: float, last_record: float, before: float) -> Lanes:
    end = max([last_record, start + 1, *(outcome.entry.time for outcome in assessment.outcomes)])

    def mark(style: str, first: float, last: float, text: str) -> Mark:
        left, right = (100 * min(max((time - start) / (end - start), 0), 1) for time in (first, last))
        return Mark(style, round(left, 2), round(right - left, 2), text)

    marks: dict[str, list[Mark]] = {unit: [] for unit in sorted(units)}
    for outcome in assessment.outcomes:
        entry = outcome.entry
        text = f"{when(entry.time)}, {lead(outcome)}. {entry.note}"
        marks[entry.unit].append(mark("window", entry.time - before, entry.time, text))
        marks[entry.unit].append(mark("entry found" if outcome.diagnosis else "entry", entry.time, entry.time, text))
    false = set(map(id, assessment.false))
    for own in assessment.diagnoses:
        style = "span false" if id(own) in false else "span"
        marks[own.unit].append(mark(style, own.opened, last_record if own.closed is None else own.closed, own.summary))
    busy_first = sorted(marks, key=lambda unit: not marks[unit])
    shown = busy_first[: min(max(sum(map(bool, marks.values())), _QUIET_LANES), _MOST_LANES)]
    shares = [number / (_TIME_LABELS - 1) for number in range(_TIME_LABELS)]
    labels = [(100 * share, when(start + share * (end - start)).removesuffix(" UTC")) for share in shares]
    return Lanes({unit: marks[unit] for unit in sorted(shown)}, labels, len(marks) - len(shown))
