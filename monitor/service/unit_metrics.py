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
        _family("monitor_units", "Units that this instance holds.", held),
    ]


def alert_metrics(views: list[View], incidents: list[Diagnosis], fresh: set[str]) -> Iterator[bytes]:
    """A series for each diagnosis and incident that is open, or whose id is ``fresh``.

    Their number is not limited, or an alert could be lost.
    """
    known = [*incidents, *(own for view in views for own in view.diagnoses)]
    everything = worst_first(own for own in known if own.closed is None or own.id in fresh)
    by_id = {own.id: own for own in reversed(everything)}.values()  # a unit that is moving is in two partitions
    yield _family(
        "monitor_alert",
        "An open diagnosis or incident that is a warning or critical: its size over its tolerance.",
        (
            (
                _labels(id=own.id, unit=own.unit, group=own.group, field=own.field_name, severity=own.severity),
                own.excess,
            )
            for own in by_id
            if own.severity != "notice"
        ),
    )
    yield _family(
        "monitor_diagnosis_urgency",
        "Any open diagnosis or incident, with its sentence. The worst has the highest value.",
        (
            (_labels(id=own.id, unit=own.unit, severity=own.severity, summary=own.summary), _urgency(own))
            for own in by_id
        ),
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
            own = _labels(unit=entry.unit, target=entry.target, reason=entry.reason, suspect=suspects)
            verdicts.append((f"{own},{_labels(group=entry.group)}" if entry.group else own, 1))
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
        yield _family(f"monitor_unit_period_{name}", text, ((labels, own[at]) for labels, own in series.items()))
    watched = {
        _labels(unit=own.unit, target=own.target): own.since for own in watch_list(views) if own.unit in exported
    }
    yield _family("monitor_unit_watched_since_timestamp_seconds", "While it is on the watch list.", watched.items())


def _unscored_family(views: list[View]) -> bytes:
    """Few units have one, so it is not limited to those that are exported."""
    spans: dict[str, int] = {}
    for view in views:
        for snapshot in {own.key.group: own for own in view.snapshots}.values():
            roster = snapshot.rows(ROSTER)
            seconds = np.where(roster["unscored_since"] > 0, roster["heard_at"] - roster["unscored_since"], 0)
            spans |= {_labels(unit=snapshot.names[slot]): round(seconds[slot]) for slot in np.flatnonzero(seconds >= 1)}
    return _family("monitor_unit_unscored_seconds", "How long it has been sending without being scored.", spans.items())


def _serviced_family(entries: list[Standing], log: Log) -> bytes:
    last_times = {entry.unit: entry.last_time for entry in entries} if log else {}
    samples = []
    for unit, last_time in last_times.items():
        past = [own.time for own in log.of(unit, last_times) if own.time <= last_time]
        samples.append((_labels(unit=unit), max(past, default=None)))
    return _family("monitor_unit_maintenance_timestamp_seconds", "The time of its latest logged entry.", samples)


def _diagnosis_families(views: list[View]) -> Iterator[bytes]:
    # These families have one series for each unit, which shows its worst diagnosis.
    diagnoses = {own.unit: own for own in reversed(open_diagnoses(views))}.values()
    numbers = {unit: case.number for view in views for (_, unit), case in view.findings.items() if case.diagnoses}
    yield _family(
        "monitor_unit_diagnosis_info",
        "The likeliest suspect and the basis of its worst open diagnosis.",
        ((_labels(unit=own.unit, suspect=own.first_suspect or "", basis=own.basis), 1) for own in diagnoses),
    )
    yield _family(
        "monitor_unit_diagnosis_sentence_info",
        "Its sentence.",
        ((_labels(unit=own.unit, summary=own.summary), 1) for own in diagnoses),
    )
    yield _family(
        "monitor_unit_diagnosis_number",
        "1, and one more for each fault that came while another was open.",
        ((_labels(unit=unit), number) for unit, number in numbers.items()),
    )
    yield _family(
        "monitor_unit_diagnosis_offset",
        "The suspect's error, in its own units.",
        ((_labels(unit=own.unit), own.suspects[0].offset) for own in diagnoses if own.suspects),
    )
    yield _family(
        "monitor_unit_diagnosis_since_timestamp_seconds",
        "The estimated start of the fault.",
        ((_labels(unit=own.unit), own.since) for own in diagnoses),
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
