"""Holds what a replay has found against the maintenance log: what was foretold, and what nothing there explains."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.listing import list_diagnoses
from monitor.maintenance import Entry, Log, is_named_by
from monitor.offline.desk import Desk
from monitor.text import A_YEAR, DAY

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Exposure:
    """How much a replay has watched."""

    lives: Mapping[str, tuple[float, float]]  # each unit's first and last time
    unit_hours: float  # of operation that was judged
    scored: dict[str, int]  # records, by target
    flagged: dict[str, int]

    @property
    def unit_years(self) -> float:
        """By the calendar, idle times too."""
        return max(sum(last - first for first, last in self.lives.values()), 3600 * self.unit_hours) / A_YEAR

    @property
    def flagged_share(self) -> float | None:
        return sum(self.flagged.values()) / sum(self.scored.values()) if any(self.scored.values()) else None


@dataclass(frozen=True)
class Outcome:
    entry: Entry  # with the unit's name as the records have it
    warning: Diagnosis | None  # the first whose alert foretold it
    diagnosis: Diagnosis | None  # the first that foretold it at all: without a part, a notice will do
    after_records: bool = False  # the unit's records end before it, so only an early warning could have found it

    @property
    def lead_hours(self) -> float | None:
        return (self.entry.time - self.diagnosis.opened) / 3600 if self.diagnosis else None

    @property
    def warning_hours(self) -> float | None:
        return (self.entry.time - self.warning.alerts[0].time) / 3600 if self.warning else None


@dataclass(frozen=True)
class Assessment:
    exposure: Exposure
    outcomes: list[Outcome]  # in the order of time
    diagnoses: list[Diagnosis]  # all, in the order of their opening
    false: list[Diagnosis]  # those that foretold no entry
    causes: list[Diagnosis]  # the diagnoses and incidents that have alerted
    unexplained: list[Diagnosis]  # those of them whose alerts foretold no entry
    found_by_chance: float  # entries, on average, if those alerts had come at random

    @property
    def found(self) -> int:
        """Entries that an alert foretold."""
        return sum(outcome.warning is not None for outcome in self.outcomes)

    def alerts(self, severity: str | None = None) -> int:
        return sum(severity in (None, alert.severity) for cause in self.causes for alert in cause.alerts)

    @property
    def unexplained_alerts(self) -> int:
        return sum(len(cause.alerts) for cause in self.unexplained)

    @property
    def alerts_by_field(self) -> list[tuple[str, int]]:
        """The most first."""
        return Counter(cause.field_name for cause in self.causes for _ in cause.alerts).most_common()

    def false_rate(self) -> tuple[float, float, float] | None:
        """In 1,000 unit-hours, with the ends of Garwood's exact interval for a Poisson count. None without hours."""
        thousands = self.exposure.unit_hours / 1000
        if not thousands:
            return None
        count = len(self.false)
        tail = (1 - CONFIDENCE) / 2
        least = float(gammaincinv(count, tail)) if count else 0.0
        most = float(gammaincinv(count + 1, 1 - tail))
        return count / thousands, least / thousands, most / thousands


def assess(desk: Desk, log: Log, exposure: Exposure, start: float = -np.inf) -> Assessment:
    """Of a finished replay that began at ``start``.

    The entries count that lie between then and maintenance.before after their unit's last record. Visits do not.
    """
    before = desk.settings.maintenance.before
    diagnoses = list_diagnoses(desk.cases)
    by_unit = defaultdict(list)
    for diagnosis in diagnoses:
        by_unit[diagnosis.unit].append(diagnosis)
    outcomes = []
    explained: set[str] = set()  # ids
    have_warned: set[str] = set()
    for unit, (_, last_time) in exposure.lives.items():
        for entry in log.of(unit, exposure.lives):
            if entry.is_visit or not start <= entry.time <= last_time + before:
                continue
            warnings = [one for one in by_unit[unit] if _warned_of(one, entry, before)]
            opened = [one for one in by_unit[unit] if entry.fields is None and 0 <= entry.time - one.opened <= before]
            foretelling = sorted([*warnings, *opened], key=lambda one: one.opened)
            explained.update(one.id for one in foretelling)
            have_warned.update(one.id for one in warnings)
            first_warning = min(warnings, key=lambda one: one.alerts[0].time, default=None)
            is_after = entry.time > last_time + DAY
            outcomes.append(Outcome(replace(entry, unit=unit), first_warning, next(iter(foretelling), None), is_after))
    causes = sorted((one for one in (*diagnoses, *desk.incidents) if one.alerts), key=lambda one: one.alerts[0].time)
    return Assessment(
        exposure=exposure,
        outcomes=sorted(outcomes, key=lambda outcome: (outcome.entry.time, outcome.entry.unit)),
        diagnoses=diagnoses,
        false=[diagnosis for diagnosis in diagnoses if diagnosis.id not in explained],
        causes=causes,
        unexplained=[cause for cause in causes if cause.id not in have_warned],
        found_by_chance=sum(_chance_of(outcome.entry, causes, exposure, before) for outcome in outcomes),
    )


def _is_about(diagnosis: Diagnosis, entry: Entry) -> bool:
    """Whether it blames a field of the entry's part. Without a suspect, any field that is off will do."""
    blamed = [suspect.field for suspect in diagnosis.suspects] or diagnosis.targets
    return entry.fields is None or any(is_named_by(pattern, name) for pattern in entry.fields for name in blamed)


def _warned_of(diagnosis: Diagnosis, entry: Entry, before: float) -> bool:
    """By an alert in the time ``before`` the entry, or by an earlier one that is still open."""
    earlier = [alert.time for alert in diagnosis.alerts if alert.time <= entry.time]
    is_open = diagnosis.closed is None or diagnosis.closed >= entry.time
    return bool(earlier) and (is_open or earlier[-1] >= entry.time - before) and _is_about(diagnosis, entry)


def _chance_of(entry: Entry, causes: Sequence[Diagnosis], exposure: Exposure, before: float) -> float:
    """That one of the ``causes`` would foretell it, if each came on any unit at any time, and lasted as it did."""
    first, last = exposure.lives[entry.unit]
    unit_seconds = max(sum(end - start for start, end in exposure.lives.values()), 1.0)
    missed = 1.0
    for cause in causes:
        if not cause.is_incident and _is_about(cause, entry):
            end = exposure.lives[cause.unit][1] if cause.closed is None else cause.closed
            reach = max(end, cause.alerts[-1].time + before) - cause.alerts[0].time
            missed *= 1 - max(min(entry.time, last) - max(entry.time - reach, first), 0.0) / unit_seconds
    return 1 - missed
