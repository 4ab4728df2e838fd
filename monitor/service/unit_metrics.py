"""The metrics that have a series for each unit. docs/metrics.md describes them.

They are written as text directly, because prometheus_client's objects take several times as long for a large fleet.
"""

from collections.abc import Callable, Iterable, Iterator
from math import isfinite
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from monitor.detect.watch_list import TREND
from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import View
from monitor.maintenance import Log
from monitor.report.standings import Standing, open_diagnoses, ranked_units, standings
from monitor.report.unwatched import unwatched
from monitor.report.watch_list import watch_list
from monitor.state import ROSTER


class _Family(NamedTuple):
    name: str
    text: str
    value: Callable[[Standing], float | None]  # None leaves the series out


_BY_TARGET = [
    _Family("scored_total", "Records scored.", attrgetter("scored")),
    _Family("flagged_total", "Records outside their interval.", attrgetter("flagged")),
    _Family("cycles_total", "Cycles seen.", attrgetter("cycles")),
    _Family("flagged_ratio", "Share flagged in the recent operating time.", attrgetter("recent_flagged_ratio")),
    _Family("anomalous", "1 while a verdict is open.", lambda entry: int(entry.verdict == "anomalous")),
    _Family("observed", "Latest scored value.", attrgetter("observed")),
    _Family("expected", "Its prediction.", attrgetter("expected")),
    _Family("lower", "The lower end of its interval.", attrgetter("lower")),
    _Family("upper", "The upper end of its interval.", attrgetter("upper")),
    _Family("last_record_timestamp_seconds", "The time in the latest record.", attrgetter("last_time")),
    _Family("last_heard_timestamp_seconds", "When the latest record arrived.", lambda entry: int(entry.heard_at)),
    _Family("anomalous_since_timestamp_seconds", "The estimated start of the fault.", attrgetter("since")),
    _Family("deviation", "Observed less expected during the fault, in the target's units.", attrgetter("deviation")),
]
_BY_PERIOD = {
    "error": "The mean error of the last closed period, from the fleet's normal.",
    "lower": "The lowest that a healthy period of this unit would have.",
    "upper": "The highest that a healthy period of this unit would have.",
}


def unit_metrics(views: list[View], most_units: int, log: Log | None = None) -> list[bytes]:
    """The exposition, in parts. Only the ``most_units`` worst have series for their targets."""
    ranked = ranked_units(views).names
    exported = set(ranked[:most_units])
    held = [('exported="true"', len(exported)), ('exported="false"', len(ranked) - len(exported))]
    entries = standings(views, exported)
    return [
        *_target_families(entries),
        _serviced_family(entries, log or Log()),
        *_trend_families(views, exported),
        *_diagnosis_families(views),
        _unscored_family(views),
        _unwatched_family(views, most_units),
        _family("monitor_units", "Units that this instance holds.", held),
    ]


def alert_metrics(views: list[View], incidents: list[Diagnosis], fresh: set[str]) -> Iterator[bytes]:
    """A series for each diagnosis and incident that is open, or whose id is ``fresh``.

    Their number is not limited, or an alert could be lost.
    """
    known = [*incidents, *(diagnosis for view in views for diagnosis in view.diagnoses)]
    shown = worst_first(diagnosis for diagnosis in known if diagnosis.closed is None or diagnosis.id in fresh)
    by_id = {diagnosis.id: diagnosis for diagnosis in reversed(shown)}  # a unit that is moving is in two partitions
    alerts = []
    sentences = []
    for diagnosis in by_id.values():
        labels = _labels(id=diagnosis.id, unit=diagnosis.unit, severity=diagnosis.severity)
        more = _labels(summary=diagnosis.summary, target=diagnosis.leading_target, status=diagnosis.status)
        sentences.append((f"{labels},{more}", _urgency(diagnosis)))
        if diagnosis.severity != "notice" and diagnosis.status == "open":
            alerts.append((f"{labels},{_labels(group=diagnosis.group, field=diagnosis.field_name)}", diagnosis.excess))
    yield _family(
        "monitor_alert",
        "An open diagnosis or incident that is a warning or critical, and unanswered: its size over its tolerance.",
        alerts,
    )
    yield _family(
        "monitor_diagnosis_urgency",
        "Any open diagnosis or incident, with its sentence. The worst has the highest value.",
        sentences,
    )


def _urgency(diagnosis: Diagnosis) -> float:
    """0 to 1 for a notice, 1 to 2 for a warning, and 2 to 3 for one that is critical."""
    grade, excess = diagnosis.urgency
    return round(grade + excess / (1 + excess), 7)


def _target_families(entries: list[Standing]) -> Iterator[bytes]:
    labels = [f"unit={_quoted(entry.unit)},target={_quoted(entry.target)}" for entry in entries]
    for name, text, value in _BY_TARGET:
        yield _family(f"monitor_unit_{name}", text, zip(labels, map(value, entries), strict=True))
    verdicts = []
    for entry in entries:
        if entry.reason:
            suspects = " or ".join(entry.suspects)
            blame = _labels(unit=entry.unit, target=entry.target, reason=entry.reason, suspect=suspects)
            verdicts.append((f"{blame},{_labels(group=entry.group)}" if entry.group else blame, 1))
    yield _family("monitor_unit_verdict_info", "The reason and the suspects of an open verdict.", verdicts)


def _trend_families(views: list[View], exported: set[str]) -> Iterator[bytes]:
    series: dict[str, list[float]] = {}  # by their labels, since a unit may be in several partitions
    for snapshot in (snapshot for view in views for snapshot in view.snapshots):
        rows = snapshot.rows(TREND)
        slots = [slot for slot in np.flatnonzero(~np.isnan(rows["error"])).tolist() if snapshot.names[slot] in exported]
        columns = np.column_stack([rows[name][slots] for name in _BY_PERIOD]).tolist()
        for slot, values in zip(slots, columns, strict=True):
            series[_labels(unit=snapshot.names[slot], target=snapshot.key.target)] = values
    for at, (name, text) in enumerate(_BY_PERIOD.items()):
        yield _family(f"monitor_unit_period_{name}", text, ((labels, values[at]) for labels, values in series.items()))
    watched = {
        _labels(unit=entry.unit, target=entry.target): entry.since
        for entry in watch_list(views)
        if entry.unit in exported
    }
    yield _family("monitor_unit_watched_since_timestamp_seconds", "While it is on the watch list.", watched.items())


def _unscored_family(views: list[View]) -> bytes:
    """Few units have one, so it is not limited to those that are exported."""
    spans: dict[str, int] = {}
    for view in views:
        for snapshot in {snapshot.key.group: snapshot for snapshot in view.snapshots}.values():
            roster = snapshot.rows(ROSTER)
            seconds = np.where(roster["unscored_since"] > 0, roster["heard_at"] - roster["unscored_since"], 0)
            spans |= {_labels(unit=snapshot.names[slot]): round(seconds[slot]) for slot in np.flatnonzero(seconds >= 1)}
    return _family("monitor_unit_unscored_seconds", "How long it has been sending without being scored.", spans.items())


def _unwatched_family(views: list[View], most_units: int) -> bytes:
    """It has a limit of its own, since an unwatched unit has no flags to rank it by."""
    entries = sorted(unwatched(views), key=lambda entry: entry.kind in ("no_model", "silent"))
    shown = set(list(dict.fromkeys(entry.unit for entry in entries))[:most_units])
    series = {
        _labels(unit=entry.unit, target=entry.target, kind=entry.kind, cause=entry.cause): entry.since
        for entry in entries
        if entry.unit in shown
    }
    return _family("monitor_unit_unwatched_since_timestamp_seconds", "While a target is not scored.", series.items())


def _serviced_family(entries: list[Standing], log: Log) -> bytes:
    last_times = {entry.unit: entry.last_time for entry in entries} if log else {}
    samples = []
    for unit, last_time in last_times.items():
        past = [entry.time for entry in log.of(unit, last_times) if entry.time <= last_time]
        samples.append((_labels(unit=unit), max(past, default=None)))
    return _family("monitor_unit_maintenance_timestamp_seconds", "The time of its latest logged entry.", samples)


def _diagnosis_families(views: list[View]) -> Iterator[bytes]:
    # These families have one series for each unit, which shows its worst diagnosis.
    diagnoses = {diagnosis.unit: diagnosis for diagnosis in reversed(open_diagnoses(views))}.values()
    numbers = {unit: case.number for view in views for (_, unit), case in view.cases.items() if case.diagnoses}
    yield _family(
        "monitor_unit_diagnosis_info",
        "The likeliest suspect and the basis of its worst open diagnosis.",
        (
            (_labels(unit=diagnosis.unit, suspect=diagnosis.first_suspect or "", basis=diagnosis.basis), 1)
            for diagnosis in diagnoses
        ),
    )
    yield _family(
        "monitor_unit_diagnosis_sentence_info",
        "Its sentence.",
        ((_labels(unit=diagnosis.unit, summary=diagnosis.summary), 1) for diagnosis in diagnoses),
    )
    yield _family(
        "monitor_unit_diagnosis_number",
        "1, and one more for each fault that came while another was open.",
        ((_labels(unit=unit), number) for unit, number in numbers.items()),
    )
    yield _family(
        "monitor_unit_diagnosis_offset",
        "The suspect's error, in its own units.",
        ((_labels(unit=diagnosis.unit), diagnosis.suspects[0].offset) for diagnosis in diagnoses if diagnosis.suspects),
    )
    yield _family(
        "monitor_unit_diagnosis_since_timestamp_seconds",
        "The estimated start of the fault.",
        ((_labels(unit=diagnosis.unit), diagnosis.since) for diagnosis in diagnoses),
    )


def _family(name: str, text: str, samples: Iterable[tuple[str, float | None]]) -> bytes:
    """A value that is None or not finite has no series."""
    kind = "counter" if name.endswith("_total") else "gauge"
    lines = [f"{name}{{{labels}}} {value}\n" for labels, value in samples if value is not None and isfinite(value)]
    return f"# HELP {name} {text}\n# TYPE {name} {kind}\n{''.join(lines)}".encode()


def _labels(**values: str) -> str:
    return ",".join(f"{name}={_quoted(value)}" for name, value in values.items())


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
